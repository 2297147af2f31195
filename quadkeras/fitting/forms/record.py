"""The data as a form is fitted to them: end to end, in the user's units, and cut into windows."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from quadkeras.fitting.likelihood.levels import LEAST_NOISE
from quadkeras.fitting.likelihood.samples import Samples
from quadkeras.fitting.native import plain
from quadkeras.fitting.runs import Runs
from quadkeras.fitting.scaling import Scaling
from quadkeras.utils.typing import Array


@dataclass(frozen=True, eq=False)
class Record:
    """Some runs at `T` rows: their samples, and any further times at which an input jumps or bends.

    Attributes:
        y: `(T, r)`, NaN where nothing was measured.
        smooth: `(T, r)`, a curve through those, without gaps.
        steps: `(T,)`, the time since the row before. It is 0 where a run begins.
        drives: `(T, 2, count)`, the inputs and parameters at both ends of that step.
        sampled: `(T, count)`, those at the row itself, after any jump.
        rows: those that are samples.
        labels: one for each of those, by which another record of the same runs knows it.
        time: that in which the states move by about their own size.
        weights: `(T, r)`, which multiply the errors where the noise is not of one size.
    """

    y: Array
    smooth: Array
    steps: Array
    drives: Array
    sampled: Array
    rows: Array
    labels: Array
    time: float
    weights: Array

    @classmethod
    def of(cls, runs: Runs, scaling: Scaling) -> "Record":
        """Lay out scaled `runs`, whose units are those of `scaling`."""
        samples = Samples.of(runs, np.inf)
        drive = runs[0].drive
        units = np.ones(0) if drive is None else drive.layout.drive_scales
        sampled = samples.drives[:, 1].copy()
        if drive is not None:
            at_samples = [run.drive.at(run.clock) for run in runs if run.drive is not None]
            sampled[samples.rows] = np.concatenate(at_samples)

        guesses = np.concatenate([run.guess for run in runs])
        all_rows = np.arange(len(samples.y))
        smooth = np.zeros(samples.y.shape)
        for column, guess in zip(smooth.T, guesses.T, strict=True):
            is_known = np.isfinite(guess)
            if is_known.any():
                column[:] = np.interp(all_rows, samples.rows[is_known], guess[is_known])
        return cls(
            y=scaling.undo(samples.y),
            smooth=scaling.undo(smooth),
            steps=plain(samples.steps * scaling.time),
            drives=plain(samples.drives * units),
            sampled=sampled * units,
            rows=samples.rows,
            labels=np.concatenate([run.index + 1j * run.clock for run in runs]),
            time=scaling.time,
            weights=np.ones(samples.y.shape),
        )

    @cached_property
    def is_measured(self) -> Array:
        """`(T, r)`: a mask of the measurements, which gives the order of flat arrays of them."""
        return np.isfinite(self.y)

    @cached_property
    def counts(self) -> Array:
        """`(r,)`: how often each column was measured."""
        return self.is_measured.sum(axis=0)

    @cached_property
    def deviations(self) -> Array:
        """`(r,)`: how far each column moves. One that does not has its size, or else 1."""
        moved = self.smooth.std(axis=0)
        size = abs(self.smooth).max(axis=0)
        return np.where(moved > 1e-12 * size, moved, np.where(size > 0, size, 1.0))

    @property
    def least_noise(self) -> Array:
        """`(r,)`: an error below this counts as none."""
        return LEAST_NOISE * self.deviations

    @cached_property
    def run_edges(self) -> Array:
        """The row at which each run begins, and then the number of rows."""
        return np.append(np.flatnonzero(self.steps == 0), len(self.steps))

    @cached_property
    def longest_run(self) -> int:
        """The most samples in one run."""
        return int(np.diff(self.rows.searchsorted(self.run_edges)).max())

    @cached_property
    def samples_in_unit_time(self) -> float:
        """About how many samples lie in `time`."""
        intervals = np.diff(np.cumsum(self.steps)[self.rows])
        return float(self.time / np.median(intervals[intervals > 0]))

    def windows(self, length: int) -> Array:
        """Cut each run into equal windows of about `length` samples, and return their edges."""
        firsts = []
        for begin, end in pairwise(self.rows.searchsorted(self.run_edges)):
            count = max(round((end - begin) / length), 1)
            firsts.append(self.rows[np.linspace(begin, end, count, endpoint=False).astype(int)])
        return np.concatenate([*firsts, [len(self.steps)]])
