"""Reduce and fit a generated file that is larger than the memory allowed.

    python benchmarks/beyond_memory.py [--gigabytes 8] [--samples 4000] [--layout h5]

The field is a damped travelling wave of twelve known shapes, with a little noise. The file lies
in a temporary folder, which is deleted. Each fit runs in a process of its own, whose peak resident
memory Linux reports.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from common import Targets
from scipy.linalg import subspace_angles

import quadkeras as qk

RANK, NOISE, MOST_GIGABYTES, DENSE_GIGABYTES = 12, 1e-4, 2.0, 0.4
LAYOUTS = ("h5", "snapshots.h5", "npy", "states-by-time.npy")
IN_PYTHON = """
import json, sys, time
import numpy as np, quadkeras as qk
from quadkeras.api.preparing import in_coordinates

path, rank, step, axis, output = sys.argv[1:]
start = time.perf_counter()
if path.endswith("npy"):
    states = np.load(path, mmap_mode="r")
else:
    import h5py
    states = h5py.File(path)["u"]
data = qk.Trajectories(states, float(step), time_axis=int(axis))
problem = qk.Problem(data, basis=qk.POD(int(rank)))
middle = time.perf_counter()
list(in_coordinates(problem))
seconds = {"POD": middle - start, "projection": time.perf_counter() - middle}
solution = qk.solve(problem, progress=False)
solution.save(output)
print(json.dumps({**solution.summary(), "seconds": seconds}))
"""


def waves(angles):
    k = np.arange(1, RANK // 2 + 1)
    return np.hstack([np.cos(np.outer(angles, k)), np.sin(np.outer(angles, k))])


def generate(folder, layout, gigabytes, samples):
    """The file, its step, its time axis, and the shapes that span the field."""
    n, path = round(gigabytes * 1e9 / 8 / samples), folder / f"{gigabytes}.{layout}"
    t, step = np.linspace(0, 20, samples, retstep=True)
    k = np.tile(np.arange(1, RANK // 2 + 1), 2)
    z = waves(t) * np.exp(-0.01 * np.outer(t, k**2)) / k
    shapes, axis = waves(np.arange(n) * 2 * np.pi / n), int(layout.startswith("states"))
    left, right = (shapes, z) if axis else (z, shapes)
    rng, count = np.random.default_rng(0), max(2**22 // len(right), 1)

    def rows(first):
        x = left[first : first + count] @ right.T
        return x + NOISE * (rng.random(x.shape, np.float32) - 0.5)

    shape = len(left), len(right)
    if layout.endswith("npy"):
        with path.open("wb") as stream:
            header = {"descr": "<f8", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(stream, header)
            for first in range(0, len(left), count):
                rows(first).tofile(stream)
    else:
        packed = {"chunks": (1, n), "compression": "lzf"} if layout != "h5" else {}
        with h5py.File(path, "w") as file:
            u = file.create_dataset("u", shape, float, **packed)
            for first in range(0, samples, count):
                u[first : first + count] = rows(first)
    return path, step, axis, shapes


def measured(*arguments):
    """A Python process's JSON output, its seconds, and its peak resident gigabytes."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"The fit failed with status {status}.")
    return json.loads(output), time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=8.0, help="the size of the file")
    parser.add_argument("--samples", type=int, default=4000, help="the states make up the size")
    parser.add_argument("--layout", choices=LAYOUTS, default="h5")
    args, targets = parser.parse_args(), Targets()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        path, step, axis, shapes = generate(folder, args.layout, args.gigabytes, args.samples)
        print(f"{path.stat().st_size / 1e9:.2f} GB: {args.samples} samples of {len(shapes)} states")
        reading = ("--time", "none", "--dt", step, "--time-axis", axis)
        models = {way: folder / f"{way}.keras" for way in ("command", "Python")}
        for way, arguments in {
            "command": ("-m", "quadkeras", "fit", path, *reading, "--rank", RANK, "--json", "-qo"),
            "Python": ("-c", IN_PYTHON, path, RANK, step, axis),
        }.items():
            found, seconds, peak = measured(*arguments, models[way])
            parts = "".join(f", {k} {s:.0f} s" for k, s in found.get("seconds", {}).items())
            targets.check(
                f"{way}: peak {peak:.2f} GB (under {MOST_GIGABYTES:g}); {seconds:.0f} s{parts}; "
                f"held-out error {found['held_out_error']:.2g}, "
                f"projection error {found['projection_error']:.2g}",
                peak < MOST_GIGABYTES,
            )
        path.unlink()
        for way, model in models.items():
            angle = subspace_angles(qk.load(model).decode(np.eye(RANK)).T, shapes).max()
            targets.check(f"{way}: {angle:.1g} rad from the true shapes (under 1e-3)", angle < 1e-3)

        # The same proportions, in a file that fits.
        samples = round(args.samples * (DENSE_GIGABYTES / args.gigabytes) ** 0.5)
        path, step, axis, _ = generate(folder, args.layout, DENSE_GIGABYTES, samples)
        data = qk.read(path, time=False, dt=step, time_axis=axis)
        dense = qk.POD(RANK).fit(qk.Trajectories(np.asarray(data.states[0]), step))
        angle = subspace_angles(qk.POD(RANK).fit(data).vectors, dense.vectors).max()
        targets.check(f"{data}: {angle:.1g} rad from the dense POD (under 1e-6)", angle < 1e-6)
    targets.finish()


if __name__ == "__main__":
    main()
