"""Fits of every class and option, compared with their recorded results.

    python benchmarks/pinned.py [NAME ...]            compare with pinned.json
    python benchmarks/pinned.py --record [NAME ...]   record, after a change that is meant

A change that only restructures the code must leave all of them as they are. The tests run a quick
subset, at a tolerance that allows for another processor's rounding.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
from common import Targets
from scipy.integrate import solve_ivp

import quadkeras as qk

RECORD = Path(__file__).with_suffix(".json")
# Of a large table, only this many evenly spread numbers are recorded.
KEPT_NUMBERS = 60


def runs(rates, starts, times, noise=0.0, inputs=None, parameters=None, measured=None, **options):
    """Trajectories of `rates(*states, *inputs, *parameters)`, integrated by SciPy alone."""
    rng = np.random.default_rng(0)
    states = []
    for k, start in enumerate(starts):
        constants = () if parameters is None else parameters[k]

        def rhs(t, x, constants=constants):
            return rates(*x, *([] if inputs is None else [inputs(t)]), *constants)

        x = solve_ivp(rhs, times[[0, -1]], start, "DOP853", times, rtol=1e-12, atol=1e-13).y.T
        x = x[:, :measured]
        states.append(x + noise * x.std(axis=0) * rng.normal(size=x.shape))
    sampled = None if inputs is None else [inputs(times)[:, None]] * len(starts)
    return qk.Trajectories(states, times, inputs=sampled, parameters=parameters, **options)


def damped(x, y, z, u=0.0, p=1.0):
    return [-0.3 * p * x + y + y * z + u, -x - 0.2 * y - 2 * x * z, -0.5 * z + x * y]


def rigid_body(x, y, z):
    return [y * z, -2 * x * z, x * y]


def lorenz(x, y, z):
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def softening(x, v):
    return [v, -x - 0.4 * v + 0.5 * x * x]


def predation(x, y):
    return [x - x * y, x * y - y]


def epidemic(s, i, r):
    return [-3 * s * i, 3 * s * i - i, i]


def resonator(x, v, u):
    return [-0.2 * x + 2 * v + 0.4 * v * v, -2 * x - 0.4 * x * v - 0.3 * v + u]


def pendulum(angle, rate):
    return [rate, -np.sin(angle) - 0.3 * rate]


def van_der_pol(x, v):
    return [v, (1 - x * x) * v - x]


def waves(t):
    return 0.5 * (np.sin(0.7 * t) + np.sin(1.9 * t) + np.sin(3.1 * t))


def starts(count, n):
    return np.random.default_rng(1).uniform(-1, 1, (count, n))


def damped_runs(noise=0.0, **options):
    return runs(damped, starts(4, 3), np.linspace(0, 6, 121), noise, **options)


def lorenz_run(noise):
    return runs(lorenz, [[-8, 7, 27]], np.linspace(0, 8, 801), noise, names=["x", "y", "z"])


def with_gaps(data):
    rng = np.random.default_rng(2)
    states = [np.where(rng.random(x.shape) < 0.1, np.nan, x) for x in data.states]
    for x, whole in zip(states, data.states, strict=True):
        x[0] = whole[0]
    return qk.Trajectories(states, data.times)


def with_parameter():
    def rates(x, y, z, p):
        return damped(x, y, z, 0.0, p)

    values = np.linspace(1, 3, 6)[:, None]
    return runs(rates, starts(6, 3), np.linspace(0, 6, 121), parameters=values)


def ring(n):
    """Lorenz's ring of 1996, forced too weakly for chaos."""

    def rates(*x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 0.5

    return runs(rates, starts(12, n), np.linspace(0, 3, 76), 0.002)


def wave_onset():
    """A travelling wave that grows and saturates, with its harmonics."""
    times = np.linspace(0, 60, 601)[:, None]
    size = (1 + 400 * np.exp(-0.3 * times)) ** -0.5
    phase = np.linspace(0, 2 * np.pi, 32, endpoint=False) - times
    return qk.Trajectories(np.exp(size * np.cos(phase)) - 1, times[:, 0])


def burgers():
    return qk.examples.burgers_dirichlet(amplitude=10).train


def fit(data, algorithm=None, **options):
    return data, qk.solve(qk.Problem(data, **options), algorithm, seed=0, progress=False)


def short(rates, first, noise=0.0, **options):
    return runs(rates, first, np.linspace(0, 10, 201), noise, **options)


def rig(noise):
    return runs(resonator, [[0, 0]], np.linspace(0, 40, 401), noise, inputs=waves, measured=1)


FITS = {
    "auto": lambda: fit(damped_runs()),
    "global, noisy": lambda: fit(damped_runs(0.02), stability="global"),
    "marginal": lambda: fit(damped_runs(), stability="marginal"),
    "conserved": lambda: fit(short(rigid_body, starts(3, 3)), stability="conserved"),
    "trapping": lambda: fit(lorenz_run(0.0), stability="trapping"),
    "local": lambda: fit(short(softening, 0.6 * starts(3, 2)), stability="local"),
    "none": lambda: fit(short(predation, [[1.5, 0.7]], 0.01), stability="none"),
    "bounded": lambda: fit(short(predation, [[1.5, 0.7], [2, 1]]), stability="bounded"),
    "positive": lambda: fit(short(epidemic, [[0.99, 0.01, 0]], 0.01), stability="positive"),
    "positive, sparse": lambda: fit(
        short(epidemic, [[0.99, 0.01, 0]], 0.01), stability="positive", sparse=True
    ),
    "sparse": lambda: fit(lorenz_run(0.02), sparse=True),
    "sparse, required": lambda: fit(
        damped_runs(0.01), sparse=True, require=["x1': x3"], forbid=["1"]
    ),
    "gaps": lambda: fit(with_gaps(damped_runs(0.01))),
    "inputs": lambda: fit(damped_runs(0.01, inputs=waves)),
    "bilinear": lambda: fit(damped_runs(inputs=waves), stability="global", bilinear=True),
    "parameters": lambda: fit(with_parameter(), stability="global"),
    "hidden": lambda: fit(rig(0.01), hidden=1),
    "hidden, auto": lambda: fit(rig(0.03), hidden="auto"),
    "lifted": lambda: fit(
        short(pendulum, 2 * starts(4, 2)),
        basis=qk.Lift("sin", states=[0]) >> qk.Lift("cos", states=[0]),
    ),
    "not quadratic": lambda: fit(short(van_der_pol, 2 * starts(3, 2))),
    "fewer modes": lambda: fit(wave_onset(), basis=qk.POD(6)),
    "Burgers, rank 20": lambda: fit(burgers(), basis=qk.POD(20)),
    "Burgers, rank 6": lambda: fit(burgers(), basis=qk.POD(6, quadratic=True)),
    "16 states, noisy": lambda: fit(ring(16), stability="trapping"),
    "Adam": lambda: fit(
        damped_runs(),
        qk.algorithms.ConvexStart() >> qk.algorithms.Adam(100, rates=(1e-6, 1e-4), period=100),
        stability="global",
    ),
}


def results(name):
    """The class, the proof, the coefficients and two forecasts of one fit."""
    with warnings.catch_warnings(action="ignore"):
        data, solution = FITS[name]()
        x, times = data.states[0][:60], data.times[0][:60]
        drives = {
            "inputs": data.inputs and data.inputs[0],
            "parameters": None if data.parameters is None else data.parameters[0],
        }
        proof = solution.certificate
        numbers = {
            "coefficients": solution.system.coefficients,
            "level": proof.level or 0.0,
            "decay_rate": proof.decay_rate or 0.0,
            "misfit": solution.misfit,
            "simulated": solution.simulate(x[0], times, **drives),
            "forecast": solution.forecast(x[:20], times, **drives),
        }
    words = {"stability": solution.stability, "kind": proof.kind, "states": solution.system.n}
    return words | {key: thinned(values) for key, values in numbers.items()}


def thinned(values):
    flat = np.ravel(values)
    places = np.unique(np.linspace(0, len(flat) - 1, KEPT_NUMBERS).astype(int))
    return [float(f"{value:.12g}") for value in flat[places]]


def changes(found, pinned):
    """For each result, its largest change over its largest size. A changed word is infinite."""
    shares = {}
    for key, old in pinned.items():
        if not isinstance(old, list) or len(old) != len(found[key]):
            shares[key] = 0.0 if found[key] == old else np.inf
            continue
        # A misfit is a share of the motion already.
        size = 1.0 if key == "misfit" else np.abs(old).max() or 1.0
        shares[key] = np.abs(np.subtract(found[key], old)).max() / size
    return shares


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(FITS))
    parser.add_argument("--record", action="store_true")
    parser.add_argument("--tolerance", type=float, default=1e-6)
    args = parser.parse_args()
    pinned = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    targets = Targets()
    for name in args.names:
        began = time.process_time()
        found = results(name)
        if args.record:
            pinned[name] = found
        shares = changes(found, pinned[name])
        worst = max(shares, key=shares.get)
        text = f"{name}: {found['kind']}, changed by {shares[worst]:.0e} in {worst}"
        targets.check(
            f"{text} ({time.process_time() - began:.1f} s)", shares[worst] <= args.tolerance
        )
    if args.record:
        lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in pinned.items())
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    targets.finish()


if __name__ == "__main__":
    main()
