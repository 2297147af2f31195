"""The problems of `rules.py`: generated families, and the quicker ones of other benchmarks."""

from dataclasses import dataclass, field
from functools import partial

import hard_problems
import numpy as np
import records
from honesty_problems import ONSETS, grid, integrated, robertson, spoiled, van_der_pol
from noise_problems import FAMILIES, make_case
from plants import PLANTS

import quadkeras as qk

# A forecast that diverges, or errs by more, counts as this share of the motion.
WORST = 2.0


@dataclass(frozen=True)
class Trial:
    """Runs to fit, and runs to forecast.

    Attributes:
        options: for `Problem`.
        past: the samples that give a test run's start.
        each_state: whether each state's error counts against its own motion.
    """

    train: qk.Trajectories
    test: qk.Trajectories
    options: dict = field(default_factory=dict)
    past: int = 1
    each_state: bool = False

    def error(self, solution):
        """Return the error of the forecasts, as a share of the test runs' motion."""
        try:
            found = np.concatenate([self.forecast(solution, k) for k in range(len(self.test))])
        except qk.SimulationError:
            return WORST
        truth = np.concatenate(self.test.states)
        unit = truth.std(axis=0) if self.each_state else 1.0
        motion = np.linalg.norm((truth - truth.mean(axis=0)) / unit)
        return min(float(np.linalg.norm((found - truth) / unit) / motion), WORST)

    def forecast(self, solution, k):
        x = self.test.states[k]
        times = self.test.times[k]
        inputs = self.test.inputs and self.test.inputs[k]
        if self.past == 1:
            return solution.simulate(x[0], times, inputs=inputs, rtol=1e-7)
        return solution.forecast(x[: self.past], times, inputs=inputs)


def noisy_plant(family, noise, seed):
    """A plant of `noise_problems.py`. Stretches of its later, true states are forecast."""
    case = make_case(family, noise, seed, samples=600, later=360)
    rows = np.arange(600, 960).reshape(-1, case.horizon)[:6]
    drives = {"inputs": list(case.inputs[rows]), "interpolation": "hold"}
    drives = drives if case.inputs.size else {}
    return Trial(case.training, qk.Trajectories(list(case.states[rows]), case.plant.dt, **drives))


def random_runs(n, runs, samples, noise, zero=0.0):
    """Runs of a dense, globally stable system, whose states rest at `zero`."""
    system = hard_problems.random_system(n, np.random.default_rng([n, runs]))
    sets = hard_problems.sampled(system, runs, grid(samples, 0.1), 1.0, noise)
    return Trial(*(qk.Trajectories([x + zero for x in each.states], 0.1) for each in sets))


def from_starts(rhs, starts, times, noise, seen=lambda x: x, **more):
    """The last start gives the clean test run."""
    rng = np.random.default_rng(0)
    *train, test = [seen(integrated(rhs, start, times)) for start in starts]
    train = [spoiled(x, rng, noise) for x in train]
    return Trial(qk.Trajectories(train, times), qk.Trajectories(test, times), **more)


def onset(seed, rank, noise):
    """A wave that grows and saturates, with its harmonics. It is tested at another phase."""
    rng = np.random.default_rng(seed)
    growth, shear, steepness = rng.uniform([0.08, 0, 0.2], [0.15, 2, 0.5])
    size = 10 ** rng.uniform(-2.5, -1.7)
    s = np.linspace(0, 1, 48)

    def rhs(_, x):
        wave = (growth - x[2] + 1j * (1 + shear * x[2])) * (x[0] + 1j * x[1])
        return [wave.real, wave.imag, growth * (x[0] ** 2 + x[1] ** 2) - x[2]]

    def seen(x):
        wave = (x[:, :1] + 1j * x[:, 1:2]) * np.sin(np.pi * s) * np.exp(-6j * np.pi * s)
        return (wave / (1 - steepness * wave)).real + 4 * x[:, 2:] * s**2

    starts = [[size, 0, 0], [0, size, 0]]
    return from_starts(rhs, starts, grid(500, 0.2), noise, seen, options={"basis": qk.POD(rank)})


def fronts(feed, diffusion, rank):
    """Brusselator's reaction and diffusion on a line, tested from a start between two others."""

    def rhs(_, y):
        u, v = y.reshape(2, -1)
        reactions = [1 + u * u * v - (feed + 1) * u, feed * u - u * u * v]
        spreading = np.diff(np.pad([u - 1, v - feed], [(0, 0), (1, 1)]), 2)
        return np.ravel(reactions + diffusion * spreading)

    wave = np.sin(np.linspace(0, 2 * np.pi, 24))
    starts = [np.append(1 + height * wave, np.full(24, feed)) for height in (0.6, 1, 0.8)]
    return from_starts(rhs, starts, grid(150, 0.15), 0.0, options={"basis": qk.POD(rank)})


def kinetics(seed, noise):
    """A chain of reactions whose rates span four decades, on a logarithmic grid."""
    fast, medium, slow = 10 ** np.random.default_rng(seed).uniform([1.5, -0.5, -2.5], [2, 0.5, -2])

    def rhs(_, x):
        flows = [fast * x[0], medium * x[1] ** 2, slow * x[2]]
        return [-flows[0], flows[0] - flows[1], flows[1] - flows[2]]

    starts = [[1, 0, 0], [0.5, 0.3, 0.1], [0.8, 0.1, 0.05]]
    return from_starts(rhs, starts, np.append(0, np.logspace(-3, 2.7, 80)), noise, each_state=True)


def stiff(samples):
    times = np.append(0, np.logspace(-5, 4, samples))
    return from_starts(robertson, [[1, 0, 0]] * 2, times, 0.0, each_state=True)


def oscillator(seed, noise, zero):
    """A random cubic oscillator, or for odd seeds van der Pol's, which no quadratic model fits."""
    rng = np.random.default_rng(seed)
    spring, hardening, damping = rng.uniform([-1, 0.3, 0.05], [1, 1, 0.3])

    def duffing(_, x):
        return [x[1], -spring * x[0] - hardening * x[0] ** 3 - damping * x[1]]

    rhs = van_der_pol(2 * hardening) if seed % 2 else duffing
    start = rng.uniform(-1.5, 1.5, 2)
    return from_starts(rhs, [start, 1.02 * start], grid(500, 0.06), noise, lambda x: x + zero)


def brusselator(feed):
    """A cubic cycle that no quadratic model follows."""

    def rhs(_, x):
        return [1 + x[0] ** 2 * x[1] - (feed + 1) * x[0], feed * x[0] - x[0] ** 2 * x[1]]

    return from_starts(rhs, [[1, 1], [1.02, 1.02]], grid(600, 0.05), 0.0)


def predation(seed, runs, samples, noise):
    """Predator and prey, from many starts or from few."""
    rng = np.random.default_rng(seed)
    a, b, c, d = rng.uniform([0.8, 0.3, 0.08, 0.3], [1.3, 0.5, 0.15, 0.5])

    def rhs(_, x):
        return [x[0] * (a - b * x[1]), x[1] * (c * x[0] - d)]

    return from_starts(rhs, rng.uniform(1.5, 6, (runs + 1, 2)), grid(samples, 0.2), noise)


def mixtures(seed):
    """Clean runs, through sensors that all read nearly the same mixture of the states."""
    rng = np.random.default_rng(seed)
    system = hard_problems.random_system(4, rng)
    mixing = 1 + 0.03 * rng.normal(size=(4, 4))
    starts = rng.normal(size=(6, 4))
    return from_starts(lambda _, x: system.rhs(x), starts, grid(80, 0.1), 0.0, lambda x: x @ mixing)


def hard(name, folder=None):
    problem = hard_problems.PROBLEMS[name](folder)
    return Trial(problem.train, problem.test, problem.options)


def example(make, rank):
    experiment = make()
    return Trial(experiment.train, experiment.test, {"basis": qk.POD(rank)})


def replayed(make, rank):
    """A flow of `honesty.py`, which is to be followed from its first sample."""
    data = make()
    return Trial(data, data, {"basis": qk.POD(rank)})


def partly_measured(make):
    record = make()
    return Trial(record.train, record.test, {"hidden": "auto"}, record.past)


def wake(folder, split):
    """The cylinder wake's modes up to a row. The rest is forecast."""
    table = np.loadtxt(f"{folder}/cylinder_wake.dat")
    return Trial(*(qk.Trajectories(rows[:, 1:], rows[:, 0]) for rows in np.split(table, [split])))


def problems(folder=None):
    """Return the function that makes each problem, by name. Measured ones need a data `folder`."""
    noises = (None, "white", "coloured", "disturbances")
    sizes = [(2, 1, 300), (3, 4, 100), (5, 6, 80), (8, 10, 60), (3, 60, 5), (2, 40, 8)]
    families = {
        noisy_plant: [(family, noise, 0) for family in FAMILIES for noise in noises],
        random_runs: [(*size, noise) for size in sizes for noise in (0.0, 0.05)]
        + [(3, 4, 100, 0.02, 3.0), (4, 1, 200, 0.02, 20.0), (15, 20, 60, 0.0), (16, 20, 60, 0.01)]
        + [(11, 15, 60, 0.0), (12, 15, 60, 0.01), (46, 60, 40, 0.0), (45, 150, 40, 0.0)],
        onset: [(0, 3, 0), (1, 3, 0.01), (2, 5, 0), (3, 5, 0.01), (4, 7, 0), (5, 9, 0), (6, 16, 0)],
        fronts: [(2.6, 6, 4), (3, 12, 6), (3, 6, 8), (2.6, 12, 16)],
        kinetics: [(0, 0.0), (1, 0.0), (2, 0.01), (3, 0.01)],
        stiff: [(150,)],
        oscillator: [(seed, 0.03 * (seed % 4 > 1), 273.0 * (seed % 3 > 0)) for seed in range(8)],
        predation: [(0, 60, 5, 0.05), (1, 40, 6, 0.05), (2, 3, 100, 0.0), (3, 2, 60, 0.1)],
        brusselator: [(2.5,), (3,), (4,)],
        mixtures: [(0,), (1,), (2,)],
        hard: [
            (name,)
            for name in (
                "daily_counts",
                "noisy_lorenz",
                "chua_circuit",
                "clean_lorenz",
                "onset",
                "eight_chaotic",
            )
        ],
    }
    found = {
        f"{make.__name__} {' '.join(map(str, arguments))}": partial(make, *arguments)
        for make, members in families.items()
        for arguments in members
    }
    burgers = partial(qk.examples.burgers_dirichlet, 10)
    found |= {f"burgers {rank}": partial(example, burgers, rank) for rank in (4, 12, 20, 46)}
    neumann = qk.examples.burgers_neumann
    found |= {f"neumann {rank}": partial(example, neumann, rank) for rank in (15, 20)}
    found["chafee_infante 3"] = partial(example, qk.examples.chafee_infante, 3)
    for name, make in ONSETS.items():
        found |= {f"{name} {rank}": partial(replayed, make, rank) for rank in (3, 5, 8, 20)}
    for name in ("linear", "hammerstein", "friction", "drift", "furnace"):
        found[f"hidden {name}"] = partial(partly_measured, PLANTS[name])
    if folder:
        found |= {name: partial(hard, name, folder) for name in ("lynx_hare", "tanks", "heaters")}
        measured_wake = partial(records.wake, folder)
        found |= {
            f"whole wake {rank}": partial(replayed, measured_wake, rank) for rank in (3, 5, 8)
        }
        found |= {f"wake {split}": partial(wake, folder, split) for split in (1600, 1800)}
        for name in ("tanks", "heaters"):
            load = partial(records.RECORDS[name], folder)
            found[f"hidden {name}"] = partial(partly_measured, load)
    return found
