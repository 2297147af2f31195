"""A stochastic closure: random loads that stand in for the motion that a basis leaves out.

Between two samples, a load `l` is added to the model's rates and held. Along the data it is what
carries the model from one sample to the next. It is regressed on the state and on its own past:

    l[k] = c + K x[k] + M₁ l[k − 1] + M₂ l[k − 2] + normal noise

This follows Kondrashov, Chekroun and Ghil, Physica D 297 (2015). Single steps do not settle the
variance of long runs, so a slight damping towards the data's mean may be added to each load. All is
in scaled units.

A drawn load is clipped, and is 0 while the state is far from the data. So each interval either
begins near the data under a bounded load, or is a free run of the model. Any proof for every start
therefore keeps a drawn run bounded. A guard's also keeps it in the proven set, since the load acts
inside the guard.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import expm

from quadkeras.data.grid import packed, unpacked
from quadkeras.fitting.runs import Run, Runs, complete, typical_step
from quadkeras.results.scaled import ScaledModel
from quadkeras.results.stepping import Stepper
from quadkeras.systems.driven import midway_field
from quadkeras.utils.typing import Array

# The most earlier loads that a load depends on.
_MOST_MEMORY = 2
# Steps within this share of the typical one count as even.
_EVEN = 0.25
# The regression needs this many samples for each of its terms.
_SAMPLES_A_TERM = 5
# A load is at most this many times the data's largest, and acts up to so many times their range.
_LARGEST = 2.0
_REACH = 3.0
# A step's error must be small beside what the model misses of it, which is seldom below this.
_LEAST_MISS = 1e-4


@dataclass(frozen=True, eq=False)
class Closure:
    """The law of the loads.

    Attributes:
        interval: the time for which each is held.
        gains: `(1 + n + memory × n, n)`, on 1, the state, and the earlier loads from the latest on.
        root: `(n, n)`, which makes the noise from standard normal numbers.
        deviations: `(n,)`, those of the data's loads.
        largest: `(n,)`, the size at which a load is clipped.
        middle: `(n,)`, with `reach` the half-widths: the box of states in which loads act.
        mean: `(n,)`, the data's mean state.
        damping: the rate at which a state is drawn to that. It may be negative.
    """

    interval: Array
    gains: Array
    root: Array
    deviations: Array
    largest: Array
    middle: Array
    reach: Array
    mean: Array
    damping: Array

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Closure":
        """Undo `to_json`."""
        return cls(**{name: unpacked(array) for name, array in saved.items()})

    def to_json(self) -> dict[str, Any]:
        """Return it in the form in which a model's metadata keep it."""
        return {each.name: packed(getattr(self, each.name)) for each in fields(self)}

    @property
    def memory(self) -> int:
        """How many earlier loads a load depends on."""
        return (len(self.gains) - 1) // len(self.root) - 1

    @property
    def kick(self) -> float:
        """About how far one load moves the state."""
        return float(self.interval * np.linalg.norm(self.deviations))

    def history(self, model: ScaledModel, past: Run, count: int, rng: np.random.Generator) -> Array:
        """Return the loads `(count, memory × n)` that led to the end of a `past`, the latest first.

        Where the past does not show them, they are one random load that has been held.
        """
        unknown = self.deviations * rng.standard_normal((count, len(self.root)))
        known = _loads_along(model, past[-self.memory - 1 :], float(self.interval))
        lags = [unknown[:, :0]]
        latest = unknown
        for lag in range(1, self.memory + 1):
            if lag <= len(known) and complete(known[-lag]):
                latest = np.broadcast_to(known[-lag], unknown.shape)
            lags.append(latest)
        return np.hstack(lags)

    def drawn(self, x: Array, history: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the next loads `(count, n)` at the states `x`, and return the new `history` too."""
        terms = np.column_stack([np.ones(len(x)), x, history])
        loads = terms @ self.gains + rng.standard_normal(x.shape) @ self.root
        loads = np.clip(loads, -self.largest, self.largest)
        history = np.hstack([loads, history])[:, : history.shape[1]]
        is_near = (abs(x - self.middle) <= self.reach).all(axis=1, keepdims=True)
        return np.where(is_near, loads - self.damping * (x - self.mean), 0.0), history


def closures_of(model: ScaledModel, runs: Runs) -> list[Closure]:
    """Fit one of each memory to runs of all states, without inputs.

    Returns:
        The best by the Bayesian information criterion first. There are none if too few samples are
        evenly spaced.
    """
    interval = typical_step(runs)
    n = model.layout.n
    rows = np.concatenate([_lagged(model, run, interval) for run in runs])
    rows = rows[complete(rows)]
    loads = rows[:, :n]
    terms = np.column_stack([np.ones(len(rows)), rows[:, n:]])
    widths = [1 + n + memory * n for memory in range(_MOST_MEMORY + 1)]
    widths = [width for width in widths if _SAMPLES_A_TERM * width <= len(rows)]
    if not widths:
        return []
    regressions = [_regressed(terms[:, :width], loads) for width in widths]
    regressions.sort(key=lambda regression: regression[0])

    states = rows[:, n : 2 * n]
    shared = {
        "deviations": loads.std(axis=0),
        "largest": _LARGEST * abs(loads).max(axis=0),
        "middle": (states.max(axis=0) + states.min(axis=0)) / 2,
        "reach": _REACH * np.ptp(states, axis=0) / 2,
        "mean": states.mean(axis=0),
        "damping": np.array(0.0),
    }
    return [Closure(np.array(interval), gains, root, **shared) for _, gains, root in regressions]


def _loads_along(model: ScaledModel, run: Run, interval: float) -> Array:
    """Return the load `(T − 1, n)` of each step of a run; NaN if that is uneven or has a gap."""
    x = run.guess
    n = model.layout.n
    if len(x) < 2:
        return np.empty((0, n))
    steps = np.diff(run.t)[:, None]
    starts = np.where(abs(steps / interval - 1) <= _EVEN, x[:-1], np.nan)
    drives = np.zeros((2, 0)) if run.drive is None else run.drive.at(run.clock[:2])
    stepper = Stepper(model, model.system.coefficients[None], x, _LEAST_MISS)
    misses = x[1:] - stepper(starts, steps, drives, 0.0)

    # A held load moves the state by this integral of the flow, with the Jacobian at the mean.
    J = midway_field(model.system).jacobian(model.observation.mean)
    extended = np.block([[J, np.eye(n)], [np.zeros((n, 2 * n))]])
    mean_flow = expm(interval * extended)[:n, n:] / interval
    return misses @ np.linalg.pinv(mean_flow).T / steps


def _lagged(model: ScaledModel, run: Run, interval: float) -> Array:
    """Return a row for each step: its load, its first state, and the earlier loads."""
    n = model.layout.n
    if len(run) < _MOST_MEMORY + 2:
        return np.empty((0, (_MOST_MEMORY + 2) * n))
    loads = _loads_along(model, run, interval)
    latest_first = sliding_window_view(loads, _MOST_MEMORY + 1, axis=0).mT[:, ::-1]
    earlier = latest_first[:, 1:].reshape(len(latest_first), -1)
    return np.hstack([latest_first[:, 0], run.guess[_MOST_MEMORY:-1], earlier])


def _regressed(terms: Array, loads: Array) -> tuple[float, Array, Array]:
    """Return a regression's information criterion, its gains, and the root of its noise."""
    count, width = terms.shape
    sizes = np.linalg.norm(terms, axis=0) + np.finfo(float).tiny
    gains = np.linalg.lstsq(terms / sizes, loads)[0] / sizes[:, None]
    left = loads - terms @ gains
    _, lengths, axes = np.linalg.svd(left / np.sqrt(count - width), full_matrices=False)
    log_volume = 2 * np.log(lengths + np.finfo(float).eps * lengths.max() + 1e-300).sum()
    return float(count * log_volume + gains.size * np.log(count)), gains, lengths[:, None] * axes
