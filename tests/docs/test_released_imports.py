"""Every public name of release 0.1 can be imported from the module that then defined or listed it.

The list was printed, and the pickle written, by that release.
"""

import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import quadkeras as qk

HERE = Path(__file__).parent
IMPORTS = [line.split() for line in (HERE / "released_imports_0.1.txt").read_text().splitlines()]


@pytest.mark.parametrize("name", sorted({name for _, name in IMPORTS}))
def test_every_old_home_gives_the_one_object(name):
    """If this fails after a move, add the old home to `quadkeras.utils.moved.MOVED`."""
    first, *others = (getattr(import_module(home), name) for home, each in IMPORTS if each == name)
    assert callable(first) or isinstance(first, dict)
    assert all(other is first for other in others)


def test_old_pickles_load_and_work():
    old = pickle.loads((HERE.parent / "formats" / "objects_0.1.pickle").read_bytes())
    (x,), (t,) = old["data"].states, old["data"].times
    assert old["functions"] == [
        qk.read,
        qk.solve,
        qk.load,
        qk.stabilize,
        qk.Solution,
        qk.layers.RK4,
    ]
    assert np.allclose(old["system"].simulate(x[0], t), x)
    assert np.allclose(old["driven"].simulate([0], t, inputs=t**0)[:, 0], 1 - np.exp(-t))
    assert str(old["proof"]) == str(qk.certify(old["system"]))
    assert np.allclose(old["part"].fit(old["data"]).encode(x), old["basis"].encode(x))
    assert isinstance(old["problem"], qk.Problem) and old["problem"].data is old["data"]
    assert all(isinstance(each, qk.algorithms.Algorithm) for each in old["algorithms"])
    assert old["algorithms"][1].steps == 7


@pytest.mark.long
def test_old_imports_hide_no_function_and_load_no_tensorflow():
    program = """if True:
        import sys, quadkeras as qk, quadkeras.data.reading, quadkeras.solving
        from quadkeras.data import read
        from quadkeras.data.reading import *
        assert qk.read is read is qk.data.reading.read
        qk.certify(qk.QuadraticSystem([[-1.0]], [[1.0]])), qk.POD(1), qk.examples.lorenz
        assert not {"tensorflow", "keras"} & set(sys.modules)
        assert qk.problem.Problem is qk.Problem and callable(qk.solve)
    """
    subprocess.run([sys.executable, "-c", program], check=True)


def test_other_names_stay_unknown():
    with pytest.raises(ModuleNotFoundError):
        import_module("quadkeras.problems")
    assert not hasattr(import_module("quadkeras.problem"), "solve")
