import keras
import numpy as np
import pytest
import tensorflow as tf

import quadkeras as qk
from quadkeras.layers import RK4, BoundedStep, Guard, Trapping, Unconstrained
from quadkeras.systems.driven import watched
from quadkeras.systems.guard import GuardField
from quadkeras.systems.watch import Watch

GUARD = GuardField([[2, 0.5], [0.5, 1]], [0.1, -0.2], [1.0, 2], 0.8, 2.0, 5.0)
# Idle, blended and wholly guarded.
X, DT = np.array([[0.3, 0.1], [1.0, 0.5], [30, -20]]), np.full((3, 2), 0.2)
UNITS = {"scale": [2, 0.5], "offset": 0.25, "time_scale": 0.7}


def test_the_model_follows_the_guarded_field_and_saves(tmp_path, capsys):
    bare = qk.build_model(2, "none", seed=0, substeps=40, **UNITS)
    model, system = bare.with_guard(GUARD), bare.system()
    assert bare.guard is None and model.with_guard(None).guard is None
    np.testing.assert_allclose(model(X), GUARD.rhs(X, system.rhs(X)), rtol=1e-12)
    assert model.guard.acts((X - 0.25) / model.scale).numpy().tolist() == [False, True, True]
    truth = watched(system, Watch(GUARD)).simulate(X, [0, 0.2, 0.4])[:, 1:]
    np.testing.assert_allclose(found := model({"state": X, "dt": DT}), truth, atol=1e-5)

    model.save(tmp_path / "m.keras")
    loaded = qk.load(tmp_path / "m.keras").model
    assert loaded.get_config()["format_version"] == 4
    np.testing.assert_array_equal(loaded({"state": X, "dt": DT}), found)
    model.summary()
    text = capsys.readouterr().out
    assert text.index("(RK4)") < text.index("(Guard)") < text.index("(Unconstrained)")


@pytest.mark.long
def test_it_trains_where_the_system_would_overflow():
    model = qk.build_model(2, "none", inputs=1, seed=0).with_guard(GUARD)
    x = {"state": np.r_[X, [[1e200, 0], GUARD.center]], "dt": np.full((5, 1), 0.1)}
    x["inputs"], y = np.ones((5, 1, 1)), 0.9 * x["state"][:, None]
    y[2:4] = np.nan
    model.compile(keras.optimizers.Adam(0.05))
    losses = model.fit(x, y, epochs=8, verbose=0).history["loss"]
    assert losses[-1] < 0.8 * losses[0]


def test_adapting_leaves_the_guard_where_it_is():
    model, far = qk.build_model(2, "none").with_guard(GUARD), X[2:]
    before = model(far)
    model.adapt(qk.Trajectories(50 * X, 0.01))
    np.testing.assert_allclose(model(far), before, rtol=1e-12)


def test_it_goes_in_a_model_of_ones_own(tmp_path):
    x, dt = keras.Input((2,), dtype="float64"), keras.Input((None,), dtype="float64")
    guard = Guard(layer := Unconstrained(2, seed=0), GUARD)
    (model := keras.Model([x, dt], RK4(guard)(x, dt))).save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    np.testing.assert_array_equal(loaded([X, DT]), model([X, DT]))
    np.testing.assert_allclose(guard(tf.constant(X[None]))[0], GUARD.rhs(X, layer(X).numpy()))


def test_what_cannot_be_guarded_is_refused():
    with pytest.raises(ValueError, match="guard has 2 states"):
        qk.build_model(3).with_guard(GUARD)
    with pytest.raises(ValueError, match="below 0"):
        qk.build_model(2, "positive").with_guard(GUARD)
    with pytest.raises(ValueError, match="or guard"):
        BoundedStep(Guard(Trapping(2), GUARD))
