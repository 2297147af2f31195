"""A fitted model in its own scaled units, as the compiled filter and the random draws take it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quadkeras.export.snapshot import Snapshot
from quadkeras.fitting.runs import Drive, Run
from quadkeras.systems.driven import System, midway_field, system_from
from quadkeras.systems.guard import GuardField
from quadkeras.systems.layout import Layout
from quadkeras.systems.observation import (
    Observation,
    RelativeNoise,
    SlowNoise,
    delayed,
    deviations,
    sensor_deviations,
    sensor_prior,
)
from quadkeras.systems.signals import Signal
from quadkeras.systems.transform import transform
from quadkeras.utils.typing import Array

# A step times the fastest rate, up to which RK4 is stable with a margin.
_STABLE = 1.5
# The step is chosen at the states' mean, and along this many of their principal axes.
_AXES = 4
# The filter's steps need not be more accurate than the noise, within these limits.
_STEP_ERRORS = (1e-6, 1e-3)


@dataclass(frozen=True, eq=False)
class Record:
    """Measurements along one run, in the user's units.

    Attributes:
        y: `(T, r)`, in the basis's coordinates. NaN where missing.
        times: `(T,)`, increasing.
        signal: the inputs as they were recorded, if the model has any.
        parameters: one vector, if the model has any.
    """

    y: Array
    times: Array
    signal: Signal | None
    parameters: Array | None

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice) -> "Record":
        return Record(self.y[rows], self.times[rows], self.signal, self.parameters)


@dataclass(frozen=True, eq=False)
class ScaledModel:
    """A model in the states `(z − offset) / scale` and the time `t / time_scale`.

    Its inputs and parameters are divided by the layout's `drive_scales`.

    Attributes:
        snapshot: the model, with those units.
        user_observation: its noise, in the user's units.
        fitted_share: its coefficients over the values that they were fitted to, or 0 if unknown.
    """

    snapshot: Snapshot
    user_observation: Observation
    fitted_share: float = 0.0

    @cached_property
    def layout(self) -> Layout:
        """The terms, with the ranges of the scaled drives."""
        return self.snapshot.table_layout.normalised()

    @cached_property
    def system(self) -> System:
        """The fitted equations."""
        return system_from(self.snapshot.table * self.snapshot.layout.term_scales, self.layout)

    @cached_property
    def guard(self) -> GuardField | None:
        """The model's guard, if it has one."""
        units = self.snapshot
        if units.guard is None:
            return None
        return units.guard.moved(1 / units.scale, self.origin, 1 / units.time_scale)

    @property
    def origin(self) -> Array:
        """`(n,)`: the scaled state where `z` is 0."""
        return -self.snapshot.offset / self.snapshot.scale

    @cached_property
    def observation(self) -> Observation:
        """The prior and the noise. Its dead time stays in the user's unit."""
        given = self.user_observation
        scale = self.snapshot.scale
        time_scale = self.snapshot.time_scale
        _, sensor_scale = self.snapshot.sensor_units
        input_scales = self.snapshot.layout.drive_scales[: len(self.layout.inputs)]

        relative = coloured = load = readout = None
        if given.readout is not None:
            readout = given.readout.in_units(scale, input_scales, sensor_scale)
        if given.relative is not None:
            relative = RelativeNoise(given.relative.share, self.readings(given.relative.zero))
        if given.coloured is not None:
            deviation = given.coloured.deviation / sensor_scale
            coloured = SlowNoise(deviation, given.coloured.time / time_scale)
        if given.load is not None:
            deviation = given.load.deviation * time_scale / scale
            load = SlowNoise(deviation, given.load.time / time_scale)
        return Observation(
            feedthrough=given.feedthrough * input_scales / sensor_scale[:, None],
            delay=given.delay,
            mean=self.scaled(given.mean),
            covariance=given.covariance / np.outer(scale, scale),
            noise=given.noise / sensor_scale,
            drift=given.drift * time_scale / scale**2,
            relative=relative,
            coloured=coloured,
            load=load,
            readout=readout,
        )

    @cached_property
    def for_filtering(self) -> "ScaledModel":
        """The model with a further drift, for the error of its coefficients.

        On new data, that error adds the `fitted_share` of the noise's variance to the predictions'
        (Akaike's final prediction error). Here it does so in each unit of time. A filter that took
        the coefficients for exact would stop listening to the sensors, and lose a chaotic system.
        """
        given = self.user_observation
        sizes = deviations(given)
        noise = sensor_deviations(given)
        of_states = np.mean(noise / sensor_prior(given)[1]) * sizes
        if given.readout is None:
            of_states[: given.measured] = noise
        further = self.fitted_share * of_states**2 / self.snapshot.time_scale
        return ScaledModel(self.snapshot, replace(given, drift=given.drift + further))

    @cached_property
    def slow_noise(self) -> SlowNoise:
        """The loads and then the coloured noise, which follow `z` in the filter's state."""
        observation = self.observation
        parts = [part for part in (observation.load, observation.coloured) if part is not None]
        return SlowNoise(*np.hstack([np.empty((2, 0)), *parts]))

    @cached_property
    def step(self) -> float:
        """An RK4 step that is accurate beside the noise, at typical states."""
        from quadkeras.algorithms.estimator.kernels import accurate_step  # It loads TensorFlow.

        error = np.clip(np.linalg.norm(self.observation.noise), *_STEP_ERRORS)
        return accurate_step(self.system, self._typical_states, error)

    @cached_property
    def stable_step(self) -> float:
        """An RK4 step that is just stable at typical states."""
        jacobians = midway_field(self.system).jacobian(self._typical_states)
        fastest_rate = abs(np.linalg.eigvals(jacobians)).max()
        return float(_STABLE / max(fastest_rate, 1e-300))

    def scaled(self, z: Array) -> Array:
        """Scale states `(..., n)`."""
        return (z - self.snapshot.offset) / self.snapshot.scale

    def readings(self, y: Array) -> Array:
        """Scale measurements `(..., r)`."""
        offset, scale = self.snapshot.sensor_units
        return (y - offset) / scale

    def unscaled_readings(self, readings: Array) -> Array:
        """Undo `readings`."""
        offset, scale = self.snapshot.sensor_units
        return offset + scale * readings

    def unscaled_system(self, system: System) -> System:
        """Return a scaled system in the user's units, with its hints and the model's names."""
        units = self.snapshot
        moved = transform(system, units.scale, units.offset, units.time_scale, units.layout)
        named = system_from(
            moved.coefficients,
            units.layout,
            getattr(units.system, "drive_names", None),
            names=units.system.names,
            Q=moved.Q,
            center=moved.center,
        )
        named._field = moved._field  # It keeps an offset's digits.
        return named

    def run(self, record: Record) -> Run:
        """Return a record as a scaled run, with its inputs as they act after their dead time."""
        drive = None
        if not self.layout.is_plain:
            signal = record.signal and delayed(record.signal, self.user_observation.delay)
            drive = Drive(self.snapshot.layout, signal, record.parameters)
        t = (record.times - record.times[0]) / self.snapshot.time_scale
        return Run(self.readings(record.y), t, drive=drive, clock=record.times)

    def allowed(self, states: Array) -> Array:
        """Return the nearest scaled states that the model can have: none below 0, if positive."""
        return np.maximum(states, self.origin) if self.snapshot.positive else states

    def loads(self, v: Array) -> Array | float:
        """Return the loads `(..., n)` in the filter's states `v`, or 0 if the model has none."""
        n = self.layout.n
        return 0.0 if self.observation.load is None else v[..., n : 2 * n]

    def coloured(self, v: Array) -> Array | float:
        """Return the coloured noise `(..., r)` in the filter's states `v`, or 0 without any."""
        observation = self.observation
        return 0.0 if observation.coloured is None else v[..., -observation.measured :]

    @cached_property
    def _typical_states(self) -> Array:
        observation = self.observation
        variances, axes = np.linalg.eigh(observation.covariance)
        reaches = 2 * (axes * np.sqrt(abs(variances))).T[-_AXES:]
        return self.allowed(observation.mean + np.vstack([0 * reaches[0], reaches, -reaches]))
