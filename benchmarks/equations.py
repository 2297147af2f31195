"""Known equations: on generated problems without guesses, and on three measured records.

Each generated family has random constants, of which the fit is told nothing unless they span
decades. A fit is right if every constant is within 4 standard errors or 2% of the truth.
"""

import argparse
import warnings
from dataclasses import dataclass, field

import numpy as np
import records
import sympy
from common import Targets, timed_solve
from scipy.integrate import solve_ivp

import quadkeras as qk

NOISE = 0.02


@dataclass(frozen=True)
class Family:
    """Equations with random constants.

    Attributes:
        constants: each one's typical value. A draw is within a factor of 1.5 of it.
        start: by the states' names.
        measured: the columns, each a state or an output.
        guessed: whether the fit gets guesses, which are off by a factor of up to 5.
        noise: `"white"`, `"relative"`, `"coloured"` or `"disturbances"`.
    """

    equations: str
    constants: dict
    start: dict
    measured: tuple
    times: np.ndarray = field(default_factory=lambda: np.linspace(0, 30, 600))
    guessed: bool = False
    noise: str = "white"

    def draw(self, seed):
        """The problem, and the true constants."""
        rng = np.random.default_rng(seed)
        truth = {name: size * 1.5 ** rng.uniform(-1, 1) for name, size in self.constants.items()}
        u = np.repeat(rng.normal(size=len(self.times)), 15)[: len(self.times)]
        y = self._readings(truth, u, rng)
        noise = rng.normal(size=y.shape)
        if self.noise == "coloured":
            for row in range(1, len(noise)):
                noise[row] = 0.8 * noise[row - 1] + 0.6 * noise[row]
        y += NOISE * noise * (abs(y) if self.noise == "relative" else y.std(axis=0))
        inputs = {"inputs": u, "input_names": ["u"], "interpolation": "hold"}
        has_input = "*u" in self.equations
        data = qk.Trajectories(y, self.times, names=self.measured, **(inputs if has_input else {}))
        guess = {name: value * 5 ** rng.uniform(-1, 1) for name, value in truth.items()}
        return qk.Problem(
            data, equations=self.equations, guess=guess if self.guessed else {}
        ), truth

    def _readings(self, truth, u, rng):
        """Simulate with SymPy and SciPy, which share no code with the fit."""
        names = [*self.start, "u", "t"]
        symbols = {name: sympy.Symbol(name) for name in [*names, *truth]}
        symbols["sign"] = lambda v: sympy.tanh(2000 * v)
        sides = dict(line.replace(" ", "").split("=") for line in self.equations.split(";"))

        def function(texts):
            formulas = [
                sympy.sympify(text, symbols).subs({symbols[k]: v for k, v in truth.items()})
                for text in texts
            ]
            return sympy.lambdify([symbols[name] for name in names], formulas)

        rates = function([sides[f"{name}'"] for name in self.start])
        outputs = function([sides.get(name, name) for name in self.measured])
        path = [np.array(list(self.start.values()), float)]
        for k, span in enumerate(zip(self.times, self.times[1:], strict=False)):
            step = solve_ivp(
                lambda t, x, k=k: rates(*x, u[k], t), span, path[-1], "LSODA", rtol=1e-9, atol=1e-13
            )
            kick = 0.1 * np.sqrt(np.ptp(span)) * rng.normal() * (self.noise == "disturbances")
            path.append(step.y[:, -1] + kick * np.eye(len(self.start))[-1])
        return np.column_stack(outputs(*np.transpose(path), u, self.times))


PENDULUM = "a' = w; w' = g*u - k*sin(a) - c*w"
SWING = ({"g": 1.0, "k": 4.0, "c": 0.4}, {"a": 2.0, "w": 0.0}, ("a",))
FAMILIES = {
    "pendulum": Family(PENDULUM, *SWING),
    "coloured": Family(PENDULUM, *SWING, noise="coloured"),
    "disturbed": Family(PENDULUM, *SWING, noise="disturbances"),
    "friction": Family(
        "x' = v; v' = g*u - k*x - c*v - f*sign(v)",
        {"g": 2.0, "k": 3.0, "c": 0.3, "f": 0.5},
        {"x": 1.0, "v": 0.0},
        ("x",),
    ),
    "speed": Family(
        "x' = v; v' = 1.5*u - k*x - c*v; speed = abs(v)",
        {"k": 3.0, "c": 0.5},
        {"x": 1.0, "v": 0.0},
        ("speed",),
    ),
    "forced": Family(
        "x' = v; v' = A*cos(w*t) - k*x - b*x^3 - c*v",
        {"A": 1.0, "w": 1.7, "k": 1.0, "b": 0.5, "c": 0.3},
        {"x": 1.0, "v": 0.0},
        ("x",),
    ),
    "epidemic": Family(
        "S' = -b*S*I; I' = b*S*I - g*I",
        {"b": 1e-3, "g": 0.25},
        {"S": 1000.0, "I": 3.0},
        ("I",),
        noise="relative",
    ),
    "enzyme": Family(
        "s' = -V*s/(K + s); p' = V*s/(K + s) - d*p",
        {"V": 1.0, "K": 3.0, "d": 0.2},
        {"s": 10.0, "p": 0.0},
        ("s", "p"),
    ),
    "chaos": Family(
        "x' = s*(y - x); y' = x*(r - z) - y; z' = x*y - b*z",
        {"s": 10.0, "r": 40.0, "b": 2.5},
        {"x": 1.0, "y": 1.0, "z": 30.0},
        ("x",),
        np.linspace(0, 15, 1500),
    ),
    "relaxation": Family(
        "v' = v - v^3/3 - w + i; w' = e*(v + a - b*w)",
        {"i": 0.6, "e": 0.1, "a": 0.6, "b": 0.6},
        {"v": -1.0, "w": 1.0},
        ("v", "w"),
        np.linspace(0, 150, 750),
    ),
    "stiff": Family(
        "A' = -p*A + r*B*C; B' = p*A - r*B*C - q*B^2; C' = q*B^2",
        {"p": 0.04, "q": 3e7, "r": 1e4},
        {"A": 1.0, "B": 0.0, "C": 0.0},
        ("A", "B", "C"),
        np.append(0, np.geomspace(1e-5, 1e4, 150)),
        guessed=True,
    ),
    "decades": Family(
        "y' = v; v' = 5*u - k*y - c*v - z; z' = a*v - b*abs(v)*z",
        {"k": 2e4, "c": 8.0, "a": 2e4, "b": 2e3},
        {"y": 0.0, "v": 0.0, "z": 0.0},
        ("y",),
        np.arange(1000) / 750,
        guessed=True,
    ),
}
# Each record's equations, rough guesses, and the most that its test misfit may be.
RIGS = {
    "emps": ("y' = v; v' = g*u - b*v - c*sign(v) + d", {}, 0.11),
    "bouc_wen": (
        "y' = v; v' = (u - k*y - c*v - z)/m; z' = a*v - b*abs(v)*z - g*v*abs(z)",
        {"m": 1, "k": 1e4, "c": 1, "a": 1e4, "b": 1e3, "g": -1e3},
        0.02,
    ),
    "tanks": (
        "h' = a*u - b*sqrt(max(h, 0)) - 0.5*max(h - 10, 0);"
        "y' = c*sqrt(max(h, 0)) - d*sqrt(max(y, 0)) + e*max(h - 10, 0) - 0.5*max(y - 10, 0) + f",
        {},
        0.18,
    ),
}


def generated(name, seeds, targets):
    """Check one family, and return whether each true constant lay in its 95% interval."""
    right = warned = silently_wrong = 0
    covered, seconds = [], []
    for seed in seeds:
        problem, truth = FAMILIES[name].draw(seed)
        solution, time = timed_solve(problem)
        values, errors = np.transpose([solution.constants[each] for each in truth])
        true = np.array(list(truth.values()))
        misses = abs(values - true)
        is_right = (
            np.isfinite(errors).all() and (misses < np.maximum(4 * errors, 0.02 * true)).all()
        )
        is_doubted = any(
            not each.startswith(("No guarantee", "The proof")) for each in solution.warnings
        )
        right += is_right
        warned += is_right and is_doubted
        silently_wrong += not (is_right or is_doubted)
        covered += list(misses < 1.96 * errors) if is_right else []
        seconds.append(time)
    targets.check(
        f"{name}: {right} of {len(seeds)} right, {warned} of those warned of, {silently_wrong} "
        f"wrong without a warning; covered {np.mean(covered or 0):.0%}; {np.median(seconds):.1f} s",
        right >= 0.8 * len(seeds) and not silently_wrong,
    )
    return covered


def measured(name, folder, targets):
    equations, guess, limit = RIGS[name]
    record = getattr(records, name)(folder)
    x, times, inputs = record.test.states[0], record.test.times[0], record.test.inputs[0]

    def fitted(**options):
        solution, seconds = timed_solve(qk.Problem(record.train, **options))
        with warnings.catch_warnings(action="ignore"):
            forecast = solution.forecast(x[: record.past], times, inputs=inputs)
        return records.misfit(forecast[record.past :], x[record.past :]), seconds

    misfit, seconds = fitted(equations=equations, guess=guess)
    of_hidden, hidden_seconds = fitted(hidden="auto")
    targets.check(
        f'{name}: test misfit {misfit:.3g}; hidden="auto" {of_hidden:.3g}', misfit <= limit
    )
    targets.check(
        f'{name}: {seconds:.1f} s, {seconds / hidden_seconds:.2f} of the time of hidden="auto"',
        seconds <= hidden_seconds,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join([*FAMILIES, *RIGS]))
    parser.add_argument("--data", help="the folder of the public records")
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 110), metavar=("FROM", "TO"))
    args = parser.parse_args()
    targets = Targets()
    hits = []
    for name in args.names or [*FAMILIES, *(RIGS if args.data else ())]:
        if name in RIGS:
            measured(name, args.data, targets)
        else:
            hits += generated(name, range(*args.seeds), targets)
    if hits:
        share = np.mean(hits)
        targets.check(f"95% intervals cover {share:.1%} of {len(hits)}", 0.9 <= share <= 0.99)
    targets.finish()
