"""The command under a real cap on its memory."""

import io
import json
import os
import re
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import quadkeras as qk
from quadkeras.utils import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems ignore the cap")

# Only 0.4 GB are left after the imports, so that files that are quick to make are too large.
CAPPED = """
import contextlib, io, json, os, resource, sys, time
import h5py, numpy as np, openpyxl, scipy.io, quadkeras as qk, quadkeras.api.problem
from quadkeras.cli import main
cap = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 4 * 10**8
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
"""
# Each file gets a process of its own, forked so that they share the imports.
COMMANDS = """
for path in sys.argv[1:]:
    if os.fork():
        os.wait()
        continue
    with contextlib.redirect_stderr(io.StringIO()) as said:
        status = main(["fit", path, "-o", path + ".keras"])
    found = status, "tensorflow" in sys.modules, time.process_time(), said.getvalue()
    print(json.dumps([os.path.basename(path), found]), flush=True)
    os._exit(0)
"""
T = np.arange(1000.0)
# This keeps a file of zeros within the limit on what it may unpack to.
BALLAST = np.random.default_rng(0).integers(0, 256, 2_250_001, np.uint8)
# As float64, these take 0.4 GB, which is within the limits.
ZEROS = np.broadcast_to(np.uint8(0), (1000, 50_000))


def capped(code, *arguments):
    command = [sys.executable, "-c", CAPPED + code, *map(str, arguments)]
    # Address space that threads merely reserve would count too.
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "1"}
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True, env=env)


def header(shape):
    stream, fields = io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, fields)
    return stream.getvalue()


def with_holes(path, start, size):
    with path.open("wb") as stream:
        stream.write(start)
        stream.truncate(size)


def unwritten(path, **options):
    with h5py.File(path, "w", userblock_size=512 * (path.suffix == ".mat")) as file:
        file["t"] = T
        file.create_dataset("u", (1000, 10**8), float, **options)[0, 0] = 1


def declared_npz(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("u.npy", header((10**6, 10**6)))


def long_workbook(path):
    openpyxl.Workbook().save(empty := io.BytesIO())
    rows = b"<row>" + b"<c><v>1.5</v></c>" * 60 + b"</row>"
    with (
        zipfile.ZipFile(empty) as old,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for name in old.namelist():
            top, mark, end = old.read(name).partition(b"<sheetData>")
            with new.open(name, "w") as stream:
                stream.writelines([top, mark, *[rows * 1000] * 60 * bool(mark), end])


def five_thousand(path):
    with h5py.File(path, "w") as file:
        file.update(t=np.arange(6000.0), u=np.ones((6000, 5000), np.int8))


WRITTEN, ROOM = "never written", "GB are left. Save the states as one plain array"
CASES = {
    "declared.npy": (lambda p: p.write_bytes(header((10**6, 10**6))), WRITTEN),
    "holes.npy": (lambda p: with_holes(p, header((10**5, 10**5)), 81 * 10**9), WRITTEN),
    "declared.npz": (declared_npz, WRITTEN),
    "holes.h5": (unwritten, WRITTEN),
    "packed.h5": (lambda p: unwritten(p, chunks=(10, 1000), compression="gzip"), WRITTEN),
    "v73.mat": (lambda p: unwritten(p, chunks=(10, 1000)), WRITTEN),
    "packed.npz": (lambda p: np.savez_compressed(p, t=T, u=ZEROS, b=BALLAST), ROOM),
    "packed.mat": (
        lambda p: savemat(
            p, {"t": T, "u": ZEROS.reshape(-1, 1000), "b": BALLAST}, do_compression=True
        ),
        ROOM,
    ),
    "over.csv": (lambda p: with_holes(p, b"t,x\n", 2 * 10**9), "limit of 1,000,000,000 bytes"),
    "long.csv": (lambda p: with_holes(p, b"0.25,1.5\n" * 2**21, 3 * 10**8), ROOM),
    "cells.csv": (lambda p: p.write_bytes((b"1.234,5;" * 99 + b"1\n") * 45_000), ROOM),
    "long.xlsx": (long_workbook, ROOM),
    "dense.h5": (five_thousand, "5000 states are too many.*--rank 20"),
    "dense.csv": (
        lambda p: np.savetxt(p, np.c_[T[:3], np.eye(3, 5000)]),
        "5000 states.*--rank 20",
    ),
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    paths = [tmp_path_factory.mktemp("limits") / name for name in CASES]
    for path in paths:
        CASES[path.name][0](path)
    done = capped(COMMANDS, *paths)
    for path in paths:
        path.unlink()
    return dict(map(json.loads, done.stdout.splitlines()))


@pytest.mark.parametrize("name", CASES)
def test_refused_within_seconds(outcomes, name):
    status, tensorflow, seconds, message = outcomes[name]
    assert re.search(CASES[name][1], message), message
    assert (status, tensorflow) == (2, False) and seconds < 3


def test_states_larger_than_the_cap_are_reduced(tmp_path):
    t, shape = np.arange(100.0)[:, None], np.arange(600_000) % 5
    with h5py.File(path := tmp_path / "a.h5", "w") as file:  # 0.48 GB as float64
        file["u"] = (t % 7).astype(np.int8) * shape.astype(np.int8)
    code = """
from quadkeras.data.streaming import plans, passes
plans.STRIP //= 5  # the room is a fifth of the 2 GB that these are meant for
passes._WORKING_BYTES //= 5
data = qk.read(sys.argv[1], time=False, dt=1, time_axis=0)
print(qk.POD(1).fit(data).singular_values[0])
try:
    np.asarray(data.states[0])
except ValueError as error:
    print(error)
"""
    value, message = capped(code, path).stdout.splitlines()
    path.unlink()
    assert float(value) == pytest.approx(np.linalg.norm(t % 7) * np.linalg.norm(shape))
    assert "needs about 0.48 GB" in message


def test_a_wrong_estimate_is_still_explained(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    np.save(tmp_path / "a.npy", np.eye(3))
    monkeypatch.setattr(np.lib.format, "read_array", fail)
    with pytest.raises(ValueError, match=r"more memory than is left\. Save"):
        qk.read(tmp_path / "a.npy", dt=1)


@pytest.mark.parametrize(
    ("group", "files"),
    [
        (
            "0::/a/b",
            {
                "a/memory.max": "5000",
                "a/b/memory.max": "max",
                "a/memory.stat": "anon 2000\nfile 900",
            },
        ),
        (
            "4:memory:/a",
            {"memory/memory.limit_in_bytes": "5000", "memory/memory.stat": "total_rss 2000"},
        ),
    ],
)
def test_a_containers_limit_counts(monkeypatch, group, files):
    texts = {f"/sys/fs/cgroup/{name}": text for name, text in files.items()}
    texts |= {"/proc/self/cgroup": group, "/proc/meminfo": "MemAvailable:  100 kB"}
    monkeypatch.setattr(memory, "_text", lambda path: texts.get(str(path), ""))
    assert memory.available() == 3000
