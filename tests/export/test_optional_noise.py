"""Files and exports of models with relative noise, coloured noise and a load."""

import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf

import quadkeras as qk
from quadkeras.export.endpoints import Endpoints
from quadkeras.export.estimation import Estimation
from quadkeras.export.guarantee import proof_to_keep
from quadkeras.models import QuadraticModel
from quadkeras.systems.extended import ExtendedStates
from quadkeras.systems.filtering import discretised, kalman_filter
from quadkeras.systems.guard import GuardField
from quadkeras.systems.observation import Observation, SlowNoise, arrays_of, delayed, measure
from quadkeras.systems.signals import Signal

FORMATS = Path(__file__).parents[1] / "formats"
SAMPLE = FORMATS / "version_5_noise.keras"
TIMES = 5 + 0.1 * np.arange(40)
PARTS = {
    "relative": [[0.03, 0], [-1, 0]],
    "coloured": [[0, 0.05], [1, 0.4]],
    "load": [[0.5, 0, 0.2], [20, 1, 3]],
}


@pytest.fixture(scope="module")
def solution():
    """It has a hidden state, feedthrough, dead time and every kind of noise."""
    return qk.load(SAMPLE)


@pytest.fixture(scope="module")
def saved(solution, tmp_path_factory):
    folder = tmp_path_factory.mktemp("noise")
    with pytest.warns(UserWarning, match="dead times"):
        solution.export(folder)
    return tf.saved_model.load(str(folder))


@pytest.fixture(scope="module")
def logged(solution):
    """Two runs under constant loads: their noise-free readings, noisy ones, and inputs."""
    rng = np.random.default_rng(0)
    seen = solution.model.observation
    inputs = rng.uniform(-1, 1, (2, len(TIMES), 1))
    x = []
    for u, load in zip(inputs, (0.6, -0.5), strict=True):
        table = solution.system.coefficients.copy()
        table[0, 0] += load
        acting = delayed(Signal(u, TIMES, "hold"), seen.delay)
        z = qk.DrivenSystem(table, solution.system.layout).simulate(seen.mean, TIMES, inputs=acting)
        x.append(measure(seen, z, acting(TIMES)))
    noisy = x + 0.02 * rng.normal(size=np.shape(x))
    noisy[0, 3] = noisy[0, 5, 0] = noisy[1, 0, 1] = noisy[1, 18:20] = np.nan
    return np.array(x), noisy, inputs


def with_observation(solution, **changes):
    model = solution.model
    names = ("scale", "offset", "time_scale", "interpolation")
    options = {name: getattr(model, name) for name in names}
    observation = replace(model.observation, **changes)
    return qk.Solution(QuadraticModel(model.operators, observation=observation, **options))


def filtered(solution, x, inputs):
    """The library's own filter along one run, with its extended states and its acting inputs."""
    seen = solution.model.observation
    signal = Signal(inputs, TIMES, "hold")
    model, _ = discretised(solution.system, seen, x, TIMES, signal)
    return kalman_filter(model), ExtendedStates(seen), delayed(signal, seen.delay)(TIMES)


def one_state(stability, rate, inflow, deviation, time):
    """`x' = inflow − rate x + load`, measured almost exactly."""
    empty = np.zeros(0)
    seen = Observation(empty[None], empty, np.zeros(1), np.eye(1), np.full(1, 1e-3), np.zeros(1))
    layer = qk.build_model(1, stability).operators
    layer.assign(qk.QuadraticSystem([[-rate]], [[0.0]], [inflow]))
    load = SlowNoise(np.array([deviation]), np.array([time]))
    return QuadraticModel(layer, observation=replace(seen, load=load))


def forecast_and_draws(model, *arguments, count=20):
    """What a SavedModel would give, without the time that it takes to save and load one."""
    snapshot = model._snapshot()
    table = Estimation(Endpoints(snapshot, proof_to_keep(snapshot, "auto"), None)).table()
    forecast, ensemble = (
        tf.function(*table[name][:2], autograph=False) for name in ("forecast", "ensemble")
    )
    return forecast(*arguments), ensemble(*arguments, count, 0)


def test_the_exported_filter_is_the_librarys_own(solution, saved, logged):
    _, noisy, inputs = logged
    expected = [filtered(solution, noisy[run], inputs[run]) for run in range(2)]
    state = saved.prior()
    for k in range(25):
        found = saved.filter(state, noisy[:, k], 0.1, inputs[:, k])
        state = found["state"]
        for run, (own, states, acting) in enumerate(expected):
            z = states.split(own.means[k]).z
            np.testing.assert_allclose(found["z"][run], z, atol=1e-4)
            x = solution.decode(z, inputs=acting[k])
            np.testing.assert_allclose(found["x"][run], x, atol=1e-4)
            covariance = (own.covariances[k] * np.outer(states.unit, states.unit))[:3, :3]
            spread = np.sqrt(covariance.diagonal())
            difference = (found["covariance"][run] - covariance) / np.outer(spread, spread)
            assert np.abs(difference).max() < 1e-3


@pytest.mark.parametrize(("length", "further_noise"), [(20, 0), (1, 0), (20, 0.5)])
def test_the_exported_forecast_is_the_librarys_own(solution, saved, logged, length, further_noise):
    _, noisy, inputs = logged
    past = noisy[:, :length] + further_noise * np.random.default_rng(1).normal(size=(2, length, 2))
    expected = solution.forecast(past, TIMES, inputs=list(inputs))
    np.testing.assert_allclose(saved.forecast(past, TIMES, inputs), expected, atol=2e-4)


def test_under_a_true_load_the_forecast_beats_that_without_one(solution, saved, logged):
    x, noisy, inputs = logged
    unaware = with_observation(solution, load=None, drift=np.full(3, 0.01))
    without = unaware.forecast(noisy[:, :20], TIMES, inputs=list(inputs))
    with_load = saved.forecast(noisy[:, :20], TIMES, inputs)
    assert np.linalg.norm((with_load - x)[:, 20:]) < 0.4 * np.linalg.norm((without - x)[:, 20:])


@pytest.mark.long
def test_the_draws_of_a_linear_model_are_distributed_as_the_filter_predicts(logged):
    _, noisy, inputs = logged
    model = qk.load(SAMPLE).model
    scaled = model.operators.system()
    is_linear = scaled.layout.degrees[0] < 2
    model.operators.assign(qk.DrivenSystem(scaled.coefficients * is_linear, scaled.layout))
    solution = qk.Solution(model)
    _, found = forecast_and_draws(model, noisy[:, :20], TIMES, inputs, count=2000)
    assert found["states"].shape == (2, 2000, 40, 2)
    for run, draws in enumerate(found["states"].numpy()[:, :, 20:]):
        blind = np.where(np.arange(40)[:, None] < 20, noisy[run], np.nan)
        own, states, acting = filtered(solution, blind, inputs[run])
        z, _, coloured = states.split(own.means)
        mean = (solution.decode(z, inputs=acting) + coloured)[20:]
        variances = own.innovation_covariances.diagonal(axis1=1, axis2=2)
        spread = (states.unit[:2] * np.sqrt(variances))[20:]
        np.testing.assert_allclose(draws.std(axis=0), spread, rtol=0.07)
        assert np.abs((draws.mean(axis=0) - mean) / spread).max() < 0.1


def test_a_seed_decides_the_draws(saved, logged):
    _, noisy, inputs = logged
    twice = noisy[[0, 0], :10]
    first, again, other = (saved.ensemble(twice, TIMES, inputs[:1], 3, seed) for seed in (7, 7, 8))
    np.testing.assert_array_equal(first, again)
    assert first.shape == (2, 3, 40, 2)
    assert np.all(first != other) and np.all(first[0] != first[1])
    with pytest.raises(tf.errors.InvalidArgumentError, match="count must be at least 1"):
        saved.ensemble(twice, TIMES, inputs, 0, 0)
    with pytest.raises(tf.errors.InvalidArgumentError, match="more samples than"):
        saved.ensemble(twice, TIMES[:2], inputs[:, :2], 1, 0)


@pytest.mark.long
def test_a_load_leaves_the_proven_set_but_not_a_guards():
    model = one_state("global", 1.0, 0.0, 100.0, 1e3)
    times = np.append(0.002 * np.arange(10), np.linspace(0.1, 5, 8))
    past = 50 * (1 - np.exp(-times[None, :10, None]))
    free, _ = forecast_and_draws(model, past, times)
    np.testing.assert_allclose(free["states"], qk.Solution(model).forecast(past, times), atol=1e-3)
    assert free["states"][0, -1, 0] > 40

    guarded = model.with_guard(GuardField(np.eye(1), np.zeros(1), [0.0], 1.0, 4.0, 9.0))
    with pytest.warns(UserWarning, match="met the guard"):
        expected = qk.Solution(guarded).forecast(past, times)
    found, draws = forecast_and_draws(guarded, past, times)
    np.testing.assert_allclose(found["states"], expected, atol=1e-3)
    assert found["guarded"].numpy().tolist() == [(times > 0.05).tolist()]
    assert np.all(draws["guarded"] == found["guarded"]) and np.max(draws["states"]) < 3.01


@pytest.mark.long
def test_a_load_keeps_a_positive_models_signs():
    model = one_state("positive", 1.0, 1.0, 3.0, 10.0)
    times = np.append(np.linspace(0, 0.5, 20), np.linspace(1, 30, 30))
    past = (1 - 3 / 0.9 * np.exp(-times / 10) + (4 + 3 / 0.9) * np.exp(-times))[None, :20, None]
    found, draws = forecast_and_draws(model, past, times)
    expected = qk.Solution(model).forecast(past, times)
    np.testing.assert_allclose(found["states"], expected, atol=0.01)
    assert np.min(found["states"]) == 0 and found["states"][0, -1, 0] > 0.5
    assert np.min(draws["states"]) > -0.005  # Only the sensor's noise goes below 0.


@pytest.mark.long
@pytest.mark.parametrize("substeps", [None, 8])
def test_a_load_acts_with_a_basis_and_parameters(substeps, tmp_path):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(5, 2))).Q
    model = qk.build_model(2, "global", basis=basis, parameters=[(1, 3)], scale=[2, 0.5], seed=0)
    load = SlowNoise(np.array([0.0, 1]), np.full(2, 5.0))
    prior = np.zeros(2), np.eye(2)
    noise = np.full(2, 0.02), np.zeros(2)
    model._set_observation(Observation(np.zeros((2, 0)), np.zeros(0), *prior, *noise, load=load))
    solution = qk.Solution(model)
    solution.export(tmp_path, substeps=substeps)
    saved = tf.saved_model.load(str(tmp_path))
    p = np.array([[1.5], [2.5]])
    x = solution.simulate(rng.normal(size=(2, 2)) @ basis.T, TIMES[:12], parameters=p)
    past = x + 0.3 * (TIMES[:12, None] - 5) * basis[:, 1]
    expected = solution.forecast(past, TIMES, parameters=p)
    np.testing.assert_allclose(saved.forecast(past, TIMES, p), expected, atol=1e-4)
    draws = saved.ensemble(past, TIMES, p, 400, 0)
    np.testing.assert_allclose(np.mean(draws, axis=1)[:, :16], expected[:, :16], atol=0.03)


def test_the_text_says_that_only_a_guard_covers_a_load(solution):
    note = "may then pass the proof's bounds"
    guard = GuardField(np.eye(3), np.zeros(3), np.zeros(3), 1.0, 4.0, 9.0)
    assert note in str(solution)
    assert note not in str(with_observation(solution, load=None))
    assert note not in str(qk.Solution(solution.model.with_guard(guard)))


@pytest.mark.long
def test_a_model_without_an_observation_draws_the_noise_of_its_past():
    model = qk.build_model(2, "global", seed=0)
    x = qk.Solution(model).simulate([1.0, -1], TIMES)
    past = x[None, :30] + 0.05 * np.random.default_rng(0).normal(size=(30, 2))
    found, draws = forecast_and_draws(model, past, TIMES)
    errors = (draws["states"][0] - found["states"])[:, 30:]
    assert 0.03 < np.std(errors) < 0.08 and abs(np.mean(errors)) < 0.02


def assert_has_the_parts(arrays):
    for name, part in PARTS.items():
        np.testing.assert_array_equal(arrays[name], part)


def test_version_5_opens_and_every_copy_keeps_the_parts(solution, tmp_path):
    data = qk.Trajectories(np.cos(TIMES[:, None] * [1, 2]), TIMES, inputs=np.sin(TIMES))
    copies = [solution, qk.guard(solution, data)]
    solution.save(tmp_path / "m.keras")
    solution.model.save_weights(tmp_path / "m.weights.h5")
    copies += [qk.load(tmp_path / name) for name in ("m.keras", "m.weights.h5")]
    for copy in copies:
        assert copy.model.get_config()["format_version"] == 5
        assert_has_the_parts(arrays_of(copy.model.observation))
        assert isinstance(copy.model.observation.load, SlowNoise)


@pytest.mark.parametrize("kept", [*PARTS, None])
def test_only_a_model_with_such_a_part_needs_the_new_versions(solution, kept):
    model = with_observation(solution, **{name: None for name in PARTS if name != kept}).model
    versions = model.get_config()["format_version"], model._snapshot().format_version
    assert versions == ((5, 4) if kept else (3, 2))


def test_guarding_a_positive_model_keeps_its_load():
    model = one_state("positive", 1.0, 1.0, 3.0, 10.0)
    with pytest.warns(UserWarning, match="below 0"):
        guarded = qk.guard(model, qk.Trajectories(1 + np.exp(5 - TIMES[:, None]), TIMES))
    np.testing.assert_array_equal(guarded.model.observation.load, [[3], [10]])


def test_version_4_of_onnx_still_runs_and_lists_the_parts(solution, logged, opened):
    run, metadata = opened(FORMATS / "export_version_4.onnx")
    assert metadata["quadkeras_format_version"] == 4
    assert_has_the_parts(metadata["observation"])
    u = logged[2][:1]
    z = solution.system.simulate(np.ones(3), TIMES, inputs=u[0], interpolation="hold")
    found = run("z", z0=np.ones((1, 3)), times=TIMES, acting_inputs=u)
    np.testing.assert_allclose(found[0], z, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"relative": [[-0.1, 0], [0, 0]]}, "shares of at least 0"),
        ({"coloured": [[-0.1, 0], [1, 1]]}, "coloured noise must have deviations of at least 0"),
        ({"load": [[1, 0, 0], [1, 0, 1]]}, "load must have .* times above 0"),
        ({"load": [[1, 0, 0], [np.inf, 1, 1]]}, "load must be finite"),
        ({"load": [[1, 0], [1, 1]]}, r"of shape \(2, 3\)"),
        ({"coloured": [[1, 0], [1]]}, "arrays of numbers"),
    ],
)
def test_bad_parts_are_refused_also_in_a_file(solution, change, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        with_observation(solution, **change)
    with zipfile.ZipFile(SAMPLE) as good, zipfile.ZipFile(tmp_path / "m.keras", "w") as bad:
        config = json.loads(good.read("config.json"))
        config["config"]["observation"] |= change
        for name in good.namelist():
            bad.writestr(name, json.dumps(config) if name == "config.json" else good.read(name))
    with pytest.raises(ValueError, match=message):
        qk.load(tmp_path / "m.keras")
