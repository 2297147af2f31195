"""`x' = −(x − 1) − (x − 1)³` is quadratic in `v = x − 1` and `w = v² / 2`."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import quadkeras as qk
from quadkeras.layers import Decoder, Encoder

TIMES = np.linspace(0, 1, 51)
STARTS = np.array([[2.0], [0.2], [1.5]])
LIFT = qk.Shift(1.0) >> qk.Lift(power=2, factor=0.5)


def exact(starts):
    v, decay = starts[:, None] - 1, np.exp(-TIMES)[:, None]
    return 1 + v * decay / np.sqrt(1 + v**2 * (1 - decay**2))


def rate(x):
    return -(x - 1) - (x - 1) ** 3


DATA = qk.Trajectories(exact(STARTS), TIMES, derivatives=rate(exact(STARTS)), names=["x"])


@pytest.fixture(scope="module", params=[False, True], ids=["unreduced", "scaled blocks"])
def model(request):
    """v' = −v − 2 v w and w' = −2 w − 4 w², in `z = (v / a, w / b)`."""
    b, parts = (5.0, LIFT >> qk.POD(2, scales=[3, 5])) if request.param else (1.0, LIFT)
    model = qk.build_model(2, "none", basis=parts.fit(DATA), substeps=4)
    H = [[0, -2 * b, 0, 0], [0, 0, 0, -4 * b]]
    model.operators.assign(qk.QuadraticSystem(np.diag([-1.0, -2.0]), H))
    return model


def test_the_model_works_in_the_original_variables(model):
    np.testing.assert_allclose(model(STARTS), rate(STARTS), atol=1e-14)
    path = model({"state": STARTS, "dt": np.tile(np.diff(TIMES), (3, 1))})
    np.testing.assert_allclose(path, exact(STARTS)[:, 1:], atol=1e-8)
    model.compile()
    for windows in (DATA.windows(3), DATA.windows(derivatives=True)):
        assert model.evaluate(windows, verbose=0) < 1e-16


@pytest.mark.parametrize("derivatives", [False, True])
def test_fit_lowers_the_loss_in_spite_of_gaps(derivatives):
    states = exact(STARTS)
    states[0, 7] = np.nan
    windows = qk.Trajectories(states, TIMES).windows(derivatives=derivatives)
    model = qk.build_model(2, "none", basis=LIFT.fit(DATA), seed=0)
    model.compile(keras.optimizers.Adam(0.05), steps_per_execution=50)
    before = model.evaluate(windows.repeat(), steps=50, verbose=0)
    history = model.fit(windows.repeat(), steps_per_epoch=100, epochs=2, verbose=0)
    assert history.history["loss"][-1] < 0.01 * before


@pytest.mark.long
def test_saved_and_exported_models_take_the_original_variables(model, tmp_path):
    model.save(tmp_path / "m.keras")
    solution = qk.load(tmp_path / "m.keras")
    np.testing.assert_allclose(solution.simulate(STARTS, TIMES), exact(STARTS), atol=1e-7)
    reduced = model.encoder.basis().reduces
    assert solution.summary()["rank"] == (2 if reduced else None)
    assert solution.system.names == (None if reduced else ("x-1", "0.5*(x-1)^2"))
    assert f"1 state lifted{' and reduced' * reduced} to 2" in str(solution)
    solution.export(tmp_path / "m")
    served = tf.saved_model.load(str(tmp_path / "m"))
    z = np.hstack([STARTS - 1, (STARTS - 1) ** 2 / 2]) / ([3, 5] if reduced else 1)
    np.testing.assert_allclose(served.simulate(STARTS, TIMES), exact(STARTS), atol=1e-7)
    np.testing.assert_allclose(served.encode(STARTS), z)
    np.testing.assert_allclose(served.decode(z), STARTS)
    with pytest.raises(tf.errors.InvalidArgumentError, match="can be lifted"):
        served.simulate([[1e200]], TIMES)


def test_every_kind_of_lift_saves_inside_a_model_of_ones_own(tmp_path):
    x = np.random.default_rng(0).normal(size=(9, 2))
    parts = qk.Lift("sin") >> qk.Lift("cos", states=0) >> qk.Lift("exp", states=1)
    parts = parts >> qk.Lift(power=-1, states=1) >> qk.Lift(product=(0, 1), factor=0.1)
    basis, state = parts.fit(qk.Trajectories(x, 1.0)), keras.Input((2,), dtype="float64")
    z = Encoder(basis)(state)
    keras.Model(state, [z, Decoder(basis)(z)]).save(tmp_path / "m.keras")
    z, back = keras.saving.load_model(tmp_path / "m.keras")(x)

    def by_hand(a, b):
        return np.array([a, b, np.sin(a), np.sin(b), np.cos(a), np.exp(b), 1 / b, a * b / 10]).T

    np.testing.assert_allclose(z, by_hand(*x.T), rtol=1e-13)
    np.testing.assert_array_equal(back, x)
    slopes = by_hand(*(x + 1e-30j * x[::-1]).T).imag * 1e30
    np.testing.assert_allclose(Encoder(basis).slopes(x, x[::-1]), slopes, rtol=1e-12)


def test_an_unfitted_basis_is_refused():
    with pytest.raises(TypeError, match=r"\.fit\(data\)"):
        qk.build_model(2, basis=LIFT)
