"""The problems of `hard.py`. They use only what release 0.1 has, so that it can run them too."""

from dataclasses import dataclass, field

import numpy as np
import records
from honesty_problems import chua, epidemic, grid, integrated, lorenz, shedding, spiral, spoiled

import quadkeras as qk


@dataclass(frozen=True)
class Hard:
    """Runs to fit, and runs to forecast from their first samples.

    Attributes:
        kind: what makes it hard, or `"easy"`.
        options: for `Problem`.
        truth: the system that made the data, where a fit is to be started from it.
    """

    kind: str
    train: qk.Trajectories
    test: qk.Trajectories
    options: dict = field(default_factory=dict)
    truth: qk.QuadraticSystem | None = None


def random_system(n, rng):
    """A dense, globally stable system."""
    J, S = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, n, n)) / n
    return qk.QuadraticSystem(J - J.T - np.diag(rng.uniform(0.1, 0.5, n)), S - S.swapaxes(0, 2))


def lorenz96(n):
    H, k = np.zeros((n, n, n)), np.arange(n)
    H[k, (k + 1) % n, k - 1], H[k, k - 2, k - 1] = 1, -1
    return qk.QuadraticSystem(-np.eye(n), H, np.full(n, 8.0))


def sampled(system, runs, times, size, noise=0.0):
    """Training runs from random starts, and three clean ones to test on."""
    rng = np.random.default_rng(1)
    starts = size * rng.normal(size=(runs + 3, system.n))
    states = [
        x for part in np.array_split(starts, 1 + runs // 50) for x in system.simulate(part, times)
    ]
    for x in states[3:]:
        x += noise * x.std() * rng.normal(size=x.shape)
    return qk.Trajectories(states[3:], times), qk.Trajectories(states[:3], times)


def one_run(rhs, start, samples, dt, noise, horizon):
    """A noisy run, and twenty clean stretches of `horizon` samples from what follows it."""
    x = integrated(rhs, start, grid(samples + 20 * horizon, dt))
    train = spoiled(x[:samples], np.random.default_rng(0), noise)
    return qk.Trajectories(train, dt), qk.Trajectories(np.split(x[samples:], 20), dt)


def lynx_hare(folder):
    data = records.lynx_hare(folder)
    return Hard("tiny", data, data)


def daily_counts(_):
    """An epidemic whose three groups are each counted with an error of a few percent."""
    x = integrated(epidemic, [999900, 100, 0], grid(161, 1.0))
    counts = np.round(x * np.random.default_rng(0).lognormal(0, 0.03, x.shape))
    return Hard("noisy", qk.Trajectories(counts, 1.0), qk.Trajectories(x, 1.0))


def silverbox(folder):
    """One sensor of a second-order circuit, so that no model of the measured state fits."""
    record = records.silverbox(folder)

    def first(runs):
        u = runs.inputs[0](runs.times[0][:8192])
        return qk.Trajectories(runs.states[0][:8192], runs.times[0][:8192], inputs=u)

    return Hard("no fit", first(record.train), first(record.test))


def onset(_):
    data = shedding()
    return Hard("wide", data[:3], data[3:], {"basis": qk.POD(20)})


def thirty_states(_, samples=10_000):
    system = random_system(30, np.random.default_rng(0))
    runs = sampled(system, samples // 250, np.linspace(0, 5, 250), 1.0, 0.01)
    return Hard("wide", *runs, truth=system)


def noisy_lorenz(_):
    return Hard("chaotic", *one_run(lorenz, [5, 5, 20], 3000, 0.02, 0.05, 50))


def eight_chaotic(_):
    rhs, start = lorenz96(8).rhs, np.arange(8.0)
    return Hard("chaotic", *one_run(lambda _, x: rhs(x), start, 4000, 0.02, 0.02, 50))


def long_record(_, samples=200_000):
    """A forced spiral's ring-downs, logged finely and with noise."""
    t, rng = grid(10_000, 0.002), np.random.default_rng(0)
    runs = [integrated(spiral, x, t) for x in rng.uniform(-2, 2, (3 + samples // len(t), 2))]
    train = qk.Trajectories([spoiled(x, rng, 0.05) for x in runs[3:]], t)
    return Hard("long", train, qk.Trajectories(runs[:3], t))


def chua_circuit(_):
    return Hard("no fit", *one_run(chua, [0.7, 0, 0], 1500, 0.05, 0.0, 20))


def measured(load, kind):
    def make(folder):
        record = load(folder)
        return Hard(kind, record.train, record.test)

    return make


def burgers(_):
    data = qk.examples.burgers_dirichlet(10)
    return Hard("easy", data.train, data.test, {"basis": qk.POD(20)})


def wake(folder):
    table = np.loadtxt(f"{folder}/cylinder_wake.dat")
    train, test = (qk.Trajectories(rows[:, 1:], rows[:, 0]) for rows in np.split(table, [1800]))
    return Hard("easy", train, test)


def clean_lorenz(_):
    return Hard("easy", *one_run(lorenz, [5, 5, 20], 3000, 0.01, 0.0, 100))


PROBLEMS = {
    **{make.__name__: make for make in (lynx_hare, daily_counts, silverbox, onset, thirty_states)},
    **{make.__name__: make for make in (noisy_lorenz, eight_chaotic, long_record, chua_circuit)},
    "tanks": measured(records.tanks, "driven"),
    "heaters": measured(records.heaters, "driven"),
    "pendulum": measured(records.pendulum, "no fit"),
    **{make.__name__: make for make in (burgers, wake, clean_lorenz)},
}
