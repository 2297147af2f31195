import runpy
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest

import quadkeras as qk

FILE = Path(__file__).with_name("oscillators.py")


@pytest.fixture
def oscillators():
    yield runpy.run_path(str(FILE))["Oscillators"]
    del qk.layers.CLASSES["oscillators"]
    del keras.saving.get_custom_objects()["quadkeras_extension>Oscillators"]


def test_it_trains_is_proven_saves_and_loads(oscillators, damped, tmp_path):
    data, truth = damped
    model = qk.build_model(3, "oscillators")
    model.compile("adam", steps_per_execution=100)
    callbacks = [qk.CyclicLR(1e-6, 1e-1, 1000)]
    model.fit(data, window=3, steps_per_epoch=1000, callbacks=callbacks, verbose=0)
    np.testing.assert_allclose(model.system().coefficients, truth.coefficients, atol=1e-3)
    qk.Solution(model).save(path := tmp_path / "m.keras")
    loaded = qk.load(path)
    assert isinstance(loaded.model.operators, oscillators)
    assert (loaded.stability, loaded.certificate.kind) == ("oscillators", "global")
    np.testing.assert_array_equal(loaded.system.coefficients, model.system().coefficients)

    script = "import sys, quadkeras; quadkeras.load(sys.argv[1])"
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert "'Oscillators'" in done.stderr and "first import the module" in done.stderr


def test_it_takes_a_system_and_inputs(oscillators, damped, tmp_path):
    table = np.column_stack([damped[1].coefficients, [1.0, 2.0, 3.0]])
    model = qk.build_model(3, "oscillators", inputs=1)
    model.operators.assign(qk.DrivenSystem(table, model.layout))
    model.save(tmp_path / "m.keras")
    np.testing.assert_allclose(qk.load(tmp_path / "m.keras").system.coefficients, table, atol=1e-14)
    assert len(model.trainable_weights) == 4


def test_what_it_cannot_do_is_refused(oscillators):
    with pytest.raises(ValueError, match="no parameters"):
        qk.build_model(3, "oscillators", parameters=[(0, 1)])
    with pytest.raises(ValueError, match=r"ignores self\.mask"):
        oscillators(1).prune([[False] * 3])
    with pytest.raises(ValueError, match="Q and center of a certificate"):
        qk.layers.BoundedStep(oscillators(3))
    with pytest.raises(ValueError, match="'global' is taken"):
        qk.layers.register(type("Other", (oscillators,), {"stability": "global"}))
    with pytest.raises(TypeError, match="give it a name"):
        qk.layers.register(type("Nameless", (qk.layers.Operators,), {}))


def test_solve_fits_it_by_name(oscillators, damped, tmp_path):
    data, truth = damped
    solution = qk.solve(qk.Problem(data, stability="oscillators"), progress=False)
    np.testing.assert_allclose(solution.system.coefficients, truth.coefficients, atol=1e-3)
    solution.save(path := tmp_path / "m.keras")
    loaded = qk.load(path)
    assert isinstance(loaded.model.operators, oscillators)
    assert (loaded.stability, loaded.certificate.kind) == ("oscillators", "global")
    np.testing.assert_array_equal(loaded.system.coefficients, solution.system.coefficients)
    assert loaded.misfit == solution.misfit < 1e-3
