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


@pytest.fixture(scope="session")
def plant():
    """The true model of a plant with a hidden state, dead time and feedthrough, and two runs."""
    from quadkeras.models import QuadraticModel
    from quadkeras.systems.layout import Layout
    from quadkeras.systems.observation import Observation

    def rhs(_, z, u):
        return [-0.3 * z[0] + 2 * z[1] + 0.5 * z[1] ** 2, -(2 + 0.5 * z[1]) * z[0] - 0.3 * z[1] + u]

    t, rng, paths = np.arange(300) * 0.06, np.random.default_rng(0), []
    inputs = [np.repeat(rng.uniform(-1, 1, 20), 15) for _ in range(2)]
    late = np.array(inputs)[:, (np.arange(300) - 2).clip(0)]
    for u in late:
        paths.append([np.array([0.3, -0.8])])
        for value in u[:-1]:
            step = solve_ivp(rhs, (0, 0.06), paths[-1][-1], args=(value,), rtol=1e-10, atol=1e-12)
            paths[-1].append(step.y[:, -1])
    z, layout = np.array(paths), Layout(2, ((-1.0, 1.0),))
    prior = z.mean(axis=(0, 1)), np.cov(z.reshape(-1, 2).T), np.array([1e-4]), np.zeros(2)
    names = {"names": ["level", "h1"], "drive_names": ["valve"], "interpolation": "hold"}
    layer = qk.build_model(2, "none", inputs=1).operators
    table = [[0, -0.3, 2, 0, 0, 0.5, 0], [0, -2, -0.3, 0, -0.5, 0, 1]]
    layer.assign(qk.DrivenSystem(table, layout))
    seen = Observation(np.array([[0.5]]), np.array([0.12]), *prior)
    model = QuadraticModel(layer, observation=seen, **names)
    drives = {"inputs": inputs, "input_names": ["valve"], "interpolation": "hold"}
    x = z[..., :1] + 0.5 * late[..., None]
    return qk.Solution(model), qk.Trajectories(x, t, names=["level"], **drives)
