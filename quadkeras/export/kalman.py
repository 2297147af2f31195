"""The extended Kalman filter and smoother of `systems.filtering`, in TensorFlow operations.

That module has the formulas and the constants. Two things differ here. The dynamics are the
exported model's own steps, so their Jacobians come from central differences. And process noise is
added once for each sample, even where a delayed input splits the interval.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from quadkeras.export.endpoints import Endpoints
from quadkeras.export.precision import below
from quadkeras.export.record import Record
from quadkeras.layers.outputs import output_jacobian, output_values
from quadkeras.systems import filtering
from quadkeras.systems.extended import ExtendedStates
from quadkeras.utils.typing import Tensor

# In deviations: the step of the central differences, far above the error of a step in time.
DIFFERENCE_STEP = 1e-4

_ZERO = np.float64(0)
_transposed = tf.linalg.matrix_transpose


class Noise(NamedTuple):
    """The parts of an `Observation` that a past may change.

    Attributes:
        unit: `(n,)`, the prior's deviations.
        noise: `(r,)`, the deviation of each measurement's noise.
        drift: `(n,)`, the variance that each state gains in unit time.
    """

    unit: Tensor
    noise: Tensor
    drift: Tensor


class Smoothed(NamedTuple):
    """What the smoother finds in one run.

    Attributes:
        states: `(w, size)`, the likeliest `ExtendedStates`, in the units of `z`.
        covariance: `(size, size)`, that of the last of them, standardised.
    """

    states: Tensor
    covariance: Tensor


class Kalman:
    """Estimates of the `ExtendedStates` `v` `(batch, size, 1)`, with their covariances `P`.

    Args:
        endpoints: the exported model's functions, under any load. They give the dynamics and the
            observation.
        levels: the noise to assume.
    """

    def __init__(self, endpoints: Endpoints, levels: Noise) -> None:
        observation = endpoints.seen
        self.endpoints = endpoints
        self.levels = levels
        self.extended = ExtendedStates(observation)
        self.mean = self.extended.mean
        self.unit = tf.concat([levels.unit, self.extended.unit[self.extended.n :]], axis=0)
        self.size = self.extended.size
        self.r = observation.measured
        self.identity = np.eye(self.size)
        self.prior = filtering.extended_prior(observation)
        self.readout = observation.readout
        self.sensor_mean = self.mean[: self.r]
        self.sensor_unit = self.unit[: self.r]
        if self.readout is not None:
            self.sensor_mean, self.sensor_unit = self.readout.mean, self.readout.deviation
        variances = (levels.noise / self.sensor_unit) ** 2
        self.R = tf.linalg.diag(tf.maximum(variances, filtering.NOISE_FLOOR))
        self.drift = levels.drift / levels.unit**2

    @property
    def copies(self) -> int:
        """How many times `predict` steps each state: once itself, and twice for each difference."""
        return 2 * self.extended.moving + 1

    def states(self, v: Tensor) -> Tensor:
        """Return the states `(batch, size)` in the units of `z`, for standardised ones."""
        return self.mean + self.unit * v[..., 0]

    def readings(self, states: Tensor, fed: Tensor) -> Tensor:
        """Return what `update` would take as `measured` at the `states`, without white noise."""
        if self.readout is None:
            return self.with_coloured(states)
        return output_values(self.readout, states, self._output_inputs(fed))

    def with_coloured(self, states: Tensor) -> Tensor:
        """Return the measured ones `(batch, r)` of `states`, with their coloured noise added."""
        moving = self.extended.moving
        measured = states[:, : self.r]
        if moving == self.size:
            return measured
        sensors = np.sign(self.extended.readout[:, moving:])
        return measured + states[:, moving:] @ sensors.T

    def coloured_kept(self, duration: Tensor) -> Tensor:
        """Return the share of each coloured noise that outlasts a `duration`."""
        return tf.exp(-duration / self.extended.times[len(self.extended.loaded) :])

    def process_noise(self, duration: Tensor) -> Tensor:
        """Return the variance `(size,)` that each of `v` gains over a `duration`."""
        gained = -tf.math.expm1(-2 * duration / self.extended.times)
        return tf.concat([duration * self.drift, gained], axis=0)

    def predict(
        self, v: Tensor, P: Tensor, about: Tensor, record: Record, k: Tensor, slack: Tensor = 0.0
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Advance an estimate from the record's time `k − 1` to its time `k`.

        Args:
            v: the estimate, with its covariance `P`.
            P: see `v`.
            about: like `v`, the state at which the dynamics are linearised.
            record: the times and the drives. One row of drives serves all states. Otherwise the
                batch's rows must be repeated `copies` times.
            k: an index into the record's times.
            slack: further process noise, as a variance.

        Returns:
            The predicted `v` and `P`, and the covariance `F P` of the new state with the old one.
            Where the model diverged, the filter starts afresh from the prior.
        """
        duration = record.times[k] - record.times[k - 1]
        moving = self.extended.moving
        end, F = self._step(about[:, :moving], record, k)
        if moving < self.size:  # Coloured noise only decays.
            kept = self.coloured_kept(duration)
            end = tf.concat([end, kept[:, None] * about[:, moving:]], axis=1)
            further = (0, self.size - moving)
            F = tf.pad(F, [(0, 0), further, further]) + tf.linalg.diag(tf.pad(kept, [(moving, 0)]))
        Q = tf.linalg.diag(self.process_noise(duration) + filtering.NOISE_FLOOR + slack)
        v = end + F @ (v - about)
        cross = F @ P
        P = tf.matmul(cross, F, transpose_b=True) + Q
        P *= 1 + filtering.INFLATION * self.identity

        mean_square = tf.reduce_sum(v**2 + P * self.identity, axis=(1, 2), keepdims=True)
        is_sane = mean_square < filtering.DIVERGED
        v = tf.where(is_sane, v, _ZERO)
        P = tf.where(is_sane, P, self.prior)
        cross = tf.where(is_sane, cross, _ZERO)
        return v, P, cross

    def update(
        self, v: Tensor, P: Tensor, measured: Tensor, fed: Tensor, about: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        """Correct a prediction by a measurement.

        Args:
            v: the prediction, with its covariance `P`.
            P: see `v`.
            measured: `(batch, r)`, in the units of `z` and less the feedthrough. NaN where missing.
            fed: `(batch, r)`, that feedthrough. For output equations, it is any inputs of those.
            about: like `v`, where those are linearised. By default that is `v`.

        Returns:
            The corrected `v` and `P`.
        """
        y = ((measured - self.sensor_mean) / self.sensor_unit)[..., None]
        is_present = tf.math.is_finite(y)
        slopes = self.extended.readout
        if self.readout is not None:
            slopes, intercepts = self._linearised_outputs(v if about is None else about, fed)
            y -= intercepts
        C = tf.cast(is_present, tf.float64) * slopes
        innovation = tf.where(is_present, y - C @ v, _ZERO)
        CP = C @ P
        R = self._sensor_covariance(v, P, fed)
        S = CP @ _transposed(C) + R
        K = _transposed(tf.linalg.solve(S, CP))
        kept = self.identity - K @ C
        # Joseph's form stays positive definite under rounding.
        return v + K @ innovation, kept @ P @ _transposed(kept) + K @ R @ _transposed(K)

    def smoothed(self, measured: Tensor, fed: Tensor, record: Record) -> Smoothed:
        """Find one run's likeliest path, as `filtering.iterated_smoother` does.

        Args:
            measured: `(w, r)`, as for `update`.
            fed: likewise.
            record: the run's times and drives.
        """
        slacks = tf.constant(filtering.SLACKS, tf.float64)
        start = tf.zeros((1, self.size, 1), tf.float64)
        if self.readout is not None:
            slacks = tf.zeros_like(slacks)
            start = self._likeliest_start(measured, fed, record)

        def goes_on(index: Tensor, _path: Tensor, _P: Tensor, is_settled: Tensor) -> Tensor:
            return (index < len(filtering.SLACKS)) & ~is_settled

        def iterate(
            index: Tensor, path: Tensor, _P: Tensor, _is_settled: Tensor
        ) -> tuple[Tensor, ...]:
            is_first = index == 0
            slack = slacks[index]
            new_path, P = self._smoothing_pass(measured, fed, record, path, is_first, slack, start)
            move = new_path - path
            # The first pass has no path to stay near, so its move is not limited.
            largest = tf.where(is_first, _ZERO, tf.reduce_max(tf.abs(move)))
            path += move / tf.maximum(largest / filtering.LONGEST_MOVE, 1)
            is_settled = (largest < filtering.SETTLED) & (slack == 0) & ~is_first
            path = tf.ensure_shape(path, (None, 1, self.size, 1))
            return index + 1, path, tf.ensure_shape(P, self.prior.shape), is_settled

        zeros = tf.zeros((tf.shape(measured)[0], 1, self.size, 1), tf.float64)
        _, path, P, _ = tf.while_loop(goes_on, iterate, (0, zeros, tf.constant(self.prior), False))
        return Smoothed(self.states(path[:, 0]), P)

    def _likeliest_start(self, measured: Tensor, fed: Tensor, record: Record) -> Tensor:
        """Return the `(1, size, 1)` that `filtering.likeliest_start` would choose."""
        starts = filtering.trial_starts(self.prior)[..., None]
        prior = np.tile(filtering.START_SHARE * self.prior, (len(starts), 1, 1))

        def taken_in(k: Tensor, v: Tensor, P: Tensor, costs: Tensor) -> tuple[Tensor, ...]:
            slopes, intercepts = self._linearised_outputs(v, fed[k][None])
            y = (measured[k] - self.sensor_mean) / self.sensor_unit
            errors = y - (intercepts + slopes @ v)[..., 0]
            sizes = tf.linalg.diag_part(slopes @ P @ _transposed(slopes) + self.R)
            each = tf.where(tf.math.is_finite(y), errors**2 / sizes + tf.math.log(sizes), _ZERO)
            v, P = self.update(v, P, measured[k][None], fed[k][None])
            found = v, P, costs + tf.reduce_sum(each, axis=1)
            shapes = starts.shape, prior.shape, (len(starts),)
            return k + 1, *map(tf.ensure_shape, found, shapes)

        def step(k: Tensor, v: Tensor, P: Tensor, costs: Tensor) -> tuple[Tensor, ...]:
            return taken_in(k, *self.predict(v, P, v, record, k)[:2], costs)

        first = taken_in(tf.constant(0), tf.constant(starts), tf.constant(prior), _ZERO)
        count = tf.minimum(tf.shape(measured)[0], filtering.START_SAMPLES)
        *_, costs = tf.while_loop(lambda k, *_: k < count, step, first)
        return tf.gather(starts, tf.argmin(costs))[None]

    def _linearised_outputs(self, about: Tensor, fed: Tensor) -> tuple[Tensor, Tensor]:
        """Return the slopes and the intercepts of the standardised output equations."""
        assert self.readout is not None
        z = self.states(about)
        jacobian = output_jacobian(self.readout, z, self._output_inputs(fed))
        slopes = jacobian * self.unit / self.sensor_unit[:, None]
        values = (self.readings(z, fed) - self.sensor_mean) / self.sensor_unit
        return slopes, values[..., None] - slopes @ about

    def _output_inputs(self, fed: Tensor) -> Tensor:
        return fed if self.endpoints.seen.takes_inputs else None

    def _sensor_covariance(self, v: Tensor, P: Tensor, fed: Tensor) -> Tensor:
        """Return that of the white and the relative noise, expected from the prediction."""
        relative = self.endpoints.seen.relative
        if relative is None:
            return self.R
        r = self.r
        distance = (self.states(v)[:, :r] + fed - relative.zero) / self.unit[:r]
        mean_square = distance**2 + tf.linalg.diag_part(P)[:, :r]
        return self.R + tf.linalg.diag(relative.share**2 * mean_square)

    def _step(self, v: Tensor, record: Record, k: Tensor) -> tuple[Tensor, Tensor]:
        """Return the moving states at time `k` after `v`, and their Jacobian. NaN if diverged."""
        model = self.endpoints
        n = self.extended.moving
        mean = self.mean[:n]
        unit = self.unit[:n]
        directions = np.concatenate([np.zeros((1, n)), np.eye(n), -np.eye(n)])
        shifted = v + DIFFERENCE_STEP * directions[:, None, :, None]
        starts = model.scaled(tf.reshape(mean + unit * shifted[..., 0], (-1, n)))
        ends, _, fault = record.across(k, model.cross, *model.start(starts, below(starts)))
        fault = model.within_budget(fault, "in a state estimate.")
        ends = (model.unscaled(ends) - mean) / unit
        ends = tf.where(fault < 1, ends, np.float64("nan"))
        ends = tf.transpose(tf.reshape(ends, (self.copies, -1, n)), (1, 2, 0))
        centre, forward, backward = tf.split(ends, [1, n, n], axis=2)
        return centre, (forward - backward) / (2 * DIFFERENCE_STEP)

    def _smoothing_pass(
        self,
        measured: Tensor,
        fed: Tensor,
        record: Record,
        path: Tensor,
        is_first: Tensor,
        slack: Tensor,
        start: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Filter forward and smooth back (Rauch–Tung–Striebel).

        The first pass linearises about the filter's own estimate, and a later one about `path`.
        With output equations, the first begins near `start`.

        Returns:
            A new `path` `(w, 1, size, 1)`, and the covariance of its last state.
        """
        count = tf.shape(measured)[0]
        prior = tf.constant(self.prior[None])
        if self.readout is not None:
            prior = tf.where(is_first, filtering.START_SHARE * prior, prior)
        v0 = tf.where(is_first, start, _ZERO)
        v0, P0 = self.update(v0, prior, measured[:1], fed[:1], tf.where(is_first, start, path[0]))
        v0 = tf.ensure_shape(v0, (1, self.size, 1))
        P0 = tf.ensure_shape(P0, prior.shape)

        def filter_step(before: tuple[Tensor, ...], k: Tensor) -> tuple[Tensor, ...]:
            v, P, _, _ = before
            about = tf.where(is_first, v, path[k - 1])
            predicted, P, cross = self.predict(v, P, about, record, k, slack)
            transposed_gain = tf.linalg.solve(P, cross)
            about = tf.where(is_first, predicted, path[k])
            v, P = self.update(predicted, P, measured[k][None], fed[k][None], about)
            pairs = zip((v, P, predicted, transposed_gain), before, strict=True)
            return tuple(tf.ensure_shape(new, old.shape) for new, old in pairs)

        def smoother_step(later: Tensor, here: tuple[Tensor, ...]) -> Tensor:
            v, predicted, transposed_gain = here
            return v + tf.matmul(transposed_gain, later - predicted, transpose_a=True)

        def forward_and_back() -> tuple[Tensor, Tensor]:
            # The last two initial values only give the shapes of the predictions and the gains.
            first = (v0, P0, v0, P0)
            means, covariances, predicted, gains = tf.scan(filter_step, tf.range(1, count), first)
            earlier_means = tf.concat([v0[None], means[:-1]], axis=0)
            steps = earlier_means, predicted, gains
            earlier = tf.scan(smoother_step, steps, means[-1], reverse=True)
            return tf.concat([earlier, means[-1:]], axis=0), covariances[-1, 0]

        return tf.cond(count > 1, forward_and_back, lambda: (v0[None], P0[0]))
