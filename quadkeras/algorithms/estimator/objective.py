"""The weighted errors of forecasts over windows, whose starts may be unknown.

With known starts this is roll-out training. With unknown ones, noise in them does not bias a fit.
If short windows tile each run, and a penalty ties each one's end to the next start, it is multiple
shooting (Bock, 1981): tightening the ties has the effect of lengthening the windows, but without
their wrong minima, since no forecast ever runs long. A hidden state is one that is never observed.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from quadkeras.algorithms.estimator.kernels import paths
from quadkeras.fitting.smoothing import NORMAL_SCALE
from quadkeras.fitting.windows import Windows, coarsened, perturbed
from quadkeras.systems.driven import System
from quadkeras.systems.observation import Observation
from quadkeras.utils.typing import Array

# How far a window may end from the next start, in noise deviations, from loose to tight.
SLACKS = (1.0, 0.1, 0.01)
# A mean squared error, in scaled states, that only a diverging forecast reaches.
DIVERGED = 1e4
# The forecasts less the samples, and each window's end less the next start.
Errors = tuple[Array, Array]


class Unknowns(NamedTuple):
    """All that a step moves."""

    system: System
    starts: Array
    feedthrough: Array


# From a damping, and the share of the starts' own step to take: where a step leads.
Trial = Callable[[float, float], tuple[Unknowns, Errors]]


@dataclass(frozen=True)
class Weighting:
    """How errors are weighed.

    Attributes:
        least_noise: the least that is assumed, in scaled states. Clean data carry RK4's error.
        outlier: errors past this many deviations count for less and less.
        slipped: a window whose error is past this and the median counts for less. It is out of
            phase, or the model cannot follow it, and it must not spoil the others.
        correlated: past this lag-one correlation, errors are not white noise.
    """

    least_noise: float = 3e-5
    outlier: float = 4.0
    slipped: float = 0.02
    correlated: float = 0.1


def prior_of(seen: Observation) -> tuple[Array, Array]:
    """The mean and the inverse covariance of a model's states."""
    spread = seen.covariance + 1e-6 * np.diag(seen.covariance.diagonal() + 1e-6)
    return seen.mean, np.linalg.inv(spread)


def _deviation(errors: Array, rules: Weighting) -> float:
    """That of absolute `errors`, without their outliers."""
    if not len(errors):
        return 0.0
    rough = NORMAL_SCALE * np.median(errors) + rules.least_noise
    return float(np.sqrt(np.mean(errors[errors <= rules.outlier * rough] ** 2)))


@dataclass(eq=False)
class Objective:
    """The cost of some `Unknowns`, with the weights and the unknowns that a fit has reached.

    Attributes:
        tied: which windows the next one continues. None says that the starts are known.
        measured: how many of the states are ever observed.
        slack: how far a window may end from the next start, in units of `noise`.
        ridge: the weight of each squared coefficient, and last that of the feedthrough's.
        prior: the mean and the inverse covariance of a start that continues no window.
        push: the noise that each step puts on known starts, as a share of their norm.
        coarser: the factor on the RK4 steps of the derivatives, which need less accuracy.
        feedthrough: `(measured, k)`; with no columns if there is none to fit.
        noise: each state's estimated deviation.
    """

    given: Windows
    tied: Array | None = None
    measured: int | None = None
    slack: float = SLACKS[0]
    ridge: Array | float = 0.0
    prior: tuple[Array, Array] | None = None
    push: float = 0.0
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    weighting: Weighting = Weighting()
    coarser: float = 1.0

    def __post_init__(self) -> None:
        self.windows, self.starts = self.given, self.given.starts
        count, _, n = self.given.targets.shape
        self.measured, self.known = self.measured or n, np.isfinite(self.given.targets)
        self.feedthrough = np.zeros((self.measured, 0))
        self.noise, self.alive, self._knee = np.ones(n), np.ones(count, bool), np.inf
        self.weights = self.known * self.given.weights
        self._last: tuple[Windows, Unknowns, Array] | None = None

    @property
    def ties(self) -> Array:
        """The weight of each state's gap to the next window."""
        tied = np.zeros_like(self.alive) if self.tied is None else self.tied & self.alive
        return tied[:, None] / (self.slack * self.noise)

    @property
    def live(self) -> Windows:
        """The windows to differentiate, from their present starts. Diverged ones stand still."""
        windows = coarsened(self.windows, self.coarser)
        return windows._replace(starts=self.starts, steps=windows.steps * self.alive[:, None, None])

    def at(self, system: System) -> Unknowns:
        return Unknowns(system, self.starts, self.feedthrough)

    def errors(self, at: Unknowns) -> Errors:
        errors = (found := self._forecasts(at)) - self.windows.targets
        if at.feedthrough.size:
            errors[..., : self.measured] += self.windows.inputs @ at.feedthrough.T
        return np.where(self.known, errors, 0.0), found[:, -1] - np.roll(at.starts, -1, axis=0)

    def window_errors(self, errors: Array) -> Array:
        """Each forecast's mean squared error, capped for those that diverge."""
        squares = (self.windows.weights * errors) ** 2
        return np.fmin(np.mean(squares, axis=(1, 2), where=self.known), DIVERGED)

    def cost(self, at: Unknowns, errors: Array, gaps: Array) -> float:
        if self.tied is None:
            return float(self._knee * np.log1p(self.window_errors(errors) / self._knee).mean())
        values = np.append(at.system.coefficients, at.feedthrough)
        squares = (self.weights * errors) ** 2, (self.ties * gaps) ** 2, self.ridge * values**2
        cost = sum(float(np.sum(part)) for part in squares)
        return cost + float(np.sum(self.pull(at.starts) * self._departures(at.starts)))

    def pull(self, starts: Array) -> Array:
        """The prior's share of the gradient by the starts."""
        return 0 * starts if self.prior is None else self._departures(starts) @ self.prior[1]

    @property
    def untied(self) -> Array:
        """Which windows continue no other."""
        return np.ones_like(self.alive) if self.tied is None else ~np.roll(self.tied, 1)

    def reweigh(self, system: System, terms: int) -> Errors:
        """The `errors` of `system`, which has `terms` free coefficients. They set the weights."""
        if self.push:
            self.windows = perturbed(self.given, system, self.push, self.rng)
            self.starts, self.known = self.windows.starts, np.isfinite(self.windows.targets)
        errors, gaps = self.errors(self.at(system))
        if self.tied is None:
            self._weigh_windows(errors)
        else:
            self._weigh_samples(abs(errors), self.tied, terms)
        return errors, gaps

    def is_white(self, system: System, surely: bool = False) -> bool:
        """Whether the errors look like noise; or `surely` do, with enough samples to tell."""
        errors = self.errors(self.at(system))[0] * self.weights
        for state in np.flatnonzero(self.noise[: self.measured] > 10 * self.weighting.least_noise):
            series = errors[..., state][self.known[..., state]]
            chance = 4 / np.sqrt(len(series))
            lagged = series[1:] @ series[:-1] / (series @ series)
            if not lagged - chance < self.weighting.correlated or (surely and chance > 0.3):
                return False
        return True

    def _forecasts(self, at: Unknowns) -> Array:
        """The last are kept, since each step begins where the one before was tried."""
        if self._last and self._last[0] is self.windows:
            _, before, found = self._last
            pairs = (before.starts, at.starts), (before.system.coefficients, at.system.coefficients)
            if all(np.array_equal(*pair) for pair in pairs):
                return found
        found = paths(at.system, self.windows._replace(starts=at.starts))
        found = np.clip(np.nan_to_num(found, nan=1e6), -1e6, 1e6)
        self._last = self.windows, at._replace(starts=at.starts.copy()), found
        return found

    def _departures(self, starts: Array) -> Array:
        return self.untied[:, None] * (starts - (0.0 if self.prior is None else self.prior[0]))

    def _weigh_windows(self, errors: Array) -> None:
        """The weights under which least squares has the gradient of a Cauchy loss on windows."""
        each, known = self.window_errors(errors), self.known
        self._knee = max(self.weighting.slipped**2 / errors.shape[2], float(np.median(each)))
        self.alive = each < DIVERGED
        shares = self.alive / (1 + each / self._knee) / len(each) / known.sum(axis=(1, 2))
        self.weights = known * self.windows.weights * np.sqrt(shares)[:, None, None]

    def _weigh_samples(self, errors: Array, tied: Array, terms: int) -> None:
        known, rules, n = self.known, self.weighting, errors.shape[2]
        # A window that diverges sits out until the model has improved.
        self.alive = errors.max(axis=(1, 2)) ** 2 < 100 * DIVERGED
        errors = errors * self.windows.weights
        loose = len(tied) if self.slack > 0.3 else (~tied).sum()
        used = min((known.any(axis=(0, 1)).sum() * loose + terms) / known.sum(), 0.9)
        # A start that is still its own sample has an error of exactly 0, which says nothing.
        telling = (errors > 0) & self.alive[:, None, None]
        # With few samples a start, one state's noise could be fitted away at the others' cost.
        groups = (
            [errors[telling]]
            if used >= 0.3
            else [errors[..., i][telling[..., i]] for i in range(n)]
        )
        spread = np.array([_deviation(group, rules) for group in groups]) / np.sqrt(1 - used)
        self.noise = np.maximum(spread, rules.least_noise) * np.ones(n)
        self.noise[self.measured :] = self.noise[: self.measured].mean()
        trust = 1 / np.maximum(errors / (rules.outlier * self.noise), 1) ** 2
        self.weights = (
            (known & self.alive[:, None, None]) * self.windows.weights * trust / self.noise
        )
