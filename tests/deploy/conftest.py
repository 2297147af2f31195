"""Models of every kind, and their C code behind ctypes."""

import ctypes
import functools
import os
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest

import quadkeras as qk

FORMATS = Path(__file__).parents[1] / "formats"
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
SAVED = [
    "version_1",
    "version_1_driven",
    "version_2_weighted",
    "version_3_hidden",
    "version_4_guarded",
    "version_4_positive",
    "version_5_cubic",
    "version_5_noise",
    "version_6_equations",
]
KINDS = [*SAVED, "plant", "lifted", "curved", "timed"]


def field(basis):
    """A masked field on a curved surface, which spirals in to rest."""
    t, s = np.linspace(0, 8, 120)[:, None], np.linspace(0, 1, 12)
    runs = []
    for size in (0.6, 0.8, 1.0, 1.2, 1.4):
        a, b = size * np.exp(-0.2 * t) * np.array([np.cos(t + size), np.sin(t + size)])
        runs.append(2 + a * np.sin(np.pi * s) + b * np.sin(2 * np.pi * s) + 0.2 * a * b * s**3)
        runs[-1][:, 3] = np.nan
    problem = qk.Problem(qk.Trajectories(runs, t[:, 0]), basis=basis, stability="none")
    return qk.solve(problem, qk.algorithms.ConvexStart(), progress=False)


def timed():
    t = np.linspace(0, 20, 400)
    x = np.exp(-t) + (np.sin(t) - np.cos(t)) / 2
    problem = qk.Problem(qk.Trajectories(x, t, names=["x"]), equations="x' = -a*x + b*sin(t)")
    return qk.solve(problem, progress=False)


@pytest.fixture(scope="session")
def model_of(plant):
    made = {
        "plant": lambda: plant[0],
        "lifted": lambda: field(qk.Lift("sin") >> qk.Lift(power=2) >> qk.POD(6, center=True)),
        "curved": lambda: field(qk.POD(2, center=True, quadratic=True)),
        "timed": timed,
    }
    return functools.cache(lambda k: made[k]() if k in made else qk.load(FORMATS / f"{k}.keras"))


@pytest.fixture(params=KINDS)
def solution(request, model_of):
    return model_of(request.param)


@pytest.fixture(scope="session")
def typical():
    """A typical state, constant inputs, and parameters of a solution."""

    def of(solution):
        observation, layout = solution._snapshot.observation, solution._snapshot.layout
        z = observation.mean + 0.3 * np.sqrt(observation.covariance.diagonal())
        u, p = (
            np.reshape(each, (-1, 2)) @ [0.3, 0.7] for each in (layout.inputs, layout.parameters)
        )
        return z, u[: len(u) - layout.timed], p

    return of


@pytest.fixture(scope="session")
def compiler():
    if not (shutil.which("cc") or os.environ.get("CI")):
        pytest.skip("There is no C compiler.")

    def run(*arguments):
        done = subprocess.run(
            ["cc", *STRICT, *arguments], capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stderr

    return run


class Library:
    """Calls the exported functions. Arrays are passed as pointers, and changed in place."""

    def __init__(self, path, dtype, header):
        self.functions, self.dtype = ctypes.CDLL(str(path)), dtype
        defined = [
            line.split()[1:] for line in header.splitlines() if line.startswith("#define m_")
        ]
        self.constants = {name[2:]: float(value.rstrip("f")) for name, value in defined}

    def array(self, values):
        return np.array(values, self.dtype)

    def __call__(self, name, *arguments):
        real = np.ctypeslib.as_ctypes_type(self.dtype)
        passed = [each.ctypes if isinstance(each, np.ndarray) else real(each) for each in arguments]
        return getattr(self.functions, f"m_{name}")(*passed)


@pytest.fixture
def compiled(compiler, tmp_path_factory):
    def build(solution, precision="float64", **options):
        folder = tmp_path_factory.mktemp("c")
        with warnings.catch_warnings(action="ignore"):
            solution.export(folder / "m.c", precision=precision, **options)
        compiler("-O2", "-shared", "-fPIC", folder / "m.c", "-o", folder / "m.so", "-lm")
        return Library(folder / "m.so", precision, (folder / "m.h").read_text())

    return build
