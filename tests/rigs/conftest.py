import functools

import numpy as np
import pytest
from scipy import signal

import quadkeras as qk

PLANTS = {
    "linear": lambda respond, u: respond(u),
    "valve": lambda respond, u: respond(np.clip(u, -0.3, 0.5)),
    "sensor": lambda respond, u: 300 + np.clip(respond(u), -0.3, 0.4),
    "signless": lambda respond, u: abs(respond(u)),
}


def record_of(name, seed=0, samples=400, size=1.0):
    """A resonance under random steps, with 2% of noise."""
    rng = np.random.default_rng(seed)
    u = size * np.repeat(rng.uniform(-1, 1, samples // 10), 10)
    numerator, denominator, _ = signal.cont2discrete(([0.09], [1, 0.3, 0.09]), 1.0)
    y = PLANTS[name](functools.partial(signal.lfilter, numerator[0], denominator), u)
    y = y + 0.02 * y.std() * rng.normal(size=samples)
    names = {"names": ["y"], "input_names": ["u"]}
    return qk.Trajectories(y, 0.5, inputs=u, interpolation="hold", **names)


@pytest.fixture(scope="session")
def record():
    return record_of


@pytest.fixture(scope="session")
def solved():
    """The automatic solution of a plant's record, which is found once."""
    return functools.cache(lambda name: qk.solve(qk.Problem.auto(record_of(name)), progress=False))


@pytest.fixture(scope="session")
def misfit():
    """That of a forecast of `data` from sample `begin` on, after a `past` of so many samples."""

    def measure(solution, data, past=20, begin=20):
        y, times = data.states[0][begin - past :], data.times[0][begin - past :]
        forecast = solution.forecast(y[:past], times, inputs=data.inputs[0])
        return np.sqrt(np.mean((forecast - y)[past:] ** 2)) / y.std()

    return measure
