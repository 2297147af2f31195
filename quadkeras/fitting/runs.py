"""Scaled runs, as the fitting code passes them round."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from quadkeras.systems.layout import Layout
from quadkeras.systems.library import Term
from quadkeras.systems.observation import delayed
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array

# A start is estimated from this much scaled time, which is most of an oscillation.
_PAST_TIME = 4.0
_LONGEST_PAST = 50


@dataclass(frozen=True, eq=False)
class Drive:
    """What drives a run, kept in the user's units and time, where its jumps are exact.

    Attributes:
        layout: the problem's, in the user's units.
        signal: the inputs, if there are any.
        parameters: their values, if there are any.
    """

    layout: Layout
    signal: Signal | None
    parameters: Array | None

    def at(self, clock: Array, left: bool = False) -> Array:
        """Return the scaled inputs and parameters `(..., count)` at the user's times."""
        parts = [] if self.signal is None else [self.signal(clock, left=left)]
        if self.parameters is not None:
            parts.append(np.broadcast_to(self.parameters, (*clock.shape, len(self.parameters))))
        return np.concatenate(parts, axis=-1) / self.layout.drive_scales

    def over(self, begin: Array, end: Array) -> Array:
        """Return `(..., 3, count)`: `at` the start, middle and end of steps, seen from inside."""
        parts = self.at(begin), self.at((begin + end) / 2), self.at(end, left=True)
        return np.stack(parts, axis=-2)


@dataclass(frozen=True, eq=False)
class Run:
    """States `x` at times `t`.

    Attributes:
        slopes: the derivatives, where the user gave them.
        lost: for each sample, the squared norm of the part that the basis misses.
        norms: for each sample, the squared norm of the user's own states.
        smooth: for noisy or gappy states, a smooth curve through them.
        emphasis: for a run that grows, how much more an error counts at each sample.
        slope_weights: for a run whose steps lengthen, each sample's weight in a regression.
        drive: its inputs and parameters, if any, with `clock` the user's own times.
        index: which of the user's runs it is, or is a part of.
        extra_terms: those that the problem has beyond the quadratic ones.
    """

    x: Array
    t: Array
    slopes: Array | None = None
    lost: Array | None = None
    norms: Array | None = None
    smooth: Array | None = None
    emphasis: Array | None = None
    drive: Drive | None = None
    clock: Array = field(default_factory=lambda: np.empty(0))
    index: int = 0
    slope_weights: Array | None = None
    extra_terms: tuple[Term, ...] = ()

    @property
    def layout(self) -> Layout:
        """That of a scaled system."""
        own = Layout(0) if self.drive is None else self.drive.layout.normalised()
        return replace(own, n=self.x.shape[1], extra_terms=self.extra_terms)

    @property
    def guess(self) -> Array:
        """The best guess at the true states that needs no model."""
        return self.x if self.smooth is None else self.smooth

    @property
    def inputs(self) -> Array:
        """The scaled inputs `(samples, k)`."""
        if self.drive is None:
            return np.empty((len(self), 0))
        return self.drive.at(self.clock)[:, : len(self.drive.layout.inputs)]

    @cached_property
    def knots(self) -> tuple[Array, Array, Array] | None:
        """The times between which the drives are linear, their values, and the samples' places.

        The values are `(intervals, 2, count)`, at both ends. An input function has no such times.
        """
        t = self.t - self.t[0]
        drive = self.drive
        if drive is None:
            return t, np.empty((len(t) - 1, 2, 0)), np.arange(len(t))
        clock = self.clock
        if drive.signal is not None:
            if drive.signal.function is not None:
                return None
            first, last = drive.signal.times.searchsorted(clock[[0, -1]])
            clock = np.union1d(clock, drive.signal.times[first:last])
        ends = np.stack([drive.at(clock[:-1]), drive.at(clock[1:], left=True)], axis=1)
        return np.interp(clock, self.clock, t), ends.copy(), clock.searchsorted(self.clock)

    def delayed(self, delay: Array) -> "Run":
        """Return the run with its inputs as they act, after a dead time in the user's unit."""
        if self.drive is None or self.drive.signal is None or not delay.any():
            return self
        return replace(self, drive=replace(self.drive, signal=delayed(self.drive.signal, delay)))

    def padded(self, n: int) -> "Run":
        """Return a run of `n` states. The further ones are never measured, and guessed as 0."""
        more = ((0, 0), (0, n - self.x.shape[1]))
        x = np.pad(self.x, more, constant_values=np.nan)
        return replace(self, x=x, smooth=np.pad(self.guess, more), slopes=None)

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, part: slice) -> "Run":
        arrays = {name: a for name, a in vars(self).items() if isinstance(a, np.ndarray)}
        return replace(self, **{name: array[part] for name, array in arrays.items()})  # type: ignore[arg-type]


Runs = Sequence[Run]
# Scaled states of a system, by a run's `index` and a time of its `clock`.
KnownStates = dict[tuple[int, float], Array]


def travel(run: Run) -> Array:
    """Return the length of the path up to each sample. Missing values add nothing."""
    strides = np.sqrt(np.nansum(np.diff(run.guess, axis=0) ** 2, axis=1))
    return np.concatenate([[0.0], np.cumsum(strides)])


def complete(x: Array) -> Array:
    """Say which samples have no missing value."""
    return np.asarray(np.isfinite(x).all(axis=-1))


def typical_step(runs: Runs) -> float:
    """Return the median time between samples."""
    return float(np.median(np.concatenate([np.diff(run.t) for run in runs])))


def is_scarce(runs: Runs) -> bool:
    """Say whether there are fewer than two samples for each term of an equation, or hardly any."""
    return sum(len(run) - 1 for run in runs) < max(2 * runs[0].layout.size, 12)


def spread(total: int, count: int) -> Array:
    """Return at most `count` evenly spread indices below `total`, the first and last among them."""
    return np.unique(np.linspace(0, total - 1, min(count, total)).round().astype(int))


def some_states(runs: Runs, count: int = 200) -> Array:
    """Return about `count` complete samples from all over the runs."""
    chosen = [runs[k].guess[complete(runs[k].guess)] for k in spread(len(runs), count // 2)]
    return np.concatenate([x[spread(len(x), count // len(chosen))] for x in chosen])


def past_length(run: Run, n: int) -> int:
    """Return how many of a scaled run's first samples to estimate its `n` states from."""
    wanted = np.clip((run.t - run.t[0]).searchsorted(_PAST_TIME), 2 * n + 2, _LONGEST_PAST)
    return int(max(min(wanted, len(run) // 4), 1))


def longest(runs: Runs) -> Run:
    """Return the run with the most complete samples, from the first of them on."""
    best = max(runs, key=lambda run: complete(run.guess[:-1]).sum())
    first_complete = int(np.argmax(complete(best.guess)))
    return best[first_complete:]
