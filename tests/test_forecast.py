"""`Solution.forecast`, and the rest of a solution with hidden states, on known systems."""

import json

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.results.storage import fingerprint

T = np.arange(200) * 0.05


def wrapped(system, **options):
    model = qk.build_model(system.n, "none", **options)
    model.operators.assign(system)
    return qk.Solution(model)


def miss(made, truth):
    return np.linalg.norm(made - truth) / np.linalg.norm(truth - truth.mean(axis=-2, keepdims=True))


def test_a_forecast_finds_the_hidden_state(plant):
    solution, data = plant
    (x, *_), t, u = data.states, data.times[0], data.inputs[0]
    past = x[60:90].copy()
    past[3:9] = past[-2:] = np.nan
    # The inputs before the past still act within it.
    made = solution.forecast(past, t[60:], inputs=u)
    assert made.shape == (240, 1) and miss(made, x[60:]) < 1e-3
    assert miss(solution.simulate(x[60], t[60:], inputs=u), x[60:]) > 0.01
    assert solution.error(data) < 1e-3


def test_a_past_that_is_noisier_than_the_training_data_is_averaged(plant):
    solution, data = plant
    x, t, u = data.states[0], data.times[0], data.inputs[0]
    past = x[:100] + 0.1 * x.std() * np.random.default_rng(0).normal(size=(100, 1))
    assert miss(solution.forecast(past, t, inputs=u)[:130], x[:130]) < 0.03


def test_a_batch_is_its_runs(plant):
    solution, data = plant
    x, t, u = np.array(data.states), data.times[0], list(data.inputs)
    assert miss(solution.forecast(x[:, :20], t, inputs=u), x) < 1e-3
    together = solution.simulate(x[:, 0], t, inputs=u)
    np.testing.assert_allclose(together[:, 0], x[:, 0])
    np.testing.assert_allclose(together[1], solution.simulate(x[1, 0], t, inputs=u[1](t)))


def test_coordinates_and_bounds_are_those_of_the_measurements(plant):
    solution, data = plant
    assert solution.names == ("level",) and solution.system.n == 2
    z = solution.encode([[1.0], [2.0]], inputs=[0.5, 1.0])
    np.testing.assert_allclose(z[:, 0], [0.75, 1.5])
    np.testing.assert_allclose(solution.decode(z, inputs=[[0.5], [1.0]]), [[1], [2]])
    own = np.array(solution.certificate.bounds)[:, :1]
    np.testing.assert_allclose(solution.bounds, own + np.array([[-0.5], [0.5]]))
    drawn = solution.plot(data).axes
    assert [panel.get_ylabel() for panel in drawn] == ["level"]
    np.testing.assert_allclose(*(line.get_ydata() for line in drawn[0].lines), atol=1e-2)


def test_a_saved_model_forecasts_and_prints_the_same(plant, tmp_path):
    solution, data = plant
    solution.save(tmp_path / "m.keras")
    loaded, given = qk.load(tmp_path / "m.keras"), (data.states[0][:9], data.times[0])
    made = [each.forecast(*given, inputs=data.inputs[0]) for each in (solution, loaded)]
    np.testing.assert_array_equal(*made)
    assert "1 hidden" in str(loaded) and "Dead time delays valve by 0.12" in str(loaded)
    assert "The measured level is its state + 0.5 valve." in str(loaded)
    summary = json.loads(json.dumps(loaded.summary(), allow_nan=False))
    assert (summary["states"], summary["hidden"], summary["dead_time"]) == (1, 1, [0.12])


@pytest.mark.parametrize("noise", [0.0, 0.05])
@pytest.mark.parametrize("lost", [[], [2]])
def test_a_model_without_an_observation_learns_the_noise_from_the_past(damped, noise, lost):
    solution, x = wrapped(damped[1]), damped[1].simulate([1.0, 0.5, -0.8], T)
    pasts = x[:60] + noise * np.random.default_rng(0).normal(size=(5, 60, 3))
    pasts[:, 10:20] = pasts[..., lost] = np.nan
    error = abs(solution.forecast(pasts, T) - x)[:, 59:].max(axis=(1, 2)).mean()
    assert error < 0.3 * noise + 1e-6


@pytest.mark.parametrize("count", [1, 2, 60])
def test_an_imperfect_model_goes_on_from_the_end_of_a_clean_past(damped, count):
    true = damped[1]
    solution, x = wrapped(qk.QuadraticSystem(1.1 * true.A, true.H)), true.simulate([1, 0, 1], T)
    expected = solution.simulate(x[count - 1], T[count - 1 :])
    np.testing.assert_allclose(solution.forecast(x[:count], T)[count - 1 :], expected, atol=1e-3)


@pytest.mark.parametrize("weights", [None, np.linspace(1, 9, 40)])
def test_a_field_is_forecast_from_a_few_of_its_points(damped, weights):
    rng, z = np.random.default_rng(0), damped[1].simulate([1.0, 0.5, -0.8], T)
    field = qk.Trajectories(2 + z @ rng.normal(size=(3, 40)), T)
    basis = (qk.Shift(2.0) >> qk.POD(3, weights=weights)).fit(field)
    solution, x = wrapped(damped[1], basis=basis), basis.decode(z)
    past = np.where(rng.random((20, 40)) < 0.2, x[:20], np.nan)
    past[-1, 1:] = np.nan
    assert miss(solution.forecast(past, T), x) < 1e-4
    with pytest.raises(ValueError, match="at least 3 values"):
        solution.forecast(np.where(np.arange(40) < 2, x[:5], np.nan), T)


def test_a_lifted_model_with_gaps():
    # x' = −x³, with w = x².
    H = np.zeros((2, 2, 2))
    H[0, 0, 1], H[1, 1, 1] = -1, -2
    x = (1 + 2 * T[:, None]) ** -0.5
    basis = qk.Lift(power=2).fit(qk.Trajectories(x, T))
    solution = wrapped(qk.QuadraticSystem(np.zeros((2, 2)), H), basis=basis)
    assert miss(solution.forecast([np.nan, x[1, 0], np.nan, x[3, 0]], T), x) < 1e-4


def test_each_past_of_a_batch_has_its_parameters():
    model = qk.build_model(1, "none", parameters=[(1, 3)])
    # x' = −p x, and the layer sees p / 3.
    model.operators.assign(qk.DrivenSystem([[0, 0, 0, 0, -3, 0]], model.operators.layout))
    solution, x = qk.Solution(model), np.exp(-np.outer([1, 3], T))[..., None]
    assert miss(solution.forecast(x[:, :5], T, parameters=[1, 3]), x) < 1e-4
    with pytest.raises(ValueError, match="parameters="):
        solution.forecast(x[0, :5], T)


def test_a_forecast_that_diverges_says_which():
    solution = wrapped(qk.QuadraticSystem([[0.0]], [[1.0]]))
    with pytest.raises(qk.SimulationError, match=r"past\[1\]") as caught:
        solution.forecast([[[-1.0]], [[1.0]]], T)
    assert caught.value.start == 1 and caught.value.time == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("past", "times", "inputs", "message"),
    [
        (np.empty((0, 1)), T, T, "past is empty"),
        (np.full((4, 1), np.nan), T, T, "only NaN"),
        ([[[1.0]], [[np.nan]]], T, T, r"past\[1\] holds only NaN"),
        (np.ones((4, 2)), T, T, r"Give \(w, 1\)"),
        ([[1.0], [1.0, 2.0]], T, T, "rows of one length"),
        ([[np.inf]], T, T, "Mark a missing value"),
        (np.ones((4, 1)), T[:3], T[:3], "only 3 times"),
        (np.ones((4, 1)), T[::-1], T, "must increase"),
        (np.ones((4, 1)), T, None, "inputs="),
        (np.ones((4, 1)), T, T[:50], "there are 200 times"),
        (np.ones((4, 1)), T, (T[:50], T[:50]), "cover both ends"),
        (np.ones((4, 1)), T, np.ones((200, 2)), "1 input"),
    ],
)
def test_bad_requests_name_the_fix(plant, past, times, inputs, message):
    with pytest.raises(ValueError, match=message):
        plant[0].forecast(past, times, inputs=inputs)


def test_the_misfit_is_the_fits_own_until_the_weights_change(damped):
    solution = wrapped(damped[1])
    model = solution.model
    assert solution.misfit is None and "Misfit" not in str(solution)
    model.metadata = {
        "weights": fingerprint(model), "error": 0.01, "held_out": True, "horizon": 1.0,
        "misfit": 0.125, "noise_misfit": 0.1, "chaos": {"horizon": 2.5}, "notes": ["A remark."],
    }  # fmt: skip
    assert solution.misfit == solution.summary()["misfit"] == 0.125
    assert str(solution).splitlines()[1].startswith("Misfit: 0.125")
    assert all(part in str(solution) for part in ("time of 2.5", "for 0.1", "\nA remark."))
    model.metadata["misfit"] = None
    assert solution.misfit == np.inf and "diverges" in str(solution)
    model.operators.assign(qk.QuadraticSystem(-np.eye(3), np.zeros((3, 9))))
    assert solution.misfit is None and "A remark" not in str(solution)
