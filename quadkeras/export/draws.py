"""Random continuations of a past, for a SavedModel's `ensemble`."""

import numpy as np
import tensorflow as tf

from quadkeras.export.endpoints import Endpoints
from quadkeras.export.kalman import Kalman, Smoothed
from quadkeras.export.record import Record
from quadkeras.utils.typing import Tensor


class Draws:
    """Draws of what one run's sensors read, with the model's own coefficients.

    Args:
        endpoints: the exported model's functions, under any load.
        kalman: gives the order of the states, their units and the noise.
        record: the run's times and drives.
        count: how many draws there are.
        seed: `(2,)`, which decides all of the random numbers.
    """

    def __init__(
        self, endpoints: Endpoints, kalman: Kalman, record: Record, count: Tensor, seed: Tensor
    ) -> None:
        self.endpoints = endpoints
        self.kalman = kalman
        self.record = record
        self.count = count
        # Each time has numbers for the states, and then for the sensors.
        shape = (tf.size(record.times), count, kalman.size + kalman.r)
        normal = tf.random.stateless_normal(shape, seed, dtype=tf.float64, alg="philox")
        self.for_states, self.for_sensors = tf.split(normal, [kalman.size, kalman.r], axis=2)

    def after(self, past: Smoothed) -> tuple[Tensor, Tensor]:
        """Draw the state at the end of a smoothed `past`, and its course from there.

        Returns:
            The user's states `(count, T, N)`, and the worst fault so far `(count, T)`. Before the
            past's end, a draw is the smoothed reading with new white noise.
        """
        endpoints = self.endpoints
        kalman = self.kalman
        last = tf.shape(past.states)[0] - 1
        deviations = self.for_states[last] @ _square_root(past.covariance)
        start = past.states[last] + kalman.unit * deviations

        def drawn_at(before: tuple[Tensor, ...], k: Tensor) -> tuple[Tensor, ...]:
            states, _, fault_before = before
            states, fault = tf.case(
                [
                    (k < last, lambda: self._at(tf.tile(past.states[k][None], (self.count, 1)))),
                    (k == last, lambda: self._at(start)),
                ],
                default=lambda: self._advanced(states, k),
            )
            drawn = states, self._readings(states, k), tf.maximum(fault, fault_before)
            pairs = zip(drawn, before, strict=True)
            return tuple(tf.ensure_shape(new, old.shape) for new, old in pairs)

        widths = (kalman.size, endpoints.basis.n_states, 1)
        blank = tuple(tf.zeros((self.count, width), tf.float64) for width in widths)
        _, x, faults = tf.scan(drawn_at, tf.range(tf.size(self.record.times)), blank)
        return tf.transpose(x, (1, 0, 2)), tf.transpose(faults[..., 0])

    def _at(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return the nearest states that the model can have, and the fault of being there."""
        endpoints = self.endpoints
        states = endpoints.allowed(states)
        w = endpoints.scaled(states[:, : self.kalman.extended.moving])
        return states, endpoints.stepping.fault(w)

    def _advanced(self, states: Tensor, k: Tensor) -> tuple[Tensor, Tensor]:
        """Advance the states to time `k`, and disturb them there. Return their faults too."""
        endpoints = self.endpoints
        kalman = self.kalman
        moving = kalman.extended.moving
        now = self.record.times[k]
        duration = now - self.record.times[k - 1]

        start = endpoints.scaled(states[:, :moving])
        w, _, fault = self.record.across(k, endpoints.cross, *endpoints.start(start, True))
        fault = endpoints._raise_on_fault(fault, "in a draw, before t =", now)
        coloured = states[:, moving:] * kalman.coloured_kept(duration)
        expected = tf.concat([endpoints.unscaled(w), coloured], axis=1)
        deviations = kalman.unit * tf.sqrt(kalman.process_noise(duration))
        states, fault_at_end = self._at(expected + deviations * self.for_states[k])
        return states, tf.maximum(fault, fault_at_end)

    def _readings(self, states: Tensor, k: Tensor) -> Tensor:
        """Return the user's states `(count, N)` as noisy sensors read them at time `k`."""
        kalman = self.kalman
        acting = self.record.at(k)
        if kalman.readout is not None:
            return (
                self.endpoints.decode(states, *acting) + kalman.levels.noise * self.for_sensors[k]
            )
        measured = states[:, : kalman.r]
        variance = kalman.levels.noise**2
        relative = self.endpoints.seen.relative
        if relative is not None:
            zero = self.endpoints.unfed(relative.zero, *acting)
            variance += (relative.share * (measured - zero)) ** 2
        white = tf.sqrt(variance) * self.for_sensors[k]
        return self.endpoints.decode(kalman.with_coloured(states) + white, *acting)


def _square_root(covariance: Tensor) -> Tensor:
    """Return the symmetric root of a covariance, which rounding may have left indefinite."""
    variances, axes = tf.linalg.eigh(covariance)
    deviations = tf.sqrt(tf.maximum(variances, np.float64(0)))
    return tf.matmul(axes * deviations, axes, transpose_b=True)
