import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.algorithms import Adam, ConvexStart, MultipleShooting, multiple_shooting
from quadkeras.algorithms.estimator import kernels
from quadkeras.api import preparing
from quadkeras.api.preparing import prepare
from quadkeras.fitting import free_runs, settings
from quadkeras.fitting.regression import Regression
from quadkeras.fitting.runs import Run
from quadkeras.fitting.thinning import groups, thinned


@pytest.fixture
def few(monkeypatch):
    monkeypatch.setattr(preparing, "MOST_SAMPLES", 4000)


def long_runs(system, samples, span=6.0, noise=0.0, runs=5):
    rng, times = np.random.default_rng(0), np.linspace(0, span, samples)
    x = system.simulate(rng.uniform(-1, 1, (runs, system.n)), times)
    return qk.Trajectories(list(x + noise * rng.normal(size=x.shape)), times)


@pytest.mark.parametrize("noise, limit", [(0, 1e-5), (0.003, 0.02)])
def test_long_data_give_the_true_system(damped, few, noise, limit):
    system = damped[1]
    data = long_runs(system, 6000, noise=noise)
    solution = qk.solve(qk.Problem(data, stability="global"), progress=False)
    assert abs(solution.system.coefficients - system.coefficients).max() < limit
    assert solution.model.metadata["data"]["samples"] == 30_000
    for shown in solution.model.metadata["forecasts"]:
        assert np.allclose(shown["states"], shown["forecast"], atol=0.03)
    example = solution.model.metadata["example"]
    assert np.allclose(example["start"], example["states"][0], atol=0.02)


def test_the_last_regression_reads_every_sample_once(damped, few):
    data = prepare(qk.Problem(long_runs(damped[1], 3001)), prunes=False)
    assert sum(map(len, data.runs)) < 5000
    streamed, whole = data.regression(), Regression.of(map(data.scaling.apply, data.whole))
    assert streamed.count == whole.count == 5 * 2999
    assert np.allclose(streamed.gram, whole.gram, rtol=1e-10, atol=1e-14)
    assert np.allclose(streamed.moments, whole.moments, rtol=1e-10, atol=1e-14)


def test_adam_keeps_every_sample(damped, few, capsys):
    problem = qk.Problem(long_runs(damped[1], 1000), stability="none")
    qk.solve(problem, ConvexStart())
    assert "samples from all over" in capsys.readouterr().err
    qk.solve(problem, Adam(1))
    assert "samples from all over" not in capsys.readouterr().err


def test_working_memory_hardly_grows(damped, few):
    def peak(samples):
        problem = qk.Problem(long_runs(damped[1], samples), stability="global")
        tracemalloc.start()
        qk.solve(problem, ConvexStart(1e-10), progress=False)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    peak(1000)  # fills the caches
    more_data = 5 * 90_000 * 3 * 8
    assert peak(100_000) - peak(10_000) < more_data / 2


def test_coverage_counts_samples_that_training_skipped(runs_of, few):
    # x' = −x + x² has the basin x < 1. Only one short run starts beyond it.
    times = np.linspace(0, 8, 2000)
    calm = runs_of(lambda x: [x**2 - x], np.linspace(-0.5, 0.5, 20)[:, None], times)
    wild = runs_of(lambda x: [x**2 - x], [[1.1]], times[:3])
    data = qk.Trajectories([*calm.states, *wild.states], [*calm.times, *wild.times])
    problem = qk.Problem(data, stability="local")
    assert max(run.index for run in prepare(problem, prunes=False).runs) < 20
    solution = qk.solve(problem, ConvexStart(), progress=False)
    assert solution.summary()["basin_coverage"] == 40_000 / 40_003


def test_stretches_find_a_rare_event_and_avoid_a_dead_sensor():
    x = np.zeros((100_000, 2))
    x[61_234:61_300] = 1.0
    x[:30_000, 1] = np.nan
    parts = thinned([Run(x, np.arange(len(x), dtype=float))], 4000)
    assert sum(map(len, parts)) <= 4800
    assert max(part.x.max() for part in parts) == 1
    assert min(part.t[0] for part in parts) >= 30_000


@pytest.mark.parametrize("length", [2, 3, 10, 11, 12, 13, 22, 23])
def test_groups_hold_each_three_in_a_row_once(length):
    run = Run(np.zeros((length, 1)), np.arange(length))
    pieces = [piece for group in groups([run], 10) for piece in group]
    assert [t for piece in pieces for t in piece.t[1:-1]] == list(range(1, length - 1))
    assert pieces[-1].t[-1] == length - 1


def wide_system(n=15):
    rng = np.random.default_rng(0)
    J, S = rng.normal(size=(n, n)) / 4, rng.normal(size=(n, n, n)) / n
    return qk.QuadraticSystem(J - J.T - 0.3 * np.eye(n), S - S.swapaxes(0, 2))


def test_a_brief_wide_fit_needs_no_compiled_loop(monkeypatch):
    monkeypatch.delattr(free_runs, "_explicit")
    monkeypatch.delattr(kernels, "_paths")
    data = qk.examples.burgers_dirichlet(10)
    solution = qk.solve(qk.Problem(data.train, basis=qk.POD(16)), progress=False)
    assert solution.error(data.test) < 0.03


@pytest.mark.long
def test_shooting_on_a_few_samples_does_not_undo_a_regression_on_all(monkeypatch):
    rules = replace(multiple_shooting._RULES, wide_samples=3200)
    monkeypatch.setattr(multiple_shooting, "_RULES", rules)
    monkeypatch.setattr(settings, "MAX_COEFFICIENTS", 0)
    data = long_runs(system := wide_system(6), 200, 3.0, noise=0.001, runs=250)

    def wrong(algorithm):
        solution = qk.solve(qk.Problem(data, stability="global"), algorithm, progress=False)
        return np.linalg.norm(solution.system.coefficients - system.coefficients)

    assert wrong(ConvexStart() >> MultipleShooting()) <= 1.05 * wrong(ConvexStart())


def test_the_search_for_large_systems_finds_the_same_class(monkeypatch):
    system = wide_system()
    monkeypatch.setattr(settings, "MANY_TERMS", 100)
    solution = qk.solve(qk.Problem(long_runs(system, 100, 2.0, runs=60)), progress=False)
    assert solution.certificate.kind == "global"
    assert list(solution.summary()["class_errors"]) == ["global"]
    assert abs(solution.system.coefficients - system.coefficients).max() < 1e-3
