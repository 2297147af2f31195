"""A model is judged from estimated starts, and as far ahead as its record can be predicted."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

import quadkeras as qk
from quadkeras.algorithms import StartFrom
from quadkeras.api import solving
from quadkeras.fitting.chaos import chaos
from quadkeras.fitting.horizon import ErrorGrowth
from quadkeras.fitting.runs import Run
from quadkeras.fitting.statistics import statistics_of
from quadkeras.systems.driven import system_from
from quadkeras.systems.layout import Layout
from quadkeras.systems.observation import SlowNoise

SPRING = np.array([[0, 1], [-4, -0.3]])


def solve(data, algorithm=None, **options):
    return qk.solve(qk.Problem(data, **options), algorithm, progress=False)


def printed(solution):
    return " ".join(str(solution).split())


def blames(solution):
    return [warning for warning in solution.warnings if "miss" in warning or "poor" in warning]


def linear(A):
    return qk.QuadraticSystem(A, np.zeros((len(A), len(A) ** 2)))


def test_a_slow_sensor_that_starts_late_does_not_spoil_the_start():
    t = np.arange(400) * 0.05
    x = np.array([expm(SPRING * s) @ [0.2, 3] for s in t])
    y = x + 0.01 * x.std(axis=0) * np.random.default_rng(0).standard_normal(x.shape)
    y[np.arange(400) % 10 != 5, 1] = np.nan
    solution = solve(qk.Trajectories(y, t))
    assert np.linalg.norm(solution.simulate(x[0], t) - x) < 0.03 * np.linalg.norm(x)
    assert solution.misfit < 0.015
    assert not blames(solution)


@pytest.mark.parametrize(("runs", "samples"), [(1, 400), (40, 20)])
def test_the_true_model_misses_by_about_the_noise(runs, samples):
    rng = np.random.default_rng(0)
    t = np.arange(samples) * 0.1
    system = linear([[0, 1], [-1, -0.01]])
    x = system.simulate(rng.normal(size=(runs, 2)), t)
    y = x + 0.1 * x.std() * rng.normal(size=x.shape)
    solution = solve(qk.Trajectories(y, t), StartFrom(system), stability="none")
    of_truth = np.linalg.norm(y - x) / np.linalg.norm(y - y.mean(axis=1, keepdims=True))
    assert solution.misfit == pytest.approx(of_truth, rel=0.1)


@pytest.mark.long
def test_a_right_model_of_noisy_chaos_is_not_blamed():
    t = np.arange(4000) * 0.05
    x = qk.examples.lorenz().system.simulate([-8, 7, 27], t)
    solution = solve(qk.Trajectories(x + 2 * np.random.default_rng(0).normal(size=x.shape), t))
    spread = solution.simulate(x[0], t)[2000:].std(axis=0)
    assert spread == pytest.approx(x.std(axis=0), rel=0.15)
    assert not blames(solution)
    assert 0.1 < solution.summary()["chaos"]["horizon"] < 3


def test_an_unstable_plant_in_a_loop_is_judged_by_short_forecasts():
    rng = np.random.default_rng(0)
    step = expm(0.02 * np.array([[0, 1, 0], [9, -0.1, 1], [0, 0, 0]]))[:2]
    wanted = np.repeat(rng.uniform(-0.2, 0.2, 30), 60)
    noise = 0.002 * rng.standard_normal((1800, 2))
    x = np.zeros((1801, 2))
    u = np.zeros(1800)
    for k in range(1800):
        u[k] = 30 * wanted[k] - (x[k] + noise[k]) @ [30, 7]
        x[k + 1] = step @ [*x[k], u[k]]
    solution = solve(qk.Trajectories(x[:-1] + noise, 0.02, inputs=u, interpolation="hold"))

    assert not blames(solution)
    assert "since the plant is unstable" in printed(solution)
    summary = solution.summary()
    assert summary["chaos"] is None
    assert 0.5 < 2.95 * summary["prediction"]["horizon"] < 4


def test_a_model_that_is_unstable_on_its_own_is_not_excused():
    # The second state hardly moves, so its wrong pole does no harm to short forecasts.
    t = np.arange(2000) * 0.02
    u = np.sin(t) + np.sin(2.3 * t)
    layout = Layout(2, ((-2.0, 2.0),))

    def plant(pole, gain):
        table = np.zeros((2, layout.size))
        table[:, [1, 2, -1]] = [[-1, 0, 1], [gain, pole, 0]]
        return system_from(table, layout)

    x = plant(-20, 1).simulate([0, 0], t, inputs=u)
    solution = solve(qk.Trajectories(x, t, inputs=u), StartFrom(plant(1, 0.01)), stability="none")
    assert solution.summary()["prediction"] is None
    assert solution.misfit > 1


def test_a_chaotic_model_that_predicts_nothing_is_not_excused():
    lorenz = qk.examples.lorenz().system
    t = np.arange(1500) * 0.02
    data = qk.Trajectories(lorenz.simulate([-8, 7, 27], t), t)
    hasty = qk.QuadraticSystem.from_coefficients(1.5 * lorenz.coefficients)
    solution = solve(data, StartFrom(hasty), stability="none")
    assert solution.summary()["prediction"] is None
    assert solution.misfit > 1
    assert blames(solution)


@pytest.mark.parametrize("kind", ["white", "load", "undeclared"])
def test_a_disturbed_plant_has_the_misfits_of_a_predictor_and_of_a_simulation(kind, monkeypatch):
    rng = np.random.default_rng(0)
    h = 0.05
    step = expm(h * np.array([[0, 1, 0], [-4, -0.3, 1], [0, 0, 0]]))[:2]
    u = np.repeat(rng.normal(size=150), 20)
    push = rng.normal(size=3000) * np.sqrt(0.3 / h)
    if kind == "load":
        push = np.cumsum(rng.normal(size=3000)) * np.sqrt(0.3 * h)
    x = np.zeros((3000, 2))
    for k in range(2999):
        x[k + 1] = step @ [*x[k], u[k] + push[k]]
    table = np.array([[0, 0, 1, 0, 0, 0, 0], [0, -4, -0.3, 0, 0, 0, 1.0]])
    truth = system_from(table, Layout(2, ((-3.0, 3.0),)))
    assemble = solving.assemble

    def with_true_noise(problem, data, outcome):
        scale = data.scaling.scale
        time = data.scaling.time
        seen = replace(statistics_of(data.runs), noise=0.01 / scale)
        if kind == "load":
            load = SlowNoise(np.array([0, 5]) * time / scale, np.full(2, 170 / time))
            seen = replace(seen, load=load)
        else:
            seen = replace(seen, drift=np.array([0, 0.3]) * time / scale**2)
        declared = replace(outcome, observation=seen, is_disturbed=kind != "undeclared")
        return assemble(problem, data, declared)

    monkeypatch.setattr(solving, "assemble", with_true_noise)
    data = qk.Trajectories(x + 0.01 * rng.normal(size=x.shape), h, inputs=u, interpolation="hold")
    solution = solve(data, StartFrom(truth), stability="none")

    prediction = solution.summary()["prediction"]
    if kind == "undeclared":
        assert prediction is None
        assert solution.misfit > 0.4
        return
    assert prediction["reason"] == "disturbances"
    assert solution.misfit < 0.2
    assert prediction["free_misfit"] > 0.4
    assert f"whole runs misses by {prediction['free_misfit']:.3g}" in printed(solution)


def test_the_horizon_follows_from_the_growth_and_from_the_disturbances():
    t = np.arange(1025) * 0.01
    runs = [Run(np.zeros((1025, 1)), t, clock=t)]
    unstable = ErrorGrowth.of(linear([[2.0]]), runs, np.zeros(1), np.ones(1))
    horizon = unstable.horizon(np.array([[0.01**2]]), limit=0.2)
    assert horizon.steps == 128
    assert horizon.error == pytest.approx(0.01 * np.exp(2 * 1.28), rel=0.02)

    disturbed = ErrorGrowth.of(linear([[-1.0]]), runs, np.array([0.5]), np.ones(1))
    horizon = disturbed.horizon(np.zeros((1, 1)), limit=0.2)
    assert horizon.steps == 8
    assert horizon.error**2 == pytest.approx(0.25 * (1 - np.exp(-0.16)), rel=0.01)
    assert disturbed.horizon(np.zeros((1, 1)), limit=0.6) is None


@np.errstate(all="ignore")
def test_a_path_so_large_that_it_swallows_its_perturbation_is_no_chaos():
    t = np.arange(1000) * 0.1
    run = Run(np.random.default_rng(0).normal(size=(1000, 1)), t, clock=t)
    assert chaos(linear([[0.1]]), run, np.ones(1)) is None
