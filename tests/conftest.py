import os

# Two test processes share the cores, and the matrices are too small to gain from threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")

import numpy as np
import pytest
from hypothesis.internal.conjecture import providers
from scipy.integrate import solve_ivp

import quadkeras as qk

# Hypothesis also draws the literals of whichever modules have been imported so far, so even seeded
# examples would change with the order of the tests. It has no setting for that.
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(scope="session")
def runs_of():
    """Trajectories of `rhs(*state)`, integrated by SciPy alone."""

    def make(rhs, starts, times, noise=0.0, **options):
        rng, states = np.random.default_rng(0), []
        for start in starts:
            x = solve_ivp(
                lambda _, x: rhs(*x), times[[0, -1]], start, "DOP853", times, rtol=1e-11, atol=1e-12
            ).y.T
            states.append(x + noise * x.std(axis=0) * rng.normal(size=x.shape))
        return qk.Trajectories(states, times, **options)

    return make


@pytest.fixture(scope="session")
def damped(runs_of):
    """Five runs of a globally stable system of three states, and that system."""

    def rhs(x, y, z):
        return [-0.3 * x + y + y * z, -x - 0.2 * y - 2 * x * z, -0.5 * z + x * y]

    starts = np.random.default_rng(1).uniform(-1, 1, (5, 3))
    table = np.zeros((3, 10))
    table[0, [1, 2, 8]], table[1, [1, 2, 6]] = (-0.3, 1, 1), (-1, -0.2, -2)
    table[2, [3, 5]] = -0.5, 1
    data = runs_of(rhs, starts, np.linspace(0, 6, 150), names=["x", "y", "z"])
    return data, qk.QuadraticSystem.from_coefficients(table)
