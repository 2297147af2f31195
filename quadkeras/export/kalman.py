"""The extended Kalman filter and smoother of `systems.filtering`, in TensorFlow operations."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from quadkeras.export.endpoints import Endpoints
from quadkeras.export.precision import below
from quadkeras.export.record import Record
from quadkeras.systems import filtering
from quadkeras.utils.typing import Tensor

# In deviations: the nudge of the central differences, far above the error of a step.
NUDGE = 1e-4


class Noise(NamedTuple):
    """As in an `Observation`, whose prior has the deviations `unit`."""

    unit: Tensor
    noise: Tensor
    drift: Tensor


class Kalman:
    """Estimates of `v = (z − mean) / unit`, `(batch, n, 1)`, with their covariances `P`."""

    def __init__(self, endpoints: Endpoints, levels: Noise) -> None:
        seen, self.endpoints, self.unit = endpoints.seen, endpoints, levels.unit
        self.mean, self.r, self.eye = seen.mean, seen.measured, np.eye(len(seen.mean))
        spread = filtering.deviations(seen)
        self.prior = seen.covariance / np.outer(spread, spread) + filtering.PRIOR_FLOOR * self.eye
        self.R = tf.linalg.diag(
            tf.maximum((levels.noise / self.unit[: self.r]) ** 2, filtering.NOISE_FLOOR)
        )
        self.drift = levels.drift / self.unit**2

    def states(self, v: Tensor) -> Tensor:
        return self.mean + self.unit * v[..., 0]

    def predict(
        self, v: Tensor, P: Tensor, about: Tensor, record: Record, k: Tensor, slack: Tensor = 0.0
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The estimate at the record's time `k`, linearised `about` a state; and `F P`.

        The record's drives serve all, or are tiled for the `2 n + 1` nudged copies of the batch.
        """
        model, n = self.endpoints, len(self.eye)
        nudges = NUDGE * np.concatenate([np.zeros((1, n)), self.eye, -self.eye])[:, None, :, None]
        w = model.scaled(tf.reshape(self.states(about + nudges), (-1, n)))
        w, _, fault = record.across(k, model.cross, *model.start(w, below(w)))
        fault = model.within_budget(fault, "in a state estimate.")
        ends = tf.where(fault < 1, (model.unscaled(w) - self.mean) / self.unit, np.float64("nan"))
        ends = tf.transpose(tf.reshape(ends, (2 * n + 1, -1, n)), (1, 2, 0))
        F = (ends[..., 1 : n + 1] - ends[..., n + 1 :]) / (2 * NUDGE)
        added = (record.times[k] - record.times[k - 1]) * self.drift + filtering.NOISE_FLOOR + slack
        v, link = ends[..., :1] + F @ (v - about), F @ P
        P = (tf.matmul(link, F, transpose_b=True) + tf.linalg.diag(added)) * (1 + 1e-14 * self.eye)
        # Where the model diverged, the filter starts afresh.
        sane = tf.reduce_sum(v**2 + P * self.eye, (1, 2), keepdims=True) < 1e30
        zero = np.float64(0)
        return tf.where(sane, v, zero), tf.where(sane, P, self.prior), tf.where(sane, link, zero)

    def update(self, v: Tensor, P: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The estimate after measuring `y` `(batch, r)` of `z`, NaN where missing."""
        y = ((y - self.mean[: self.r]) / self.unit[: self.r])[..., None]
        seen = tf.math.is_finite(y)
        C = tf.cast(seen, tf.float64) * self.eye[: self.r]
        CP, T = C @ P, tf.linalg.matrix_transpose
        K = T(tf.linalg.solve(CP @ T(C) + self.R, CP))
        kept, surprise = self.eye - K @ C, tf.where(seen, y - C @ v, np.float64(0))
        return v + K @ surprise, kept @ P @ T(kept) + K @ self.R @ T(K)  # Joseph's form

    def smoothed(self, y: Tensor, record: Record) -> Tensor:
        """The likeliest states `(w, n)` of one run, given all of `y` `(w, r)`."""
        slacks, n = tf.constant(filtering.SLACKS, tf.float64), len(self.eye)

        def iterate(i: Tensor, path: Tensor, _: Tensor) -> tuple[Tensor, ...]:
            move = self._pass(y, record, path, i == 0, slacks[i]) - path
            size = tf.where(i == 0, np.float64(0), tf.reduce_max(tf.abs(move)))
            path += move / tf.maximum(size / filtering.LONGEST_MOVE, 1)
            settled = (size < filtering.SETTLED) & (slacks[i] == 0)
            return i + 1, tf.ensure_shape(path, (None, 1, n, 1)), settled

        start = 0, tf.zeros((tf.shape(y)[0], 1, n, 1), tf.float64), False
        path = tf.while_loop(lambda i, _, done: (i < slacks.shape[0]) & ~done, iterate, start)[1]
        return self.states(path[:, 0])

    def _pass(
        self, y: Tensor, record: Record, path: Tensor, first: Tensor, slack: Tensor
    ) -> Tensor:
        """A filter forward and the Rauch–Tung–Striebel smoother back, linearised about `path`."""

        def forward(before: tuple[Tensor, ...], k: Tensor) -> tuple[Tensor, ...]:
            about = tf.where(first, before[0], path[k - 1])
            ahead, P, link = self.predict(before[0], before[1], about, record, k, slack)
            found = *self.update(ahead, P, y[k][None]), ahead, tf.linalg.solve(P, link)
            return tuple(tf.ensure_shape(a, b.shape) for a, b in zip(found, before, strict=True))

        def backward(later: Tensor, here: tuple[Tensor, ...]) -> Tensor:
            v, ahead, gain = here
            return v + tf.matmul(gain, later - ahead, transpose_a=True)

        v, P = self.update(tf.zeros_like(path[0]), tf.constant(self.prior[None]), y[:1])
        v, P = tf.ensure_shape(v, path.shape[1:]), tf.ensure_shape(P, (1, *self.eye.shape))

        def both_ways() -> Tensor:
            vs, _, ahead, gains = tf.scan(forward, tf.range(1, tf.shape(y)[0]), (v, P, v, P))
            earlier = tf.concat([v[None], vs[:-1]], 0), ahead, gains
            return tf.concat([tf.scan(backward, earlier, vs[-1], reverse=True), vs[-1:]], 0)

        return tf.cond(tf.shape(y)[0] > 1, both_ways, lambda: v[None])
