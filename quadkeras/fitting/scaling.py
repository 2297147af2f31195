"""The internal units: states of unit mean-square norm that change at unit speed."""

from dataclasses import dataclass

import numpy as np

from quadkeras.fitting.runs import Run, Runs
from quadkeras.typing import Array

# States whose sizes differ by more than this are taken to be in different units.
_MIXED_UNITS = 100.0
# A mean of this many standard deviations makes the monomials all but collinear.
_FAR_FROM_ORIGIN = 5.0


@dataclass(frozen=True, eq=False)
class Scaling:
    """The scaled state is `(z − offset) / scale`, and the scaled time `t / time`.

    `reach` says how far a unit of each `z` moves the user's states: 0 for a lifted one.
    """

    scale: Array
    offset: Array
    time: float
    reach: Array

    @classmethod
    def of(
        cls, runs: Runs, *, same_units: bool, shift: bool, reach: Array | float = 1.0
    ) -> "Scaling":
        """Measure `runs`. `same_units` promises that their states are comparable in size.

        Without `shift` the offset is zero.
        """
        z = np.concatenate([run.x for run in runs])
        peak = np.maximum(np.nanmax(abs(z), axis=0), 1e-300)  # so that squares stay in range
        mean, deviation = peak * np.nanmean(z / peak, axis=0), peak * np.nanstd(z / peak, axis=0)
        moving = deviation > 1e-12 * peak
        offset = np.where(shift & (abs(mean) > _FAR_FROM_ORIGIN * deviation), mean, 0.0)
        sizes = np.hypot(deviation, mean - offset)
        if same_units or sizes.max() < _MIXED_UNITS * sizes[moving].min():
            scale = np.full(len(sizes), np.hypot.reduce(sizes))
        else:
            scale = np.where(moving, sizes, sizes.max()) * np.sqrt(moving.sum())
        time = _time_scale([Run(run.x / scale, run.t) for run in runs])
        return cls(scale, offset, time, reach * np.ones(len(scale)))

    @property
    def origin(self) -> Array:
        """The user's zero, in scaled states."""
        return -self.offset / self.scale

    @property
    def weights(self) -> Array:
        """How much an error in each scaled state counts in a fit: at most 1."""
        return self.reach / self.reach.max()

    @property
    def unit(self) -> float:
        """What a weighted, scaled error is worth in the user's states, where one scale serves."""
        return float(self.scale.max() * self.reach.max())

    def apply(self, run: Run) -> Run:
        slopes = None if run.slopes is None else run.slopes * self.time / self.scale
        lost = None if run.lost is None else run.lost / self.unit**2
        x, t = (run.x - self.offset) / self.scale, (run.t - run.t[0]) / self.time
        return Run(x, t, slopes, lost, run.norms)

    def undo(self, x: Array) -> Array:
        return x * self.scale + self.offset


def _time_scale(runs: Runs) -> float:
    """The time in which the state moves by 1, at its root-mean-square speed.

    Slopes are taken over longer and longer lags while noise still makes them fall.
    """
    unit = max(run.t[-1] - run.t[0] for run in runs)
    speeds: list[float] = []
    for lag in 2 ** np.arange(12):
        slopes = [
            (run.x[lag:] - run.x[:-lag]) / ((run.t[lag:] - run.t[:-lag]) / unit)[:, None]
            for run in runs
            if len(run) > lag
        ]
        if not slopes:
            break
        squares = np.concatenate(slopes) ** 2
        if speed := np.sqrt(np.nansum(squares) / len(squares)):
            speeds.append(float(speed))
        if len(speeds) > 1 and speeds[-1] > 0.8 * speeds[-2]:
            return unit / speeds[-2]
    return unit / speeds[0] if speeds else unit
