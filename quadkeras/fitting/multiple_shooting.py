"""Multiple shooting: the windows' starts are unknowns too, so noise in them does not bias a fit.

Short windows tile each run, and a penalty ties each window's end to the next one's start.
Tightening the ties has the effect of lengthening the windows, but without their wrong minima,
since no forecast ever runs long.
"""

from itertools import pairwise

import numpy as np

from quadkeras.fitting.runs import Run, Runs, complete, typical_step
from quadkeras.fitting.shooting import legs
from quadkeras.fitting.smoothing import NORMAL_SCALE
from quadkeras.fitting.windows import Windows, assemble
from quadkeras.systems.driven import System
from quadkeras.utils.typing import Array

# The least noise that is assumed, in scaled states. Clean data still carry integration error.
LEAST_NOISE = 3e-5
# A window's length in scaled time: about a tenth of an oscillation.
_WINDOW = 0.7
# Errors past this many deviations count for less and less.
_OUTLIER = 4.0
_MOST_SUBSTEPS = 32
_DIVERGED = 1e3


def tile(runs: Runs, max_step: float) -> tuple[Windows, Array]:
    """Windows that cover `runs`, and which of them the next one continues.

    A window's first leg has no length, so that its start is observed like any other sample.
    """
    step = typical_step(runs)
    length = int(np.clip(round(_WINDOW / step), 1, 100))
    pieces = [piece for run in runs for piece in _unpaused(run, max(2 * _WINDOW, 8 * step))]
    length = min(length, max(map(len, pieces), default=2) - 1)
    places, spans, targets, tied = [], [], [], []
    for piece in pieces:
        for first in range(0, len(piece) - 1, length):
            rows = np.minimum(first + np.arange(length + 1), len(piece) - 1)
            tied.append(rows[-1] < len(piece) - 1)
            fresh = np.diff(rows, prepend=-1) > 0
            fresh[-1] &= not tied[-1]
            places.append((piece, np.append(first, rows)))
            spans.append(np.diff(piece.t[rows], prepend=piece.t[first]))
            targets.append(np.where(fresh[:, None], piece.x[rows], np.nan))
    if not places:
        raise ValueError(
            "No stretch of the data has all states measured close together. "
            "Leave out the states that are mostly missing."
        )
    substeps = min(int(np.ceil(np.max(spans) / max_step)), _MOST_SUBSTEPS)
    return assemble(places, np.array(targets), substeps), np.array(tied)


def _unpaused(run: Run, pause: float) -> list[Run]:
    """The stretches of `run` that have a guess at every state, and no long pause."""
    known = complete(run.guess)
    broken = (np.diff(run.t) > pause) | ~known[:-1] | ~known[1:]
    edges = [0, *(np.flatnonzero(broken) + 1), len(run)]
    return [run[a:b] for a, b in pairwise(edges) if b - a > 1]


class Shooter:
    """The state of a fit by multiple shooting, apart from the coefficients.

    Attributes:
        starts: the present estimates of the windows' starts.
        noise: each state's estimated deviation.
        slack: how far a window may end from the next start, in units of `noise`.
    """

    def __init__(self, windows: Windows, tied: Array) -> None:
        self.windows, self.tied = windows, tied
        self.guesses = self.starts = windows.starts
        self.slack = 1.0
        self.known = np.isfinite(windows.targets)
        self.noise = np.ones(windows.starts.shape[1])
        self.weights = self.known.astype(float)
        # Scaled coefficients are of order 1, unless the states lie far from zero. Saying so
        # settles what the data leave open.
        self.prior = (5 * max(np.mean(windows.starts**2), 1.0)) ** -2
        self.alive = np.ones(len(tied), bool)

    def reweigh(self, system: System, terms: int) -> None:
        """Estimate the noise from the errors of `system`, which has `terms` free coefficients."""
        errors = np.where(self.known, abs(self.errors(system, self.starts)[0]), np.nan)
        # A window that diverges sits out until the model has improved.
        self.alive = np.nanmax(errors, axis=(1, 2), initial=0) < _DIVERGED
        loose = len(self.tied) if self.slack > 0.3 else (~self.tied).sum()
        used = min((system.n * loose + terms) / self.known.sum(), 0.9)
        # With few samples a start, one state's noise could be fitted away at the others' cost.
        axis = (0, 1) if used < 0.3 else None
        # A start that is still its own sample has an error of exactly 0, which says nothing.
        telling = np.ma.masked_where(~(errors > 0), errors)
        rough = NORMAL_SCALE * np.ma.filled(np.ma.median(telling, axis=axis), 0) + LEAST_NOISE
        inside = np.ma.masked_where(~(errors <= _OUTLIER * rough), telling)
        spread = np.sqrt(np.ma.filled((inside**2).mean(axis=axis), 0) / (1 - used))
        self.noise = np.maximum(spread, LEAST_NOISE) * np.ones(system.n)
        trust = 1 / np.maximum(errors / (_OUTLIER * self.noise), 1) ** 2
        self.weights = np.where(self.known & self.alive[:, None, None], trust / self.noise, 0.0)

    def correlation(self, system: System) -> float:
        """How far the errors are from white noise: the largest lag-one correlation past chance."""
        errors = self.errors(system, self.starts)[0] * self.weights
        found = [0.0]
        for state in np.flatnonzero(self.noise > 10 * LEAST_NOISE):
            series = errors[..., state][self.known[..., state]]
            found.append(series[1:] @ series[:-1] / (series @ series) - 4 / np.sqrt(len(series)))
        return float(max(found))

    def cost(self, system: System, starts: Array) -> float:
        errors, gaps = self.errors(system, starts)
        prior = self.prior * np.sum(system.coefficients**2)
        return float(np.sum((self.weights * errors) ** 2) + np.sum((self.ties * gaps) ** 2) + prior)

    @property
    def ties(self) -> Array:
        """The weight of each state's gap to the next window."""
        return (self.tied & self.alive)[:, None] / (self.slack * self.noise)

    def errors(self, system: System, starts: Array) -> tuple[Array, Array]:
        """The forecasts less the samples, and each window's end less the next start."""
        with np.errstate(all="ignore"):
            paths = np.stack([x for x, _ in legs(system, self.windows._replace(starts=starts))], 1)
        paths = np.clip(np.nan_to_num(paths, nan=1e6), -1e6, 1e6)
        errors = np.where(self.known, paths - self.windows.targets, 0.0)
        return errors, paths[:, -1] - np.roll(starts, -1, axis=0)
