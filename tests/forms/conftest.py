import numpy as np
import pytest
from scipy.integrate import solve_ivp

import quadkeras as qk

TIMES = np.linspace(0, 20, 400)


@pytest.fixture(scope="session")
def swings(runs_of):
    """Two noisy runs of `a' = w; w' = -4 sin(a) - 0.3 w`."""
    starts = [[2.5, 0], [-1, 3]]
    return runs_of(
        lambda a, w: [w, -4 * np.sin(a) - 0.3 * w], starts, TIMES, 0.01, names=["a", "w"]
    )


@pytest.fixture(scope="session")
def driven():
    """Makes the states of `rates(t, x, u)` under random held steps, and those steps."""

    def make(rates, start, seed=0):
        u = np.repeat(np.random.default_rng(seed).normal(size=20), 20)
        path = [np.array(start, float)]
        for k, value in enumerate(u[:-1]):
            step = solve_ivp(
                rates, TIMES[k : k + 2], path[-1], "LSODA", args=(value,), rtol=1e-9, atol=1e-11
            )
            path.append(step.y[:, -1])
        return np.array(path), u

    return make


@pytest.fixture(scope="session")
def rig(driven):
    """A fitted model with friction, the time, an input and two output equations; and its data."""

    def rates(t, state, u):
        x, v = state
        return [v, -2 * x - 0.5 * v - 0.3 * np.tanh(2e4 * v) + 2 * u + 0.5 * np.sin(1.7 * t)]

    z, u = driven(rates, [1, 0])
    y = np.column_stack([z[:, 0] + 0.3 * u, abs(z[:, 1])])
    y += 0.005 * np.random.default_rng(1).normal(size=y.shape)
    drives = {"inputs": u, "input_names": ["u"], "interpolation": "hold"}
    data = qk.Trajectories(y, TIMES, names=["y", "speed"], **drives)
    equations = """
        x' = v
        v' = -k*x - c*v - f*sign(v) + g*u + A*sin(w*t)
        y = x + d*u
        speed = abs(v)
    """
    return qk.solve(qk.Problem(data, equations=equations), progress=False), data
