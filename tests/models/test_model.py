import keras
import numpy as np
import pytest

from quadkeras import Trajectories, build_model, certify
from quadkeras.models import QuadraticModel

RNG = np.random.default_rng(0)
X = RNG.normal(size=(8, 3))
BASIS = np.linalg.qr(RNG.normal(size=(6, 3))).Q
UNITS = {"scale": [2.0, 0.5, 3.0], "offset": [1.0, -2.0, 0.3], "time_scale": 0.7}


def test_model_and_system_agree_in_the_users_coordinates():
    model = build_model(3, "trapping", basis=BASIS, names="abc", substeps=40, seed=0, **UNITS)
    system, inputs = model.system(), {"state": X @ BASIS.T, "dt": np.full((8, 2), 0.05)}
    expected = system.simulate(X, [0, 0.05, 0.1], rtol=1e-12)[:, 1:] @ BASIS.T
    np.testing.assert_allclose(model(inputs), expected, atol=1e-9)
    np.testing.assert_allclose(model(X @ BASIS.T), system.rhs(X) @ BASIS.T, atol=1e-13)
    assert system.names == ("a", "b", "c")
    assert certify(system).kind == "trapping"


def test_arrays_stay_float64_through_fit_evaluate_and_predict():
    model = build_model(3, "none", seed=0)
    model.compile(optimizer=keras.optimizers.SGD(0.0))
    y = model.system().rhs(X)
    history = model.fit(X, y, validation_split=0.25, verbose=0).history
    assert max(history["loss"] + history["val_loss"]) < 1e-30
    assert model.evaluate(X, y + 0.1, verbose=0) == pytest.approx(0.01, rel=1e-13)
    np.testing.assert_allclose(model.predict(X, verbose=0), y, atol=1e-15)


def test_loss_is_the_scaled_mean_square_of_present_targets_plus_the_penalty():
    model = build_model(3, "local", l1=0.3, seed=0, **UNITS)
    errors = X[::-1].copy()
    errors[0, 1] = errors[4] = np.nan
    expected = np.nanmean(np.square(errors * 0.7 / UNITS["scale"]))
    expected += 0.3 * np.abs(model.operators.system().H).mean()
    loss = model.compute_loss({"state": X}, model.system().rhs(X) + errors)
    assert float(loss) == pytest.approx(expected, rel=1e-13)


@pytest.mark.long
def test_training_on_gappy_windows_recovers_a_system_and_survives_an_overflow():
    truth = build_model(3, "none", seed=1).system()
    runs = truth.simulate(np.random.default_rng(1).normal(size=(40, 3)), np.arange(6) * 0.1)
    runs[:, 3, 0] = np.nan
    model = build_model(3, "none", seed=2)
    model.compile(optimizer=keras.optimizers.Adam(0.01), steps_per_execution=100)
    start = model.system().coefficients
    with pytest.warns(UserWarning, match="not scaled"):
        model.fit(Trajectories(list(runs * 1e100), 0.1).windows(2), verbose=0)
    np.testing.assert_array_equal(model.system().coefficients, start)
    model.fit(Trajectories(list(runs), 0.1).windows(2).repeat(800), verbose=0)
    np.testing.assert_allclose(model.system().coefficients, truth.coefficients, atol=1e-3)


def test_perturbations_are_fresh_seeded_sized_by_the_norm_and_only_in_training():
    starts = np.tile([3.0, 0.0, 4.0], (1100, 1))
    batch = {"state": starts, "dt": np.zeros((1100, 4))}, np.repeat(starts[:, None], 4, axis=1)
    model, twin = (build_model(3, "none", seed=0, perturbation=0.02) for _ in range(2))
    first, second = (float(model.compute_loss(*batch, training=True)) for _ in range(2))
    assert first == pytest.approx((0.02 * 5) ** 2, rel=0.1)
    assert second != first == float(twin.compute_loss(*batch, training=True))
    assert float(model.compute_loss(*batch)) == 0


def test_changing_an_option_reaches_a_traced_step():
    model = build_model(3, "none", seed=0)
    model.compile(optimizer=keras.optimizers.SGD(0.0))
    before = model.fit(X, X, verbose=0).history["loss"][0]
    model.l1 = 1.0
    after = model.fit(X, X, verbose=0).history["loss"][0]
    assert after - before == pytest.approx(np.abs(model.system().H).mean())


def test_a_mask_that_arrives_after_tracing_is_obeyed():
    model, pruned = build_model(3, "conserved", seed=0), build_model(3, "conserved", seed=0)
    model.compile()
    before = model.evaluate(X, X, verbose=0)
    pruned.operators.prune(np.abs(pruned.system().coefficients) > 0.15)
    model.set_weights(pruned.get_weights())
    expected = np.mean((pruned.system().rhs(X) - X) ** 2)
    assert model.evaluate(X, X, verbose=0) == pytest.approx(expected, rel=1e-12) != before


@pytest.mark.parametrize("stability", ["none", "local", "trapping"])
def test_saving_keeps_everything(stability, tmp_path):
    model = build_model(3, stability, basis=BASIS, names="abc", substeps=3, **UNITS)
    model.metadata["notes"] = [{"class_name": "not a class", "config": 1}]
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_array_equal(loaded(X @ BASIS.T), model(X @ BASIS.T))
    assert (loaded.metadata, loaded.substeps, loaded.names) == (model.metadata, 3, model.names)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: build_model(3, "stable"), "Choose from"),
        (lambda: build_model(3, substeps=0), "substeps"),
        (lambda: build_model(3, scale=[1, 0, 1]), "scale"),
        (lambda: build_model(3, offset=[1, 2]), "offset"),
        (lambda: build_model(3, precision="half"), "precision"),
        (lambda: build_model(2, basis=BASIS), "n must be 3"),
        (lambda: build_model(3, basis=BASIS.T), "one mode a column"),
        (lambda: build_model(3, basis=2 * BASIS), "orthonormal"),
        (lambda: build_model(3)(X[:, :1]), "3 states"),
        (lambda: build_model(3).compute_loss(X, X[:, None]), "targets have shape"),
        (lambda: QuadraticModel.from_config({"format_version": 99}), "Install a newer"),
    ],
)
def test_bad_input_is_refused(action, message):
    with pytest.raises(ValueError, match=message):
        action()
