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
from quadkeras.systems import filtering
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


class Kalman:
    """Estimates of `v = (z − mean) / unit`, `(batch, n, 1)`, with covariances `P` `(batch, n, n)`.

    Args:
        endpoints: the exported model's functions, which give the dynamics and the observation.
        levels: the noise to assume.
    """

    def __init__(self, endpoints: Endpoints, levels: Noise) -> None:
        observation = endpoints.seen
        self.endpoints = endpoints
        self.mean = observation.mean
        self.unit = levels.unit
        self.n = len(observation.mean)
        self.r = observation.measured
        self.identity = np.eye(self.n)
        self.prior = filtering.standardised_prior(observation)
        variances = (levels.noise / self.unit[: self.r]) ** 2
        self.R = tf.linalg.diag(tf.maximum(variances, filtering.NOISE_FLOOR))
        self.drift = levels.drift / self.unit**2

    @property
    def copies(self) -> int:
        """How many times `predict` steps each state: once itself, and twice for each difference."""
        return 2 * self.n + 1

    def states(self, v: Tensor) -> Tensor:
        """Return the system's states `z` `(batch, n)` for standardised ones."""
        return self.mean + self.unit * v[..., 0]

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
        end, F = self._step(about, record, k)
        duration = record.times[k] - record.times[k - 1]
        Q = tf.linalg.diag(duration * self.drift + filtering.NOISE_FLOOR + slack)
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

    def update(self, v: Tensor, P: Tensor, measured: Tensor) -> tuple[Tensor, Tensor]:
        """Correct a prediction by a measurement.

        Args:
            v: the prediction, with its covariance `P`.
            P: see `v`.
            measured: `(batch, r)`, in the units of `z` and less the feedthrough. NaN where missing.

        Returns:
            The corrected `v` and `P`.
        """
        r = self.r
        y = ((measured - self.mean[:r]) / self.unit[:r])[..., None]
        is_present = tf.math.is_finite(y)
        C = tf.cast(is_present, tf.float64) * self.identity[:r]
        innovation = tf.where(is_present, y - C @ v, _ZERO)
        CP = C @ P
        S = CP @ _transposed(C) + self.R
        K = _transposed(tf.linalg.solve(S, CP))
        kept = self.identity - K @ C
        # Joseph's form stays positive definite under rounding.
        return v + K @ innovation, kept @ P @ _transposed(kept) + K @ self.R @ _transposed(K)

    def smoothed(self, measured: Tensor, record: Record) -> Tensor:
        """Find one run's likeliest path, as `filtering.iterated_smoother` does.

        Args:
            measured: `(w, r)`, as for `update`.
            record: the run's times and drives.

        Returns:
            The states `z` `(w, n)`.
        """
        slacks = tf.constant(filtering.SLACKS, tf.float64)

        def goes_on(index: Tensor, _path: Tensor, is_settled: Tensor) -> Tensor:
            return (index < len(filtering.SLACKS)) & ~is_settled

        def iterate(index: Tensor, path: Tensor, _is_settled: Tensor) -> tuple[Tensor, ...]:
            is_first = index == 0
            slack = slacks[index]
            move = self._smoothing_pass(measured, record, path, is_first, slack) - path
            # The first pass has no path to stay near, so its move is not limited.
            largest = tf.where(is_first, _ZERO, tf.reduce_max(tf.abs(move)))
            path += move / tf.maximum(largest / filtering.LONGEST_MOVE, 1)
            is_settled = (largest < filtering.SETTLED) & (slack == 0)
            return index + 1, tf.ensure_shape(path, (None, 1, self.n, 1)), is_settled

        zeros = tf.zeros((tf.shape(measured)[0], 1, self.n, 1), tf.float64)
        _, path, _ = tf.while_loop(goes_on, iterate, (0, zeros, False))
        return self.states(path[:, 0])

    def _step(self, v: Tensor, record: Record, k: Tensor) -> tuple[Tensor, Tensor]:
        """Return the state at time `k` after `v`, and its Jacobian. NaN if the model diverges."""
        model = self.endpoints
        n = self.n
        directions = np.concatenate([np.zeros((1, n)), self.identity, -self.identity])
        shifted = v + DIFFERENCE_STEP * directions[:, None, :, None]
        starts = model.scaled(tf.reshape(self.states(shifted), (-1, n)))
        ends, _, fault = record.across(k, model.cross, *model.start(starts, below(starts)))
        fault = model.within_budget(fault, "in a state estimate.")
        ends = (model.unscaled(ends) - self.mean) / self.unit
        ends = tf.where(fault < 1, ends, np.float64("nan"))
        ends = tf.transpose(tf.reshape(ends, (self.copies, -1, n)), (1, 2, 0))
        centre, forward, backward = tf.split(ends, [1, n, n], axis=2)
        return centre, (forward - backward) / (2 * DIFFERENCE_STEP)

    def _smoothing_pass(
        self, measured: Tensor, record: Record, path: Tensor, is_first: Tensor, slack: Tensor
    ) -> Tensor:
        """Filter forward and smooth back (Rauch–Tung–Striebel), giving a new `path` `(w, 1, n, 1)`.

        The first pass linearises about the filter's own estimate, and a later one about `path`.
        """
        count = tf.shape(measured)[0]
        v0, P0 = self.update(tf.zeros_like(path[0]), tf.constant(self.prior[None]), measured[:1])
        v0 = tf.ensure_shape(v0, (1, self.n, 1))
        P0 = tf.ensure_shape(P0, (1, self.n, self.n))

        def filter_step(before: tuple[Tensor, ...], k: Tensor) -> tuple[Tensor, ...]:
            v, P, _, _ = before
            about = tf.where(is_first, v, path[k - 1])
            predicted, P, cross = self.predict(v, P, about, record, k, slack)
            transposed_gain = tf.linalg.solve(P, cross)
            v, P = self.update(predicted, P, measured[k][None])
            pairs = zip((v, P, predicted, transposed_gain), before, strict=True)
            return tuple(tf.ensure_shape(new, old.shape) for new, old in pairs)

        def smoother_step(later: Tensor, here: tuple[Tensor, ...]) -> Tensor:
            v, predicted, transposed_gain = here
            return v + tf.matmul(transposed_gain, later - predicted, transpose_a=True)

        def forward_and_back() -> Tensor:
            # The last two initial values only give the shapes of the predictions and the gains.
            means, _, predicted, gains = tf.scan(filter_step, tf.range(1, count), (v0, P0, v0, P0))
            earlier_means = tf.concat([v0[None], means[:-1]], axis=0)
            steps = earlier_means, predicted, gains
            earlier = tf.scan(smoother_step, steps, means[-1], reverse=True)
            return tf.concat([earlier, means[-1:]], axis=0)

        return tf.cond(count > 1, forward_and_back, lambda: v0[None])
