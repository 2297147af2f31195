"""Families of generated rigs. A seed draws the plant, its inputs, its noise and its length."""

import numpy as np
from plants import steps
from records import Record, misfit
from scipy import signal

import quadkeras as qk

_SUBSTEPS = 8


def _dynamics(rng, inputs=1, outputs=1):
    """A stable linear plant at unit steps: a lag, and perhaps a resonance or a second lag."""
    poles = [-1 / rng.uniform(3, 25)]
    if rng.random() < 0.5:
        rate, damping = rng.uniform(0.1, 0.6), rng.uniform(0.1, 0.6)
        poles += list(np.roots([1, 2 * damping * rate, rate**2]))
    else:
        poles.append(-1 / rng.uniform(1.5, 8))
    denominator = np.poly(poles).real
    plant = signal.cont2discrete(([denominator[-1]], denominator), 1.0)
    lag = signal.cont2discrete(([1.0], [rng.uniform(4, 20), 1]), 1.0)
    main, side = rng.normal(size=(2, inputs, outputs))
    if inputs == outputs == 1:
        main, side = np.ones((1, 1)), np.zeros((1, 1))
    return lambda u: (
        signal.lfilter(plant[0][0], plant[1], u, axis=0) @ main
        + signal.lfilter(lag[0][0], lag[1], u, axis=0) @ side
    )


def _curve(rng):
    """Saturation, a dead zone or a bend."""
    size = rng.uniform(0.25, 0.6)
    return [
        lambda v: np.clip(v, -size, 1.3 * size),
        lambda v: v - np.clip(v, -size / 2, size / 2),
        lambda v: np.exp(2 * size * v),
        lambda v: np.tanh(v / size),
    ][rng.integers(4)]


def _integrated(rates, n):
    """The first state of `x' = rates(x, u)`, by semi-implicit steps."""

    def respond(u):
        x = [0.0] * n
        y = np.empty((len(u), 1))
        for k, force in enumerate(u[:, 0].tolist()):
            y[k] = x[0]
            for _ in range(_SUBSTEPS):
                for i in reversed(range(n)):
                    x[i] += rates[i](x, force) / _SUBSTEPS
        return y

    return respond


def linear(rng):
    return _dynamics(rng)


def several(rng):
    dynamics, curve = _dynamics(rng, 2, 3), _curve(rng)
    return lambda u: dynamics(np.column_stack([curve(u[:, 0]), u[:, 1]]))


def hammerstein(rng):
    dynamics, curve = _dynamics(rng), _curve(rng)
    return lambda u: dynamics(curve(u))


def wiener(rng):
    dynamics, curve = _dynamics(rng), _curve(rng)
    return lambda u: curve(dynamics(u))


def signless(rng):
    dynamics, offset = _dynamics(rng), rng.uniform(-0.2, 0.2)
    return lambda u: abs(dynamics(u) + offset)


def backlash(rng):
    dynamics, gap = _dynamics(rng), rng.uniform(0.1, 0.3)

    def respond(u):
        y = dynamics(u)
        for k in range(1, len(y)):
            y[k] = np.clip(y[k - 1], y[k] - gap, y[k] + gap)
        return y

    return respond


def friction(rng):
    w, dry = rng.uniform(0.1, 0.4), rng.uniform(0.05, 0.3)

    def force(x, u):
        return w**2 * (u - x[0] - dry * np.tanh(20 * x[1] / w)) - 0.3 * w * x[1]

    return _integrated([lambda x, _: x[1], force], 2)


def hysteresis(rng):
    w, bend = rng.uniform(0.1, 0.3), rng.uniform(1, 4)
    rates = [
        lambda x, _: x[1],
        lambda x, u: w**2 * (u - x[0] - x[2]) - 0.1 * w * x[1],
        lambda x, _: x[1] - bend * abs(x[1]) * x[2],
    ]
    return _integrated(rates, 3)


def integrating(rng):
    dynamics = _dynamics(rng)
    return lambda u: np.cumsum(dynamics(u), axis=0)


def bilinear(rng):
    rate, share = rng.uniform(0.05, 0.3), rng.uniform(0.3, 0.7)
    rates = [lambda x, _: rate * (x[1] - x[0]), lambda x, u: rate * (u - (1 + share * u) * x[1])]
    return _integrated(rates, 2)


def drifting(rng):
    """Several slow outputs, with disturbances that nobody logs."""
    dynamics, slow, size = _dynamics(rng, 2, 3), 1 / rng.uniform(20, 150), rng.uniform(0.2, 0.6)

    def respond(u):
        y = signal.lfilter([slow], [1, slow - 1], dynamics(u), axis=0) + 0.1 * dynamics(u)
        drift = signal.lfilter([0.3], [1, -0.95], rng.normal(size=y.shape), axis=0)
        return y + size * y.std(axis=0) * drift

    return respond


def controlled(rng):
    """A pushed mass whose force a controller sets. It gives that force as a second column."""
    w, drag, push = rng.uniform(0.05, 0.2), rng.uniform(0, 0.03), rng.uniform(0.02, 0.3)

    def respond(targets):
        position = speed = load = 0.0
        rows = np.empty((len(targets), 2))
        for k, target in enumerate(targets[:, 0].tolist()):
            force = target - position - 1.2 * speed / w
            rows[k] = position, force
            load = 0.95 * load + 0.3 * push * rng.normal()
            gain = w**2 * (force + load) - drag * speed
            position += speed + gain / 2
            speed += gain
        return rows

    return respond


FAMILIES = {
    make.__name__: make
    for make in (
        *(linear, several, hammerstein, wiener, signless),
        *(backlash, friction, hysteresis, integrating, bilinear, controlled, drifting),
    )
}


def draw(name, seed, samples=None, dwell=None):
    """One rig of a family. Its test input may be up to 30% stronger than that of training."""
    rng = np.random.default_rng([seed, list(FAMILIES).index(name)])
    respond = FAMILIES[name](rng)
    samples = samples or int(np.exp(rng.uniform(np.log(200), np.log(3000))))
    dwell = dwell or int(rng.uniform(5, 25))
    noise = np.exp(rng.uniform(np.log(0.01), np.log(0.1)))
    channels = 2 if name in ("several", "drifting") else 1
    inputs = [
        size * steps(rng, count, -1, 1, dwell, channels)
        for size, count in ((1, samples), (rng.uniform(0.9, 1.3), 1000))
    ]
    clean = [respond(u) for u in inputs]
    if name == "controlled":
        inputs = [rows[:, 1:] for rows in clean]
        clean = [rows[:, :1] for rows in clean]
    deviation = noise * clean[0].std(axis=0)
    noisy = [y + deviation * rng.normal(size=y.shape) for y in clean]
    data = qk.Trajectories(noisy, 1.0, inputs=inputs, interpolation="hold")
    return Record(data[:1], data[1:], 20, misfit, 3, floor=(misfit(clean[1], noisy[1]),))
