import shutil
import subprocess
import sys

import numpy as np
import pytest
import tensorflow as tf

from quadkeras import QuadraticSystem, build_model
from quadkeras.export import controlled_step

# TensorFlow imports Keras if it can, so the process is barred from both packages.
USER = """
import sys
sys.modules["keras"] = sys.modules["quadkeras"] = None
import numpy as np, tensorflow as tf
model, x0, times = tf.saved_model.load("model"), np.load("x0.npy"), np.load("times.npy")
z = model.encode(x0)
served = model.signatures["step"](z=z, dt=tf.constant(times[1:], tf.float64))["z"]
np.savez("out.npz", z=z, x=model.decode(z), rhs=model.rhs(z), step=model.step(z, 0.5),
         served=served, states=model.simulate(x0, times), names=list(model.signatures))
"""


@pytest.mark.long
def test_export_runs_with_tensorflow_alone(tmp_path, capfd, caplog):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(6, 3))).Q
    units = {"scale": [2, 0.5, 3], "offset": 1.0, "time_scale": 0.7}
    model = build_model(3, "trapping", basis=basis, seed=0, **units)
    with caplog.at_level("INFO", "tensorflow"):
        model.export(tmp_path / "model")
    assert capfd.readouterr().out == "" and "Assets" not in caplog.text
    x0, times = rng.normal(size=(3, 6)) * [[0], [1], [30]], np.array([0, 0.01, 0.5, 4])
    np.save(tmp_path / "x0.npy", x0)
    np.save(tmp_path / "times.npy", times)
    subprocess.run([sys.executable, "-c", USER], cwd=tmp_path, check=True)

    out, system, z = np.load(tmp_path / "out.npz"), model.system(), x0 @ basis
    path = system.simulate(z, times, rtol=1e-12)
    expected = {
        "z": z,
        "x": z @ basis.T,
        "rhs": system.rhs(z),
        "step": path[:, 2],
        "served": path[[0, 1, 2], [1, 2, 3]],
        "states": path @ basis.T,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(out[name], value, rtol=1e-6, atol=1e-6, err_msg=name)
    assert set(out["names"]) >= {"simulate", "encode", "decode", "rhs", "step"}


@pytest.fixture(scope="module")
def explosive(tmp_path_factory):
    """`x' = x² − x`, which decays from below 1 and blows up from above."""
    model, folder = build_model(1, "none"), tmp_path_factory.mktemp("export")
    model.operators.assign(QuadraticSystem([[-1.0]], [[1.0]]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(controlled_step, "BUDGET", 3000)
        model.export(folder)
    return model, folder, tf.saved_model.load(str(folder))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda m: m.simulate([[2.0]], [0.0, 0.5, 1.0]), r"diverges.*before t =\] \[1\]"),
        (lambda m: m.step([[0.5]], 1e7), "budget"),
        (lambda m: m.step([[np.nan]], 0.1), "NaN"),
        (lambda m: m.step([[0.5]], -0.1), "at least 0"),
        (lambda m: m.step([[0.5]], tf.ones(2, tf.float64)), "each sample"),
        (lambda m: m.simulate([[0.5]], [0.0, 1.0, 1.0]), "increasing"),
    ],
)
def test_failures_are_errors_and_not_nan(explosive, action, message):
    with pytest.raises(tf.errors.InvalidArgumentError, match=message):
        action(explosive[2])


def test_rest_and_zero_time_change_nothing(explosive):
    assert explosive[2].step([[0.0], [0.5]], np.array([9.0, 0.0])).numpy().tolist() == [[0], [0.5]]
    assert explosive[2].simulate([[0.5]], [3.0]).numpy().tolist() == [[[0.5]]]


@pytest.mark.long
def test_only_an_untouched_export_is_replaced(explosive, tmp_path):
    folder = shutil.copytree(explosive[1], tmp_path / "model")
    build_model(2).export(folder)
    (folder / "variables" / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="did not write"):
        explosive[0].export(folder)
    assert (folder / "variables" / "notes.txt").read_text() == "mine"
    assert tf.saved_model.load(str(folder)).rhs(np.ones((1, 2))).shape == (1, 2)
