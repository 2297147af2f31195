"""Loading runs no code and allocates no more than a file holds. Saving survives a full disk."""

import errno
import io
import json
import os
import subprocess
import sys
import zipfile
from functools import partial
from pathlib import Path

import h5py
import keras
import numpy as np
import pytest

import quadkeras as qk
from quadkeras.io import keras_file as keras_check

GOOD = Path(__file__).parent / "formats" / "version_1.keras"
LAMBDA = {"module": "keras.layers", "class_name": "Lambda", "config": {}, "registered_name": None}
FUNCTION = {"module": "this", "class_name": "function", "config": "s", "registered_name": "s"}


def edited(path, place=None, value=None, weights=None, members=()):
    """A good file, with another value at a dotted place in its config, or other weights."""
    with zipfile.ZipFile(GOOD) as archive:
        content = {name: archive.read(name) for name in archive.namelist()} | dict(members)
    if place:
        part = config = json.loads(content["config.json"])
        *parents, last = place.split(".")
        for key in parents:
            part = part[key]
        part[last] = value
        content["config.json"] = json.dumps(config)
    if weights:
        with h5py.File(stream := io.BytesIO(content["model.weights.h5"]), "r+") as file:
            weights(file)
        content["model.weights.h5"] = stream.getvalue()
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in content.items():
            archive.writestr(name, data)
    return path


def linked(link):
    return {"weights": lambda file: file.__setitem__("operators/more", link)}


def declared(**options):
    return {"weights": lambda file: file.create_dataset("more", dtype="f8", **options)}


def at(place, value):
    return {"place": place, "value": value}


LAYER, BASIS = "config.operators", {"features": [], "names": None}
REFUSED = [
    (at(LAYER, LAMBDA), "names 'Lambda'"),
    (at(f"{LAYER}.config.dtype", FUNCTION), "names 's'"),
    (at(f"{LAYER}.config.Q", [[{"deep": [LAMBDA]}]]), "names 'Lambda'"),
    (at(f"{LAYER}.module", "this"), "could run code"),
    (at(f"{LAYER}.registered_name", "Lambda"), "could run code"),
    (at("build_config", {"shape": FUNCTION}), "could run code"),
    (linked(h5py.ExternalLink("other.h5", "/")), "link to other data"),
    (linked(h5py.SoftLink("/")), "link to other data"),
    (declared(shape=(1,), external=[("other.bin", 0, 8)]), "link to other data"),
    ({"members": {"model.weights.npz": b""}}, "never writes"),
    (declared(shape=(10**6, 10**6)), "does not hold"),
    (at(f"{LAYER}.config.n", 5000), "5,000 states, and the limit is 300"),
    (at(f"{LAYER}.config.n", 200), "but holds"),
    (at(f"{LAYER}.config.inputs", 10**9), "inputs, and the limit"),
    (at(f"{LAYER}.config.parameters", [[0, 1]] * 40), "parameters, and the limit"),
    (at("config.basis", json.dumps(BASIS | {"states": 10**9, "rank": 3})), "but holds"),
    ({"members": {"metadata.json": b" " * 20_000_000}}, "unpacks to more"),
    ({"members": {"config.json": b"[" * 100_000}}, "not a whole .keras"),
    ({"members": {"model.weights.h5": b"text"}}, "not a whole .keras"),
    (at("config.format_version", 99), "format version 99, but"),
    (at("registered_name", "Sequential"), "not one of quadkeras"),
]


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory")
def test_refusals_need_no_tensorflow_and_little_memory(tmp_path):
    cases = {edited(tmp_path / f"{k}.keras", **how): why for k, (how, why) in enumerate(REFUSED)}
    for name, n, why in [("wide", 10**5, "the limit is 300"), ("tall", 3, "H has shape")]:
        with h5py.File(tmp_path / f"{name}.h5", "w") as file:
            for key, shape in {"A": (n, n), "H": (10**5, 10**10), "B": (n,)}.items():
                file.create_dataset(key, shape, "f8", chunks=(1,) * len(shape))
        cases[tmp_path / f"{name}.h5"] = why
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("A.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
        np.lib.format.write_array_header_1_0(member, header)
    cases[tmp_path / "a.npz"] = "declares 10,000,000,000 numbers"
    proof = json.loads((GOOD.parent / "proof_version_1.json").read_text())
    (tmp_path / "a.json").write_text(json.dumps(proof | {"center": [0] * 5000}))
    (tmp_path / "b.json").write_text(json.dumps(proof)[:-9])
    cases |= {tmp_path / "a.json": "the limit is 300", tmp_path / "b.json": "cut short"}
    script = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (10, 10))
from quadkeras.cli import main
print({main(["certify", path]) for path in sys.argv[1:]}, {"keras", "this"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", script, *cases], capture_output=True, text=True)
    assert done.stdout == "{2} set()\n"
    for line, why in zip(done.stderr.splitlines(), cases.values(), strict=True):
        assert why in line


@pytest.mark.filterwarnings("ignore:.*lambda")
def test_the_training_setup_is_never_built(tmp_path):
    qk.load(edited(tmp_path / "a.keras", "compile_config", {"optimizer": FUNCTION}))
    assert "this" not in sys.modules
    model = qk.build_model(2, "trapping", Q="trainable", seed=0)
    model.compile(optimizer=keras.optimizers.SGD(momentum=0.5), metrics=["mae", lambda a, b: a - b])
    model.fit(np.ones((4, 2)), np.ones((4, 2)), verbose=0)
    model.save(tmp_path / "b.keras")
    np.testing.assert_array_equal(qk.load(tmp_path / "b.keras").system.H, model.system().H)


def test_the_check_knows_what_the_package_writes():
    written = {layer.__name__ for layer in qk.layers.CLASSES.values()}
    assert set(keras_check.CLASSES) == written | {"Driven", "QuadraticModel"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs a cap on the size of files")
@pytest.mark.parametrize("name", ["m.keras", "m.json", "m", "m.npz", "m.mat", "m.h5", "m.onnx"])
@pytest.mark.long
def test_a_write_that_runs_out_of_room_changes_nothing(name, tmp_path):
    import resource

    solution = qk.Solution(qk.build_model(3, "local", seed=0))
    path = tmp_path / "out" / name
    write = {".keras": solution.save, ".json": solution.certificate.save}.get(path.suffix)
    write = write or partial(solution.export, substeps=1 if name in ("m", "m.onnx") else None)

    def content():
        return {p: p.is_file() and p.read_bytes() for p in path.parent.rglob("*")}

    write(path)
    before, limits = content(), resource.getrlimit(resource.RLIMIT_FSIZE)
    largest = max(len(data or "") for data in before.values())
    # The cap is the whole process's, so nothing may be printed meanwhile: that goes to a file too.
    for room in (largest // 2, largest * 19 // 20):
        with pytest.raises(OSError, match="unchanged") as caught:
            try:
                resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
                write(path)
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, os.fspath(path))
        assert content() == before
