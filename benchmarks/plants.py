"""Simulated plants as noisy records, so that defaults are not tuned to the public ones alone."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from records import Record, rmse
from scipy.integrate import solve_ivp

import quadkeras as qk


def steps(rng, samples, low, high, dwell, channels=1):
    """Inputs that keep each random level for about `dwell` samples."""
    lengths = rng.integers(dwell // 2, 3 * dwell // 2 + 1, (channels, samples))
    levels = rng.uniform(low, high, (channels, samples))
    return np.stack([np.repeat(a, n)[:samples] for a, n in zip(levels, lengths, strict=True)], 1)


def respond(rhs, x0, u, dt):
    """The states of `x' = rhs(x, u)` under held inputs. Integration restarts at every jump."""
    x = np.empty((len(u), len(x0)))
    x[0] = x0
    edges = np.unique([0, *np.flatnonzero(np.diff(u, axis=0).any(axis=1)) + 1, len(u) - 1])
    for a, b in pairwise(edges):
        t = dt * np.arange(b - a + 1)
        x[a : b + 1] = solve_ivp(
            lambda _, x, u: rhs(x, u),
            (0, t[-1]),
            x[a],
            "LSODA",
            t,
            args=(u[a],),
            rtol=1e-9,
            atol=1e-11,
        ).y.T
    return x


def _record(run, dt, *, order, past=30, noise=0.02, train=1):
    """`train` runs and two tests from `run(rng)`, which gives the clean outputs and the inputs."""
    rng = np.random.default_rng(0)
    clean, inputs = zip(*(run(rng) for _ in range(train + 2)), strict=True)
    deviation = noise * np.concatenate(clean[:train]).std(axis=0)
    noisy = [y + deviation * rng.normal(size=y.shape) for y in clean]
    drive = {} if inputs[0] is None else {"inputs": list(inputs), "interpolation": "hold"}
    data = qk.Trajectories(noisy, dt, **drive)
    record = Record(data[:train], data[train:], past, rmse, order)
    return replace(record, floor=tuple(record.scores(clean[train:])))


def linear():
    """A resonance behind a lag."""

    def rhs(x, u):
        return [x[1], -4 * x[0] - 0.6 * x[1] + 4 * x[2], (u[0] - x[2]) / 1.5]

    def run(rng):
        u = steps(rng, 1000, -1, 1, 20)
        return respond(rhs, [0, 0, 0], u, 0.1)[:, :1], u

    return _record(run, 0.1, order=3)


def hammerstein():
    """A valve that saturates, before a linear resonance."""

    def rhs(x, u):
        return [x[1], -x[0] - 0.8 * x[1] + np.tanh(1.5 * u[0])]

    def run(rng):
        u = steps(rng, 2000, -0.5, 1.5, 20)
        return respond(rhs, [0, 0], u, 0.2)[:, :1], u

    return _record(run, 0.2, order=3)


def friction():
    """A mass on a spring with dry friction, its position measured."""

    def rhs(x, u):
        return [x[1], -x[0] - 0.2 * x[1] - 0.15 * np.tanh(10 * x[1]) + u[0]]

    def run(rng):
        u = steps(rng, 2000, -1, 1, 30)
        return respond(rhs, [0, 0], u, 0.2)[:, :1], u

    return _record(run, 0.2, order=4)


def drift():
    """Two lags, read by a sensor whose zero creeps from a different value in each run."""

    def rhs(x, u):
        return [(x[1] - x[0]) / 8, (u[0] - x[1]) / 3, 2e-4]

    def run(rng):
        u = steps(rng, 1200, 0, 2, 30)
        x = respond(rhs, [1, 1, rng.uniform(-0.1, 0.1)], u, 1.0)
        return x[:, :1] + x[:, 2:], u

    return _record(run, 1.0, order=3, past=50)


def dead_time():
    """Two lags behind a pipe that delays the input by twelve samples."""

    def rhs(x, u):
        return [(x[1] - x[0]) / 6, (1.5 * u[0] - x[1]) / 2]

    def run(rng):
        u = steps(rng, 1012, 0, 1, 25)
        return respond(rhs, [0.75, 0.75], u[:-12], 1.0)[:, :1], u[12:]

    return _record(run, 1.0, order=2)


def four_tanks():
    """Two pumps feed four tanks crosswise, and the two lower levels are measured."""

    def rhs(h, u):
        out = 0.06 * np.sqrt(np.maximum(h, 0))
        feed = 0.06 * np.array([0.7 * u[0], 0.6 * u[1], 0.4 * u[1], 0.3 * u[0]])
        return feed - out + [out[2], out[3], 0, 0]

    def run(rng):
        u = steps(rng, 1500, 0.5, 2, 40, channels=2)
        return respond(rhs, [1.8, 1.3, 0.25, 0.15], u, 2.0)[:, :2], u

    return _record(run, 2.0, order=4)


def furnace():
    """A short record of a radiating furnace, in kelvin, read through a slow thermocouple."""

    def rhs(x, u):
        loss = 4 * (x[0] / 900) ** 4 + (x[0] - 300) / 300
        return [6 * u[0] - loss, (x[0] - x[1]) / 25]

    def run(rng):
        u = steps(rng, 302, 0.6, 1.4, 12)
        return respond(rhs, [900, 900], u[:-2], 9.0)[:, 1:], u[2:]

    return _record(run, 9.0, order=2, past=15, noise=0.03)


def oscillator():
    """Free decays of a hardening spring, with only the position measured."""

    def rhs(x, _):
        return [x[1], -x[0] - 0.5 * x[0] ** 3 - 0.1 * x[1]]

    def run(rng):
        angle = rng.uniform(0, 2 * np.pi)
        start = rng.uniform(1, 1.6) * np.array([np.cos(angle), np.sin(angle)])
        return respond(rhs, start, np.zeros((400, 1)), 0.1)[:, :1], None

    return _record(run, 0.1, order=3, past=40, train=4)


PLANTS = {
    make.__name__: make
    for make in (linear, hammerstein, friction, drift, dead_time, four_tanks, furnace, oscillator)
}
