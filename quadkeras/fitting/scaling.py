"""The internal units: states of unit mean-square norm that change at unit speed."""

from dataclasses import dataclass, replace

import numpy as np

from quadkeras.fitting.frame import Frame, is_bounded
from quadkeras.fitting.roughness import is_rough, noise_share
from quadkeras.fitting.runs import Run, Runs
from quadkeras.systems.driven import System, system_from
from quadkeras.systems.layout import Layout
from quadkeras.systems.observation import Observation, RelativeNoise, SlowNoise, sensor_deviations
from quadkeras.systems.transform import transform
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class Units:
    """When states are scaled apart, shifted or whitened.

    Attributes:
        mixed_units: states whose sizes differ by more are taken to be in different units.
        far: a mean of this many standard deviations makes the monomials all but collinear.
        farthest: seen from an origin this far away, such as a pressure's, all terms look alike.
        mixtures: from this condition of their correlations, states count as mixtures.
        copies: past this one, they count as copies.
        whitened_noise: the share of noise that whitening may bring out of clean data.
    """

    mixed_units: float = 100.0
    far: float = 5.0
    farthest: float = 300.0
    mixtures: float = 100.0
    copies: float = 1e8
    whitened_noise: float = 0.1


_RULES = Units()


@dataclass(frozen=True, eq=False)
class Scaling:
    """The scaled state is `unmix @ (z − offset) / scale`, and the scaled time `t / time`.

    Attributes:
        scale: one for each of the system's states `z`.
        offset: likewise.
        time: the unit of time.
        reach: how far a unit of each `z` moves the user's states: 0 for a lifted one.
        unmix: a symmetric matrix that whitens the states, if they need one.
        keeps_origin: whether the user's zero is the first guess at the rest state. If not,
            `offset` is.
        state_scale: for known equations, the unit of each of their states, hidden ones too. The
            other attributes are then those of the measurements.
    """

    scale: Array
    offset: Array
    time: float
    reach: Array
    unmix: Array | None = None
    keeps_origin: bool = True
    state_scale: Array | None = None

    @classmethod
    def of(
        cls,
        runs: Runs,
        *,
        same_units: bool,
        shift: bool,
        unit_free: bool = False,
        reach: Array | float = 1.0,
        zero: Array | None = None,
    ) -> "Scaling":
        """Choose the units for some data.

        Args:
            runs: in the system's own units.
            same_units: whether their states are known to be comparable in size.
            shift: whether there may be an offset. Coefficients that are exactly zero need none.
            unit_free: treat each state alone, so that changing one's unit, or with `shift` its
                zero, changes nothing else.
            reach: as the attribute.
            zero: the offset. By default only the states that lie far from 0 get one.
        """
        z = np.concatenate([run.guess for run in runs])
        peak = np.maximum(np.nanmax(abs(z), axis=0), 1e-300)  # so that squares stay in range
        mean = peak * np.nanmean(z / peak, axis=0)
        deviation = peak * np.nanstd(z / peak, axis=0)
        moving = deviation > 1e-12 * peak
        offset = np.where(shift & (unit_free | (abs(mean) > _RULES.far * deviation)), mean, 0.0)
        if zero is not None:
            offset = np.where(moving, zero, mean)
        sizes = np.hypot(deviation, mean - offset)
        if unit_free and not same_units:
            scale = np.where(moving, deviation, np.maximum(peak, 1e-150)) * np.sqrt(moving.sum())
        elif same_units or sizes.max() < _RULES.mixed_units * sizes[moving].min():
            scale = np.full(len(sizes), np.hypot.reduce(sizes))
        else:
            scale = np.where(moving, sizes, sizes.max()) * np.sqrt(moving.sum())
        time = _time_scale([Run(run.guess / scale, run.t) for run in runs])
        return cls(scale, offset, time, reach * np.ones(len(scale)))

    def unmixed(self, runs: Runs) -> "Scaling":
        """Return this scaling, whitened if scaled `runs` are smooth mixtures of similar states.

        A ridge would otherwise flatten the directions in which they differ.
        """
        x = np.concatenate([run.x for run in runs])
        if not (np.isfinite(x).all() and (x.std(axis=0) > 1e-9).all() and x.shape[1] > 1):
            return self
        if not _RULES.mixtures < np.linalg.cond(np.corrcoef(x.T)) < _RULES.copies:
            return self
        values, vectors = np.linalg.eigh(np.cov(x.T))
        unmix = vectors / np.sqrt(values) @ vectors.T
        unmix /= np.sqrt(np.mean(np.sum((x @ unmix) ** 2, axis=1)))
        white = [Run(run.x @ unmix, run.t) for run in runs]
        # Whitening magnifies any noise in the thin directions, and mixes that of the sensors.
        is_clean = runs[0].smooth is None
        if is_rough(white) and not (is_clean and noise_share(white) < _RULES.whitened_noise):
            return self
        return replace(self, unmix=unmix, time=self.time * _time_scale(white))

    @property
    def mix(self) -> Array:
        """The symmetric inverse of `unmix`."""
        return np.eye(len(self.scale)) if self.unmix is None else np.linalg.inv(self.unmix)

    @property
    def origin(self) -> Array:
        """The user's zero, in scaled states."""
        return self._unmixed(-self.offset / self.scale)

    @property
    def frame(self) -> Frame:
        """The frame of the user's own `Q = I` and origin, where they mean anything."""
        T = (self.scale / self.scale.max())[:, None] * self.mix
        # States in very different units have no common energy; their scaled ones may.
        usable = np.linalg.cond(T) < 1e3 and is_bounded(T.T @ T)
        is_kept = self.keeps_origin & (abs(self.origin) < _RULES.farthest)
        return Frame.of(T.T @ T if usable else np.eye(len(T)), np.where(is_kept, self.origin, 0.0))

    @property
    def weights(self) -> Array:
        """How much an error in each scaled state counts in a fit: at most 1."""
        return self.reach / self.reach.max()

    @property
    def unit(self) -> float:
        """What a weighted, scaled error is worth in the user's states, where one scale serves."""
        return float(self.scale.max() * self.reach.max())

    def padded(self, n: int) -> "Scaling":
        """Return it for `n` states, of which the further ones are hidden and have no unit."""
        if self.state_scale is not None:
            return Scaling(self.state_scale, np.zeros(n), self.time, np.ones(n))
        more = 0, n - len(self.scale)
        return replace(
            self,
            scale=np.pad(self.scale, more, constant_values=1.0),
            offset=np.pad(self.offset, more),
            reach=np.pad(self.reach, more),
        )

    def apply(self, run: Run) -> Run:
        """Return `run` in scaled units. Its own times become its `clock`."""
        slopes = None if run.slopes is None else self._unmixed(run.slopes * self.time / self.scale)
        return replace(
            run,
            x=self.states(run.x),
            t=(run.t - run.t[0]) / self.time,
            slopes=slopes,
            lost=None if run.lost is None else run.lost / self.unit**2,
            smooth=None if run.smooth is None else self.states(run.smooth),
            clock=run.t,
        )

    def scaled(self, system: System, layout: Layout) -> System:
        """Return `system` in scaled units. `layout` has its drives in the user's."""
        matrix = self._unmixed(np.diag(1 / self.scale)).T
        ranged = system_from(system.coefficients, layout, Q=system.Q, center=system.center)
        return transform(ranged, matrix, self.origin, 1 / self.time, layout.normalised())

    def unscaled(self, seen: Observation, layout: Layout) -> Observation:
        """Return a scaled observation in the user's units, with the inputs of `layout`."""
        whole = self.padded(len(seen.mean))
        M = whole.scale[:, None] * whole.mix
        of_sensors = self.scale[:, None] * self.mix
        inputs = layout.drive_scales[: len(layout.inputs)]
        observation = Observation(
            of_sensors @ seen.feedthrough / inputs,
            seen.delay,
            whole.undo(seen.mean),
            M @ seen.covariance @ M.T,
            np.sqrt(of_sensors**2 @ seen.noise**2),
            M**2 @ seen.drift / self.time,
        )
        if seen.readout is not None:
            readout = seen.readout.in_units(1 / whole.scale, 1 / inputs, 1 / self.scale)
            observation = replace(observation, readout=readout)
        # Only smooth data are whitened, so the further kinds of noise never mix.
        if seen.relative is not None:
            zero = self.undo(seen.relative.zero)
            observation = replace(observation, relative=RelativeNoise(seen.relative.share, zero))
        if seen.coloured is not None:
            deviation = seen.coloured.deviation * self.scale
            coloured = SlowNoise(deviation, seen.coloured.time * self.time)
            observation = replace(observation, coloured=coloured)
        if seen.load is not None:
            deviation = seen.load.deviation * whole.scale / self.time
            load = SlowNoise(deviation, seen.load.time * self.time)
            observation = replace(observation, load=load)
        return observation

    def white_in_units(self, seen: Observation, layout: Layout) -> Observation:
        """Undo `unscaled`, for states that are not whitened. All sensor noise counts as white."""
        whole = self.padded(len(seen.mean))
        inputs = layout.drive_scales[: len(layout.inputs)]
        return Observation(
            seen.feedthrough * inputs / self.scale[:, None],
            seen.delay,
            whole.states(seen.mean),
            seen.covariance / np.outer(whole.scale, whole.scale),
            sensor_deviations(seen) / self.scale,
            np.zeros(len(seen.mean)),
        )

    def states(self, z: Array) -> Array:
        """Return the scaled form of the system's own states."""
        return self._unmixed((z - self.offset) / self.scale)

    def undo(self, x: Array) -> Array:
        """Return the system's own states, from scaled ones."""
        return (x if self.unmix is None else x @ self.mix) * self.scale + self.offset

    def _unmixed(self, x: Array) -> Array:
        return x if self.unmix is None else x @ self.unmix


def _time_scale(runs: Runs) -> float:
    """Return the time in which the state moves by 1, at its root-mean-square speed.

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
        speed = np.sqrt(np.nansum(squares) / len(squares))
        if speed:
            speeds.append(float(speed))
        if len(speeds) > 1 and speeds[-1] > 0.8 * speeds[-2]:
            return unit / speeds[-2]
    return unit / speeds[0] if speeds else unit
