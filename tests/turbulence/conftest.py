import functools

import numpy as np
import pytest
from scipy.linalg import expm

import quadkeras as qk


@pytest.fixture(scope="session")
def flame():
    """Kuramoto–Sivashinsky's data, with a shorter training run."""
    data = qk.examples.kuramoto_sivashinsky()
    return qk.examples.Experiment(qk.Trajectories(data.train.states[0][:4000], 0.25), data.test)


@pytest.fixture(scope="session")
def solved(flame):
    @functools.cache
    def solve(rank, stability):
        problem = qk.Problem(flame.train, basis=qk.POD(rank), stability=stability)
        return qk.solve(problem, progress=False)

    return solve


@pytest.fixture(scope="session")
def indices():
    """Eight damped states in different units, under correlated random forcing, and their step."""
    rng = np.random.default_rng(0)
    turning = 0.08 * rng.normal(size=(8, 8))
    step = expm(turning - turning.T - np.diag(rng.uniform(0.05, 0.3, 8)))
    mixing = np.eye(8) + 0.3 * rng.normal(size=(8, 8))
    states = [np.zeros(8)]
    for _ in range(1100):
        states.append(step @ states[-1] + mixing @ rng.normal(size=8))
    units = np.logspace(-2, 2, 8)
    return 5 + units * np.array(states[100:]), units[:, None] * step / units
