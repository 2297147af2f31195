"""The compiled filter behind the likelihood is the filter that `forecast` uses."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from quadkeras.fitting.likelihood.loops import CONTINUAL, HELD, KICKS
from quadkeras.fitting.likelihood.passes import FilterPass
from quadkeras.fitting.likelihood.samples import Samples
from quadkeras.fitting.runs import Run
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.filtering import discretised, kalman_filter
from quadkeras.systems.observation import Observation, RelativeNoise, SlowNoise

STEP = 0.02
TIMES = STEP * np.arange(200)


def random_model(seed, kind):
    """A stable system of three states, of which two are measured, with gaps."""
    rng = np.random.default_rng(seed)
    mixing = rng.normal(size=(3, 3))
    system = QuadraticSystem(mixing - mixing.T - np.eye(3), 0.1 * rng.normal(size=(3, 9)))
    parts = {
        "white": {},
        "disturbances": {"drift": np.array([0.1, 0.0, 0.2])},
        "relative": {"relative": RelativeNoise(np.array([0.1, 0.0]), np.array([-1.0, 0.0]))},
        "coloured": {"coloured": SlowNoise(np.array([0.0, 0.1]), np.full(2, 0.5))},
        "load": {"load": SlowNoise(np.array([0.5, 0.0, 0.3]), np.full(3, 20.0))},
    }
    white = Observation(
        np.zeros((2, 0)), np.zeros(0), np.zeros(3), np.eye(3), np.full(2, 0.05), np.zeros(3)
    )
    y = system.simulate(rng.normal(size=3), TIMES)[:, :2] + 0.05 * rng.normal(size=(200, 2))
    gaps = np.flatnonzero(rng.random(200) < 0.4)
    y[gaps, rng.integers(2, size=len(gaps))] = np.nan
    return system, replace(white, **parts[kind]), y


def filter_pass(system, observation, y):
    return FilterPass.of(system, observation, Samples.of([Run(y, TIMES)], np.inf), timing=KICKS)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["white", "disturbances", "relative", "coloured", "load"])
def test_both_filters_have_the_same_estimates_and_likelihood(kind, seed):
    system, observation, y = random_model(seed, kind)
    compiled = filter_pass(system, observation, y)
    filtered = kalman_filter(discretised(system, observation, y, TIMES)[0])

    deviance = 0.0
    for errors, S in zip(filtered.innovations, filtered.innovation_covariances, strict=True):
        seen = np.isfinite(errors)
        S = S[np.ix_(seen, seen)]
        deviance += errors[seen] @ np.linalg.solve(S, errors[seen]) + np.linalg.slogdet(S)[1]
    assert compiled.deviance == pytest.approx(deviance, abs=0.5)
    np.testing.assert_allclose(compiled.innovations.means[:, :3], filtered.means[:, :3], atol=5e-3)


@pytest.mark.parametrize("kind", ["white", "disturbances", "coloured", "load"])
def test_the_sensitivities_are_those_of_the_predictions(kind):
    system, observation, _ = random_model(0, kind)
    # Without errors, a change of the filter's gains has no effect.
    start = np.array([1.0, -0.5, 0.5])
    observation = replace(observation, mean=start)
    y = system.simulate(start, TIMES)[:, :2]
    here = filter_pass(system, observation, y)
    direction = np.random.default_rng(1).normal(size=system.coefficients.shape)
    moved = QuadraticSystem.from_coefficients(system.coefficients + 1e-6 * direction)
    change = (here.errors - filter_pass(moved, observation, y).errors) / here.deviations / 1e-6
    expected = here.sensitivities(np.ones(direction.shape, bool)) @ direction.ravel()
    assert np.linalg.norm(change - expected) < 0.02 * np.linalg.norm(change)


@pytest.mark.parametrize("timing", [CONTINUAL, HELD, KICKS])
def test_disturbances_gain_the_covariance_of_their_timing(timing):
    A = np.array([[0.0, 1], [-4, -0.3]])
    D = np.diag([0.0, 2.0])
    h = 0.2
    flows = np.array([expm(A * s) for s in (np.arange(200) + 0.5) * h / 200])
    mean_flow = flows.mean(axis=0)
    expected = {
        CONTINUAL: h * np.mean(flows @ D @ flows.mT, axis=0),
        HELD: h * mean_flow @ D @ mean_flow.T,
        KICKS: h * D,
    }
    # The start is known, and the sensors say nothing.
    prior = np.zeros(2), 1e-14 * np.eye(2)
    deaf = Observation(np.zeros((2, 0)), np.zeros(0), *prior, np.full(2, 1e6), D.diagonal())
    samples = Samples.of([Run(np.zeros((2, 2)), np.array([0, h]))], h / 3)
    found = FilterPass.of(QuadraticSystem(A, np.zeros((2, 4))), deaf, samples, timing=timing)
    np.testing.assert_allclose(found.innovations.covariances[-1], expected[timing], atol=1e-4)
