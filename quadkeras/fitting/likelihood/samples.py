"""Runs as the compiled filter takes them: end to end, with a row for each RK4 step."""

from typing import NamedTuple

import numpy as np

from quadkeras.fitting.runs import Run, Runs
from quadkeras.utils.typing import Array

# No interval takes more RK4 steps than this. A model that needs more diverges in the filter.
_MOST_STEPS = 64
# An input that is a function is taken as linear over this many parts of each interval.
_FUNCTION_PARTS = 4


class Samples(NamedTuple):
    """The measurements of some runs, at `T` rows. Each row is one RK4 step after the one before.

    Attributes:
        y: `(T, r)`, NaN where nothing was measured, as between two samples.
        inputs: `(T, k)`, scaled, which a feedthrough adds to the measurements.
        steps: `(T,)`, the time since the row before. It is 0 where a run begins.
        drives: `(T, 2, count)`, the scaled inputs and parameters at both ends of that step.
        rows: those that are the runs' samples, in their order.
    """

    y: Array
    inputs: Array
    steps: Array
    drives: Array
    rows: Array

    @classmethod
    def of(cls, runs: Runs, longest_step: float) -> "Samples":
        """Lay out scaled `runs`, whose inputs are as they act after any dead time."""
        parts = [_of_run(run, longest_step) for run in runs]
        first_rows = np.cumsum([0, *(len(part.y) for part in parts)])
        for part, first_row in zip(parts, first_rows, strict=False):
            part.rows[:] += first_row
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def measurements(self) -> int:
        """The number of values that were measured."""
        return int(np.isfinite(self.y).sum())

    @property
    def longest_run(self) -> float:
        """The duration of the longest run."""
        return float(np.add.reduceat(self.steps, np.flatnonzero(self.steps == 0)).max())

    @property
    def interval(self) -> float:
        """The median time from one sample of a run to the next."""
        intervals = np.diff(np.cumsum(self.steps)[self.rows])
        return float(np.median(intervals[intervals > 0]))


def _of_run(run: Run, longest_step: float) -> Samples:
    """Cut the intervals of one run into RK4 steps, of which none crosses a jump of an input."""
    times, drives, sampled = run.knots or _knots_of_function(run)
    durations = np.diff(times)
    counts = np.clip(np.ceil(durations / longest_step), 1, _MOST_STEPS).astype(int)
    last_rows = np.append(0, np.cumsum(counts))

    interval = np.repeat(np.arange(len(counts)), counts)
    place = np.arange(len(interval)) - last_rows[interval]
    shares = np.stack([place, place + 1], axis=1) / counts[interval, None]
    begin = drives[interval, :1]
    end = drives[interval, 1:]
    step_drives = begin + shares[..., None] * (end - begin)
    # Knots that differ only by rounding must not pass for the beginning of a run.
    steps = np.maximum(durations / counts, 1e-300)[interval]

    rows = last_rows[sampled]
    y = np.full((len(steps) + 1, run.x.shape[1]), np.nan)
    y[rows] = run.x
    inputs = np.zeros((len(y), len(run.layout.inputs)))
    inputs[rows] = run.inputs
    no_step = ((1, 0), (0, 0), (0, 0))
    return Samples(y, inputs, np.append(0.0, steps), np.pad(step_drives, no_step), rows)


def _knots_of_function(run: Run) -> tuple[Array, Array, Array]:
    """Return what `Run.knots` does, for inputs that are functions of time."""
    assert run.drive is not None
    samples = np.arange(len(run))
    places = np.linspace(0, len(run) - 1, _FUNCTION_PARTS * (len(run) - 1) + 1)
    clock = np.interp(places, samples, run.clock)
    first, middle, last = np.moveaxis(run.drive.over(clock[:-1], clock[1:]), 1, 0)
    # The line is moved to have the function's mean by Simpson's rule.
    sag = 2 / 3 * (middle - (first + last) / 2)
    ends = np.stack([first + sag, last + sag], axis=1)
    return np.interp(places, samples, run.t), ends, _FUNCTION_PARTS * samples
