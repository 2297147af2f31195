import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

import quadkeras as qk
from quadkeras.export import controlled_step
from quadkeras.export.functions import Functions
from quadkeras.systems.driven import watched
from quadkeras.systems.guard import GuardField
from quadkeras.systems.transform import transform
from quadkeras.systems.watch import Watch


def spiral():
    """It leaves the origin, and would blow up. From (0, −1.9) it only grazes the guard."""
    model, H = (
        qk.build_model(2, "none", scale=[2, 0.5], offset=0.25, time_scale=0.7),
        np.zeros((2, 4)),
    )
    H[0, 0] = 0.05
    system = qk.QuadraticSystem([[0.1, -2], [2, 0.1]], H)
    model.operators.assign(transform(system, 1 / model.scale, -0.25 / model.scale, 1 / 0.7))
    return model.with_guard(GuardField(np.diag([1, 0.5]), np.zeros(2), [1.0, 0], 1.0, 4.0, 9.0))


def assert_bounded(guard, z, end, slack):
    before, after = (np.sqrt(guard.V(np.asarray(each, float))) for each in (z, end))
    rounding = slack * np.sqrt(np.linalg.norm(guard.Q) * (1 + guard.center @ guard.center))
    assert (after <= np.maximum(before, guard.outer**0.5) * (1 + slack) + rounding).all()


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.integers(1, 4), st.booleans(), st.sampled_from([1, 3]), st.integers(0, 2**32 - 1))
def test_any_weights_and_inputs_stay_bounded_at_any_step(n, driven, substeps, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n, n)) * 10 ** rng.uniform(-1, 1, (n, 1))
    rate, (center, aim) = 10 ** rng.uniform(-3, 3), rng.normal(size=(2, n))
    guard = GuardField(root @ root.T + 0.01 * np.eye(n), center, aim, rate, 2.0, 4.0)
    model = qk.build_model(n, "none", inputs=int(driven), bilinear=driven, scale=3, time_scale=0.1)
    for weight in model.trainable_weights:
        weight.assign(10 ** rng.uniform(-3, 12) * rng.normal(size=weight.shape))
    snapshot = model.with_guard(guard)._snapshot()
    for dtype, largest, slack in ((tf.float64, 140, 1e-12), (tf.float32, 20, 1e-4)):
        functions = Functions(snapshot, dtype, snapshot.proof, substeps)
        functions.stepping.cross = functions.stepping.cross.python_function
        sizes = 10 ** np.r_[rng.uniform(-3, 1, 40), rng.uniform(1, largest, 40)]
        z, dt = center + sizes[:, None] * rng.normal(size=(80, n)), 10 ** rng.uniform(-9, 9, 80)
        dt[:2], u = (1e25, 0), [1e6 * rng.normal(size=(80, 1))] * driven
        z, dt, *u = (tf.constant(each, dtype) for each in (z, dt, *u))
        found = functions.step(z, dt, *u)
        assert_bounded(guard, z, found["z"], slack)
        assert found["guarded"].numpy()[guard.V(z.numpy()) > 2.01].all()


@pytest.mark.parametrize(
    "name", ["m.onnx", *(pytest.param(name, marks=pytest.mark.long) for name in ("m", "m.tflite"))]
)
def test_each_format_carries_the_guard_and_tells_when_it_acts(name, opened, tmp_path, monkeypatch):
    monkeypatch.setattr(controlled_step, "BOUNDED_BUDGET", 1500)
    model, lite = spiral(), name == "m.tflite"
    model.export(path := tmp_path / name)
    (run, metadata), guard = opened(path), model.guard.numbers
    assert metadata["guard"] == guard.to_dict() and metadata["method"] == "bounded"
    assert 3 in (metadata.get("format_version"), metadata.get("quadkeras_format_version"))

    x0, times = np.array([[0.1, 0], [0, -1.9], [500, -500]]), np.arange(5) * np.pi / 2
    truth = watched(model.system(), Watch(guard)).simulate(x0, times, rtol=1e-11)
    np.testing.assert_allclose(run(x0=x0, times=times), truth, atol=2e-2 if lite else 1e-5)
    # The second run is inside at the first two times, and meets the guard between them.
    assert (guard.V(truth[1, :2]) < guard.inner).all()
    flags = [[False] * 5, [False] + [True] * 4, [True] * 5]
    assert run("guarded", x0=x0, times=times).tolist() == flags

    x0 = x0 * [[1], [1e8], [1e20]]
    path = np.asarray(run(x0=x0, times=[0, 1e-6, 1e3, 1e25]))
    assert_bounded(guard, path[:, :-1], path[:, 1:], 1e-5 if lite else 1e-12)
    assert_bounded(guard, np.zeros((3, 2)), path[:, -1], 1e-5)
    if name == "m":
        saved = tf.saved_model.load(str(tmp_path / name))
        found = saved.signatures["forecast"](past=truth[:2, :1], times=times)
        assert found["guarded"].numpy().tolist() == flags[:2]
        assert saved.filter(saved.prior(), [[2.5, 0]], 0.1)["guarded"].numpy().all()
        assert saved.step(truth[:, 0], 0.1).shape == (3, 2)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_operator_files_say_that_they_lack_the_guard(suffix, tmp_path):
    for _ in range(2):  # the second replaces the first
        with pytest.warns(UserWarning, match="cannot hold a guard"):
            spiral().export(path := tmp_path / f"m{suffix}")
    with pytest.warns(UserWarning, match="cannot hold a guard"):
        assert qk.certify(path).kind == "none"
