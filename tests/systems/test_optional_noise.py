"""Estimates and forecasts under relative noise, coloured noise and a load."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm

from quadkeras.coordinates import Basis
from quadkeras.results.predictor import Predictor
from quadkeras.systems import DrivenSystem, QuadraticSystem
from quadkeras.systems.filtering import discretised, kalman_filter, smoothed
from quadkeras.systems.guard import GuardField
from quadkeras.systems.layout import Layout
from quadkeras.systems.noise import estimate_adaptively
from quadkeras.systems.observation import Observation, RelativeNoise, SlowNoise
from quadkeras.systems.signals import Signal
from quadkeras.systems.watch import Watch

KINDS = ["relative", "coloured", "load"]


def linear(A):
    return QuadraticSystem(A, np.zeros((len(A), len(A) ** 2)))


def slow(deviation, time):
    return SlowNoise(np.array(deviation, float), np.full(len(deviation), time, float))


def observed(n, noise, inputs=0, **parts):
    r = len(noise)
    white = Observation(
        np.zeros((r, inputs)),
        np.zeros(inputs),
        np.zeros(n),
        np.eye(n),
        np.array(noise),
        np.zeros(n),
    )
    return replace(white, **parts)


def predictor_of(system, observation, **options):
    n = system.n
    basis = Basis(np.zeros(observation.measured))
    return Predictor(system, basis, observation, "hold", np.zeros(n), np.ones(n), **options)


def generated(kind, seed, count=60):
    """A random stable plant, whose first state's sensor and last state's rate have such noise."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 4)
    r = rng.integers(1, n + 1)
    mixing = rng.normal(size=(n, n))
    A = mixing - mixing.T - np.diag(rng.uniform(0.2, 1, n))
    share = 0.2 * np.eye(r)[0] * (kind == "relative")
    coloured = slow(0.2 * np.eye(r)[0] * (kind == "coloured"), rng.uniform(0.1, 2))
    load = slow(np.eye(n)[-1] * (kind == "load"), rng.uniform(3, 30))
    parts = {"relative": RelativeNoise(share, np.full(r, -1.0)), "coloured": coloured, "load": load}
    observation = observed(n, np.full(r, 1e-3), **{kind: parts[kind]})

    decays = -1 / np.append(load.time, coloured.time)
    rates = block_diag(A, np.diag(decays))
    rates[:n, n : 2 * n] = np.eye(n)
    step = expm(0.1 * rates)
    deviations = np.append(load.deviation, coloured.deviation)
    kicks = np.pad(deviations * np.sqrt(1 - np.exp(0.2 * decays)), (n, 0))
    path = [np.append(np.ones(n), deviations) * rng.normal(size=len(step))]
    for _ in range(count - 1):
        path.append(step @ path[-1] + kicks * rng.normal(size=len(step)))
    z, _, colour = np.split(np.array(path), [n, 2 * n], axis=1)
    white = np.hypot(1e-3, share * (z[:, :r] + 1)) * rng.normal(size=(count, r))
    return linear(A), observation, 0.1 * np.arange(count), z, z[:, :r] + colour + white


def test_a_linear_system_gets_the_exact_posterior_mean():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.02, 0.1, 10))
    A = np.array([[-0.2, 1, 0], [-1, -0.1, 0.5], [0, -0.5, -1]])
    parts = {"load": slow([0, 2, 0], 0.7), "coloured": slow([0, 0.4], 0.3)}
    prior = np.diag([4.0, 0.25, 1])
    observation = observed(3, [0.3, 0.1], drift=np.full(3, 0.2), covariance=prior, **parts)
    past = rng.normal(size=(10, 2))
    past[3] = past[5:8, 1] = np.nan

    # The states are z, the load and the colour. All are linear in the first ones and the kicks.
    rates = block_diag(A, -1 / 0.7, -1 / 0.3)
    rates[1, 3] = 1
    defects = np.eye(50)
    kicks = [4, 0.25, 1, 4, 0.16]
    for k, h in enumerate(np.diff(times)):
        defects[5 * k + 5 : 5 * k + 10, 5 * k : 5 * k + 5] = -expm(h * rates)
        kicks += [0.2 * h] * 3 + [4 * (1 - np.exp(-h / 0.35)), 0.16 * (1 - np.exp(-h / 0.15))]
    covariance = np.linalg.inv(defects.T @ (defects / np.array(kicks)[:, None]))
    present = np.isfinite(past.ravel())
    C = np.kron(np.eye(10), [[1, 0, 0, 0, 0], [0, 1, 0, 0, 1]])[present]
    S = C @ covariance @ C.T + np.diag(np.tile([0.09, 0.01], 10)[present])
    best = (covariance @ C.T @ np.linalg.solve(S, past.ravel()[present])).reshape(10, 5)

    found = smoothed(linear(A), observation, past, times)
    np.testing.assert_allclose(found.z, best[:, :3], atol=1e-4)
    np.testing.assert_allclose(found.load, best[:, [3]] * [0, 1, 0], atol=1e-4)
    np.testing.assert_allclose(found.coloured, best[:, [4]] * [0, 1], atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_innovations_have_the_variance_that_the_filter_says(kind):
    squares = []
    for seed in range(10):
        system, observation, times, _, y = generated(kind, seed)
        filtered = kalman_filter(discretised(system, observation, y, times)[0])
        squares += list(filtered.innovations[:, 0] ** 2 / filtered.innovation_covariances[:, 0, 0])
    assert np.mean(squares) == pytest.approx(1, abs=0.15)


def test_relative_noise_goes_by_the_reading_with_its_feedthrough():
    times = np.arange(6.0)
    u = np.array([0.0, 1, 5, -2, 0, 3])
    layout = Layout(1, ((-5, 5),))
    relative = RelativeNoise(np.array([0.1]), np.array([-1.0]))
    known = {"mean": np.array([2.0]), "covariance": np.array([[1e-12]])}
    observation = observed(1, [0.05], 1, feedthrough=np.array([[3.0]]), relative=relative, **known)
    still = DrivenSystem(np.zeros((1, layout.size)), layout)
    readings = 2 + 3 * u[:, None]
    model, _ = discretised(still, observation, readings, times, Signal(u, times, "hold"))
    variances = 1e-12 * kalman_filter(model).innovation_covariances[:, 0]
    np.testing.assert_allclose(variances, 0.05**2 + (0.1 * (readings + 1)) ** 2, rtol=1e-6)


@pytest.mark.parametrize("kind", ["relative", "coloured"])
def test_knowing_the_sensors_noise_gives_better_starts_of_a_fully_measured_model(kind):
    errors = []
    for seed in range(20):
        system, observation, times, z, y = generated(kind, seed, 30)
        if not observation.hidden:
            start = predictor_of(system, observation).estimate(y, times, None, None)[0]
            errors.append([start[0] - z[0, 0], y[0, 0] - z[0, 0]])
    estimated, sampled = np.linalg.norm(errors, axis=0)
    assert estimated < 0.8 * sampled


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("length", [5, 40])
def test_an_ordinary_past_keeps_the_fitted_noise(kind, length):
    for seed in range(5):
        system, observation, times, _, y = generated(kind, seed, length)
        found = estimate_adaptively(system, observation, y, times, None)
        np.testing.assert_array_equal(found.z, smoothed(system, observation, y, times).z)


def test_a_far_noisier_past_overrules_the_fitted_noise():
    errors = []
    for seed in range(5):
        system, observation, times, z, y = generated("load", seed, 40)
        y = y + 0.1 * np.random.default_rng(seed).normal(size=y.shape)
        adapted = estimate_adaptively(system, observation, y, times, None)
        fitted = smoothed(system, observation, y, times)
        errors.append([np.linalg.norm(each.z - z) for each in (adapted, fitted)])
    adapted_error, fitted_error = np.sum(errors, axis=0)
    assert adapted_error < 0.5 * fitted_error


def test_a_forecast_that_knows_of_the_load_beats_one_that_does_not():
    errors = []
    for seed in range(10):
        system, observation, times, z, y = generated("load", seed, 45)
        # The fairest rival takes the load for white disturbances.
        white = replace(observation, load=None, drift=0.1 * observation.load.deviation)
        forecasts = [
            predictor_of(system, each).forecast(y[:30], times, None, None)
            for each in (observation, white)
        ]
        errors.append([np.linalg.norm((x - z[:, : x.shape[1]])[30:]) for x in forecasts])
    with_load, without = np.linalg.norm(errors, axis=0)
    assert with_load < 0.7 * without


@pytest.mark.parametrize("later", [[9.0], [2.001, 2.5, 9.0], np.linspace(2.1, 9, 70)])
@pytest.mark.parametrize("origin", [0, 1e6])
def test_the_load_decays_over_a_forecast_at_any_spacing(later, origin):
    """`x' = −p x + u + load` has the signs of a positive system, yet the load takes it below 0."""
    layout = Layout(1, ((0, 1),), ((0, 2),))
    table = np.zeros((1, layout.size))
    table[0, [3, 5]] = 1, -1
    predictor = predictor_of(DrivenSystem(table, layout), observed(1, [1e-3], 1, load=slow([2], 4)))

    def rates(t, x, load, start):
        return -1.5 * x + (t >= 5) + load * np.exp((start - t) / 4)

    def path(x0, times, *load):
        options = {"t_eval": times, "args": load, "rtol": 1e-11, "atol": 1e-11}
        return solve_ivp(rates, times[[0, -1]], x0, **options).y.T

    times = np.append(np.linspace(0, 2, 21), later)
    truth = path([90.0], times, -3, 0)
    drives = (origin + np.array([0, 5, 9]), [0, 1, 1]), [1.5]
    found = predictor.forecast(truth[:21], origin + times, *drives)
    z, load, _ = predictor.smoothed(truth[:21], origin + times, *drives)
    np.testing.assert_allclose(found[20:], path(z[-1], times[20:], load[-1, 0], 2), atol=1e-6)
    np.testing.assert_allclose(found, truth, atol=0.03)
    assert predictor.forecast(truth[:21], origin + np.append(times[:21], 4.9), *drives)[-1] < 0


def test_a_guard_holds_whatever_the_load():
    guard = GuardField(np.eye(1), np.zeros(1), [0.0], 1.0, 4.0, 9.0)
    observation = observed(1, [1e-3], load=slow([100], 1e3))
    predictor = predictor_of(linear([[-1.0]]), observation, watch=Watch(guard))
    times = np.append(0.002 * np.arange(10), np.linspace(0.1, 20, 30))
    free = 50 * (1 - np.exp(-times[:, None]))
    assert predictor.unguarded().forecast(free[:10], times, None, None).max() > 40
    assert 2.5 < predictor.forecast(free[:10], times, None, None).max() <= 3 + 1e-6
    assert min(predictor.watch.met) == pytest.approx(0.041, abs=0.01)


def test_a_load_drains_a_positive_state_to_zero_and_no_further():
    """`x' = 1 − x + load` rests at 0 until the load has fallen to −1, and then recovers."""
    system = QuadraticSystem([[-1.0]], [[0.0]], [1.0])
    predictor = predictor_of(system, observed(1, [1e-4], load=slow([3], 10)), positive=True)
    times = np.append(np.linspace(0, 0.5, 20), np.linspace(1, 30, 59))

    def free(t, x0, load):
        forced = load / 0.9
        return 1 + forced * np.exp(-t / 10) + (x0 - 1 - forced) * np.exp(-t)

    found = predictor.forecast(free(times[:20, None], 5, -3), times, None, None)[:, 0]
    release = 10 * np.log(3)
    assert found.min() == 0 and not found[(times > 2) & (times < release - 1)].any()
    is_late = times > release
    np.testing.assert_allclose(found[is_late], free(times[is_late] - release, 0, -1), atol=0.02)


def test_coloured_noise_may_put_a_positive_models_start_below_zero():
    observation = observed(1, [1e-4], coloured=slow([0.1], 1))
    predictor = predictor_of(linear([[-1.0]]), observation, positive=True)
    assert not predictor.simulate([-0.2], [0.0, 1], None, None).any()
    with pytest.warns(UserWarning, match="negative start"):
        predictor.simulate([-2.0], [0.0, 1], None, None)
