"""The parameters of a noise model, and first guesses at those of each kind of noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from quadkeras.fitting.likelihood.loops import CONTINUAL
from quadkeras.fitting.likelihood.passes import FilterPass
from quadkeras.systems.observation import Observation, RelativeNoise, SlowNoise, deviations
from quadkeras.utils.typing import Array

# The rows of a table of levels. All are logarithms but `ZERO`, which is in the state's deviations.
WHITE, SHARE, ZERO, COLOUR, COLOUR_TIME, DISTURBANCE, LOAD = range(7)
# The rows of each kind of noise that a model may have besides white noise. The first is its size.
KINDS = {
    "disturbances": [DISTURBANCE],
    "load": [LOAD],
    "coloured": [COLOUR, COLOUR_TIME],
    "relative": [SHARE, ZERO],
}
# In scaled states. Even exact samples are only matched to RK4's error.
LEAST_NOISE = 3e-5
# How many time scales the guesses at a kind of noise spread over.
_GUESSES = 4


@dataclass(frozen=True, eq=False)
class Levels:
    """A noise model of a scaled system.

    Attributes:
        table: `(7, n)`, with a column for each state, and NaN for what the model does not have.
        base: gives the prior, the feedthrough and the dead time.
        interval: the time between samples.
        duration: that of the longest run. It is the load's correlation time, so that within a run
            the load walks at random, about a mean that belongs to the system's constant term.
        timing: of the disturbances, one of `loops.TIMINGS`.
    """

    table: Array
    base: Observation
    interval: float
    duration: float
    timing: int = CONTINUAL

    @classmethod
    def white(cls, base: Observation, interval: float, duration: float) -> "Levels":
        """Return the model with only the white noise of `base`."""
        table = np.full((LOAD + 1, len(base.mean)), np.nan)
        table[WHITE, : base.measured] = np.log(np.maximum(base.noise, LEAST_NOISE))
        return cls(table, base, interval, duration)

    @property
    def is_free(self) -> Array:
        """A mask of the table's parameters."""
        return ~np.isnan(self.table)

    @property
    def kinds(self) -> list[str]:
        """The kinds of noise that it has besides white noise."""
        return [kind for kind, rows in KINDS.items() if self.is_free[rows].any()]

    @property
    def observation(self) -> Observation:
        """The model as a filter takes it."""
        r = self.base.measured
        kinds = self.kinds
        sizes = np.nan_to_num(np.exp(self.table))
        relative = coloured = load = None
        if "relative" in kinds:
            zero = self.base.mean + deviations(self.base) * np.nan_to_num(self.table[ZERO])
            relative = RelativeNoise(sizes[SHARE, :r], zero[:r])
        if "coloured" in kinds:
            times = np.where(self.is_free[COLOUR], sizes[COLOUR_TIME], self.interval)
            coloured = SlowNoise(sizes[COLOUR, :r], times[:r])
        if "load" in kinds:
            load = SlowNoise(sizes[LOAD], np.full(len(sizes[LOAD]), self.duration))
        return replace(
            self.base,
            noise=sizes[WHITE, :r],
            drift=sizes[DISTURBANCE] ** 2,
            relative=relative,
            coloured=coloured,
            load=load,
        )

    def moved(self, step: Array) -> "Levels":
        """Add a `step` to the free parameters, and keep them within their limits."""
        table = self.table.copy()
        table[self.is_free] += step
        table[WHITE] = np.maximum(table[WHITE], np.log(LEAST_NOISE))
        times = np.log([self.interval / 2, self.duration])
        table[COLOUR_TIME] = np.clip(table[COLOUR_TIME], *times)
        return replace(self, table=table)

    def without(self, kind: str, state: int) -> "Levels":
        """Return the model in which one state lacks a `kind` of noise."""
        table = self.table.copy()
        table[KINDS[kind], state] = np.nan
        return replace(self, table=table)

    def guesses(self, kind: str, present: FilterPass) -> Iterator["Levels"]:
        """Yield models that also have a `kind` of noise. `present` is a pass under this one."""
        if kind == "relative":
            yield self._with_relative_noise(present)
            return
        r = self.base.measured
        unit = deviations(self.base)
        # What is to be explained: the error of a typical prediction.
        errors = np.ma.masked_invalid(abs(present.innovations.errors))
        size = np.maximum(np.ma.median(errors, axis=0).filled(0.0), LEAST_NOISE)
        size = np.append(size, np.mean(size / unit[:r]) * unit[r:])
        longest = max(self.duration / 8, 2 * self.interval)
        # Each guess gives the filter another time over which it forgets.
        for memory in np.geomspace(self.interval, longest, _GUESSES):
            table = self.table.copy()
            if kind == "disturbances":
                table[DISTURBANCE] = np.log(size * np.sqrt(self.interval) / memory)
            elif kind == "load":
                table[LOAD] = np.log(size * np.sqrt(self.interval * self.duration) / memory**2)
            else:
                table[COLOUR, :r] = np.log(size[:r])
                table[COLOUR_TIME, :r] = np.log(memory)
                table[WHITE] -= 0.3
            yield replace(self, table=table)

    def _with_relative_noise(self, present: FilterPass) -> "Levels":
        """Guess each sensor's relative noise, by a parabola through its squared residuals."""
        table = self.table.copy()
        unit = deviations(self.base)
        innovations = present.innovations
        for sensor in range(self.base.measured):
            measured = present.is_measured[:, sensor]
            errors = innovations.errors[measured, sensor]
            if len(errors) < 3:
                continue
            predictions = present.samples.y[measured, sensor] - errors
            readings = (predictions - self.base.mean[sensor]) / unit[sensor]
            squares = errors**2 / innovations.variances[measured, sensor]
            curvature, slope, level = np.linalg.lstsq(np.vander(readings, 3), squares)[0]
            # A line or a downward parabola is read as one whose zero lies beside the data.
            curvature = max(curvature, abs(slope) / 8, 1e-3)
            zero = -slope / (2 * curvature)
            least = max(level - curvature * zero**2, 0.05)
            table[SHARE, sensor] = table[WHITE, sensor] + np.log(np.sqrt(curvature) / unit[sensor])
            table[ZERO, sensor] = zero
            table[WHITE, sensor] += np.log(least) / 2
        return replace(self, table=table)
