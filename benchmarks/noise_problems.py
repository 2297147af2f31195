"""Generated plants under each kind of noise, with the truth about each.

A plant is `x' = A x + H(x ⊗ x) + G u`, with a lossless `H`. There are four families:

- `stable`: 1 to 6 states, driven by held random inputs;
- `oscillating`: 2 to 6 lightly damped states, driven likewise;
- `chaotic`: Lorenz's system at random parameters, or Lorenz-96 with 5 or 6 states;
- `loop`: 1 to 4 states with an unstable pole, held by a controller that sees the noisy sensors.

A plant may also have a fault that no quadratic model of its states can show.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import expm, solve_discrete_are

import quadkeras as qk

FAMILIES = ("stable", "oscillating", "chaotic", "loop")
NOISES = ("white", "relative", "coloured", "disturbances", "load")
FAULTS = ("nonlinear", "missing state", "dead time")
SUBSTEPS = 4


@dataclass(frozen=True)
class Plant:
    """The true system and its noise.

    Attributes:
        white: the deviation of each sensor's white noise.
        relative: the share of its reading that further white noise has.
        coloured: the deviation of its coloured noise, which keeps `memory` over one sample.
        disturbances: the variance that each state gains in unit time.
        load: likewise, for a load that walks at random.
        feedback: the controller's gain, if there is one.
        friction: the size of a dry friction in the first state's rate.
        delay: the samples by which the inputs act late.
    """

    A: np.ndarray
    H: np.ndarray
    B: np.ndarray
    G: np.ndarray
    dt: float
    start: np.ndarray
    white: np.ndarray | float = 0.0
    relative: float = 0.0
    coloured: np.ndarray | float = 0.0
    memory: float = 0.0
    disturbances: np.ndarray | float = 0.0
    load: np.ndarray | float = 0.0
    feedback: np.ndarray | None = None
    friction: float = 0.0
    friction_width: float = 1.0
    delay: int = 0

    def rates(self, x, u):
        """Return the time derivatives of a batch of states."""
        products = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
        quadratic = products @ self.H.reshape(len(self.A), -1).T
        rates = x @ self.A.T + quadratic + self.B + u @ self.G.T
        if self.friction:
            rates[:, 0] -= self.friction * np.tanh(x[:, 0] / self.friction_width)
        return rates

    def advance(self, x, u, load, rng):
        """Return a batch of states and loads, one sample later."""
        h = self.dt / SUBSTEPS
        for _ in range(SUBSTEPS):
            k1 = self.rates(x, u) + load
            k2 = self.rates(x + h / 2 * k1, u) + load
            k3 = self.rates(x + h / 2 * k2, u) + load
            k4 = self.rates(x + h * k3, u) + load
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
            x = x + np.sqrt(h * self.disturbances) * rng.standard_normal(x.shape)
            load = load + np.sqrt(h * self.load) * rng.standard_normal(x.shape)
        return x, load

    def record(self, references, rng):
        """Run the plant along its `references`, and return the states, readings and inputs."""
        n = len(self.A)
        x = self.start[None]
        load = np.zeros((1, n))
        colour = self.coloured * rng.standard_normal(n)
        states, readings, inputs = [], [], []
        for k, reference in enumerate(references):
            renewal = np.sqrt(1 - self.memory**2) * self.coloured * rng.standard_normal(n)
            colour = self.memory * colour + renewal
            deviation = np.hypot(self.white, self.relative * x[0])
            y = x[0] + colour + deviation * rng.standard_normal(n)
            states.append(x[0])
            readings.append(y)
            inputs.append(reference if self.feedback is None else reference - self.feedback @ y)
            x, load = self.advance(x, inputs[max(k - self.delay, 0)][None], load, rng)
        return np.array(states), np.array(readings), np.array(inputs)


@dataclass(frozen=True)
class Case:
    """A plant's record, of which the first `samples` are for training.

    Attributes:
        states: the true ones.
        readings: of the sensors, which with a missing state are fewer.
        horizon: the samples over which forecasts are scored.
    """

    family: str
    noise: str
    fault: str | None
    plant: Plant = field(repr=False)
    states: np.ndarray = field(repr=False)
    readings: np.ndarray = field(repr=False)
    inputs: np.ndarray = field(repr=False)
    samples: int
    horizon: int

    @property
    def training(self):
        """The data to fit."""
        return self.part(slice(self.samples))

    @property
    def later(self):
        """The data that follow those."""
        return self.part(slice(self.samples, None))

    def true_ensemble(self, first, past, rng, count=300):
        """Draw the `horizon` readings after a `past` that begins at `first`, with the true plant.

        This is an ensemble Kalman filter, which shares no code with the package.
        """
        plant = self.plant
        n = len(plant.A)
        r = self.readings.shape[1]
        x = self.states[first] + 0.1 * self.states.std(axis=0) * rng.standard_normal((count, n))
        load = np.sqrt(plant.load * plant.dt * first) * rng.standard_normal((count, n))
        colour = plant.coloured * rng.standard_normal((count, n))
        draws = []
        for k in range(first, first + past + self.horizon):
            renewal = np.sqrt(1 - plant.memory**2) * plant.coloured
            colour = plant.memory * colour + renewal * rng.standard_normal((count, n))
            noise = np.hypot(plant.white, plant.relative * x) * rng.standard_normal((count, n))
            y = (x + colour + noise)[:, :r]
            if k < first + past:
                members = np.hstack([x, load, colour])
                gain = np.linalg.lstsq(y - y.mean(axis=0), members - members.mean(axis=0))[0]
                x, load, colour = np.hsplit(members + (self.readings[k] - y) @ gain, 3)
            else:
                draws.append(y)
            x, load = plant.advance(x, self.inputs[k - plant.delay][None], load, rng)
        return np.stack(draws, axis=1)

    def part(self, rows):
        """Return some rows of the record."""
        if not self.inputs.size:
            return qk.Trajectories(self.readings[rows], self.plant.dt)
        inputs = self.inputs[rows]
        return qk.Trajectories(
            self.readings[rows], self.plant.dt, inputs=inputs, interpolation="hold"
        )


def make_case(family, noise, seed, fault=None, samples=1500, later=1500):
    """Draw a plant of a `family`, and record it under a kind of `noise`, or under None."""
    rng = np.random.default_rng([seed, FAMILIES.index(family), (*NOISES, None).index(noise)])
    while True:
        plant = _MAKERS[family](rng, 2 if fault == "missing state" else 1)
        references = _references(rng, samples + later, plant.G.shape[1])
        with np.errstate(all="ignore"):
            quiet, _, _ = plant.record(references[:600], rng)
            if not abs(quiet).max() < 1e3:
                continue
            plant = _with_fault(_with_noise(plant, noise, quiet, rng), fault, quiet, rng)
            states, readings, inputs = plant.record(references, rng)
        if abs(states).max() < 1e3:  # A loop may lose its plant.
            break
    if fault == "missing state":
        readings = readings[:, :-1]
    horizon = 20 if family in ("chaotic", "loop") else 60
    return Case(family, noise, fault, plant, states, readings, inputs, samples, horizon)


def _references(rng, count, inputs):
    """Return levels that are each held for 5 to 40 samples."""
    columns = [
        np.repeat(rng.uniform(-1, 1, count), rng.integers(5, 40, count))[:count]
        for _ in range(inputs)
    ]
    return np.reshape(columns, (inputs, count)).T


def _lossless(rng, n, size):
    H = rng.standard_normal((n, n, n))
    return size * (H - H.transpose(2, 1, 0)) / n


def _driven(rng, A, size):
    n = len(A)
    G = rng.standard_normal((n, 1 if n < 4 else 2))
    return Plant(A, _lossless(rng, n, size), np.zeros(n), G, 0.1, 0.3 * rng.standard_normal(n))


def _stable(rng, least):
    n = rng.integers(least, 7)
    J = rng.standard_normal((n, n))
    return _driven(rng, 0.7 * (J - J.T) - np.diag(rng.uniform(0.4, 1.5, n)), 0.4)


def _oscillating(rng, least):
    n = rng.integers(2, 7)
    J = np.diag(rng.uniform(1, 3, n - 1), 1)
    return _driven(rng, J - J.T - np.diag(rng.uniform(0.05, 0.3, n)), 0.15)


def _chaotic(rng, least):
    n = rng.choice([3, 3, 5, 6])
    H = np.zeros((n, n, n))
    if n == 3:
        sigma, rho, beta = rng.uniform([9, 26, 2.3], [12, 40, 3])
        A = np.array([[-sigma, sigma, 0], [rho, -1, 0], [0, 0, -beta]])
        H[1, 0, 2] = -1
        H[2, 0, 1] = 1
        start = np.array([-8.0, -6, rho]) + rng.standard_normal(3)
        return Plant(A, H, np.zeros(3), np.zeros((3, 0)), 0.02, start)
    for i in range(n):
        H[i, (i + 1) % n, i - 1] = 1
        H[i, i - 2, i - 1] = -1
    forcing = np.full(n, rng.uniform(9, 12))
    return Plant(-np.eye(n), H, forcing, np.zeros((n, 0)), 0.03, rng.normal(2, 4, n))


def _loop(rng, least):
    n = rng.integers(least, 5)
    A = rng.standard_normal((n, n))
    A += (rng.uniform(0.3, 1) - np.linalg.eigvals(A).real.max()) * np.eye(n)
    plant = _driven(rng, A, 0.03)
    k = plant.G.shape[1]
    step = expm(plant.dt * np.block([[A, plant.G], [np.zeros((k, n + k))]]))
    F, G = step[:n, :n], step[:n, n:]
    P = solve_discrete_are(F, G, np.eye(n), np.eye(k))
    feedback = np.linalg.solve(np.eye(k) + G.T @ P @ G, G.T @ P @ F)
    return replace(plant, feedback=feedback, start=plant.start / 3)


_MAKERS = dict(zip(FAMILIES, (_stable, _oscillating, _chaotic, _loop), strict=True))


def _with_noise(plant, noise, quiet, rng):
    """Add a kind of noise, in proportion to the motion of the plant's `quiet` run."""
    size = quiet.std(axis=0)
    speed = np.diff(quiet, axis=0).std(axis=0) / plant.dt
    level = np.exp(rng.uniform(np.log(0.01), np.log(0.1)))
    faint = level / 3 * size
    if noise == "white":
        return replace(plant, white=level * size)
    if noise == "relative":
        return replace(plant, white=faint / 3, relative=level)
    if noise == "coloured":
        return replace(plant, white=faint, coloured=level * size, memory=rng.uniform(0.7, 0.97))
    if noise == "disturbances":
        return replace(plant, white=faint, disturbances=(2 * level) ** 2 * size * speed)
    if noise == "load":  # It walks this far in a thousand samples.
        return replace(plant, white=faint, load=(3 * level * speed) ** 2 / (1000 * plant.dt))
    return plant


def _with_fault(plant, fault, quiet, rng):
    if fault == "nonlinear":
        speed = np.diff(quiet[:, 0]).std() / plant.dt
        width = 0.15 * quiet[:, 0].std()
        return replace(plant, friction=rng.uniform(0.2, 0.6) * speed, friction_width=width)
    if fault == "dead time":
        return replace(plant, delay=rng.integers(2, 6) if plant.feedback is None else 1)
    return plant
