"""Sampled inputs and fixed parameters, as the drives that act on a system at any time."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from quadkeras.export.precision import rounded
from quadkeras.export.snapshot import Snapshot
from quadkeras.layers.stepping.splitting import LIMIT
from quadkeras.utils.typing import Tensor


class Record:
    """A run's times, with the drives on them.

    Each input acts after its dead time. Before its first sample, an input has that sample's value.

    Args:
        model: gives the dead times, and how inputs are interpolated.
        times: `(T,)`.
        drives: any inputs `(batch, T, k)`, and then any parameters `(batch, m)`.
        acting: whether the inputs are delayed already.
        has_time: whether they end with the time already, if the model's terms depend on that.
    """

    def __init__(
        self,
        model: Snapshot,
        times: Tensor,
        drives: tuple[Tensor, ...],
        acting: bool = False,
        has_time: bool = False,
    ) -> None:
        self.timed = model.layout.timed
        if self.timed and not has_time:
            drives = _with_time(drives, times, has_inputs=len(model.layout.inputs) > 1)
        self.times = times
        self.hold = model.interpolation == "hold"
        self.k = len(model.layout.inputs)
        self.inputs: Tensor = drives[0] if self.k else None
        self.parameters = drives[1:] if self.k else drives  # One tensor, or none.
        self.delay = rounded(model.observation.delay, times.dtype)
        self.delayed = bool(self.delay.any()) and not acting

    def at(self, index: Tensor) -> list[Tensor]:
        """Return the drives that act at `times[index]`."""
        if self.delayed:
            t = tf.gather(self.times, index)
            _, drives, _ = self._linear_piece(t, t)
            return drives
        if not self.k:
            return list(self.parameters)
        return [tf.gather(self.inputs, index, axis=1), *self.parameters]

    def across(
        self, index: Tensor, cross: Callable[..., tuple[Tensor, ...]], *state: Tensor
    ) -> tuple[Tensor, ...]:
        """Take `state` from the time before `times[index]` to that time.

        Args:
            index: of the interval's end.
            cross: `(dt, first, last, *state)` takes the state over a piece on which the drives go
                linearly from `first` to `last`. A delayed sample within the interval ends a piece.
            *state: whatever `cross` carries.

        Returns:
            The new state.
        """
        start = tf.gather(self.times, index - 1)
        stop = tf.gather(self.times, index)
        if not self.delayed:
            first = self.at(index - 1)
            last = first if self.hold and not self.timed else self.at(index)
            if self.hold and self.timed and self.k > 1:  # The time is never held.
                last[0] = tf.concat([first[0][:, :-1], last[0][:, -1:]], axis=1)
            return cross(stop - start, first, last, *state)

        def cross_piece(t: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
            end, first, last = self._linear_piece(t, stop)
            new_state = cross(end - t, first, last, *state)
            pairs = zip(new_state, state, strict=True)
            return end, *(tf.ensure_shape(new, old.shape) for new, old in pairs)

        _, *end_state = tf.while_loop(lambda t, *_: t < stop, cross_piece, (start, *state))
        return tuple(end_state)

    def _linear_piece(self, t: Tensor, stop: Tensor) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """Find the piece of time from `t` on which the delayed inputs are linear.

        Returns:
            Its end, at `stop` or before, and the drives at its start and at its end.
        """
        dtype = t.dtype
        longest_delay = float(self.delay.max())
        eps = np.finfo(dtype.as_numpy_dtype).eps
        # Times that differ by less than this are one time, computed in two ways.
        tolerance = 4 * eps * (tf.abs(t) + longest_delay) + 1e-9 * longest_delay

        # `(T, k)`: when each sample of each input begins to act.
        arrivals = tf.expand_dims(self.times, 1) + self.delay
        has_arrived = arrivals <= t + tolerance
        # A minimum as a negated maximum, which is what `onnx_graph` translates.
        negated = tf.where(has_arrived, tf.constant(-LIMIT[dtype], dtype), -arrivals)
        next_arrival = -tf.reduce_max(negated, (0, 1))
        end = tf.where(next_arrival < stop - tolerance, next_arrival, stop)

        # For each input, the samples on both sides of the piece.
        count = tf.shape(self.times)[0]
        arrived_count = tf.cast(tf.reduce_sum(tf.cast(has_arrived, dtype), axis=0), tf.int32)
        row_before = tf.maximum(arrived_count - 1, 0)
        row_after = tf.minimum(arrived_count, count - 1)
        flat_inputs = tf.reshape(self.inputs, (-1, count * self.k))
        columns = np.arange(self.k, dtype=np.int32)
        u_before = tf.gather(flat_inputs, row_before * self.k + columns, axis=1)
        if self.hold:
            held = [u_before, *self.parameters]
            return end, held, held
        u_after = tf.gather(flat_inputs, row_after * self.k + columns, axis=1)
        t_before = tf.gather(self.times, row_before) + self.delay
        t_after = tf.gather(self.times, row_after) + self.delay

        def drives_at(time: Tensor) -> list[Tensor]:
            spacing = tf.maximum(t_after - t_before, tolerance)
            share = tf.clip_by_value((time - t_before) / spacing, 0, 1)
            u = u_before + share * (u_after - u_before)
            # Rounding must not carry an input beyond its samples, and so beyond a proof's bound.
            u = tf.maximum(u, tf.minimum(u_before, u_after))
            u = tf.minimum(u, tf.maximum(u_before, u_after))
            return [u, *self.parameters]

        return end, drives_at(t), drives_at(end)


def _with_time(drives: tuple[Tensor, ...], times: Tensor, has_inputs: bool) -> tuple[Tensor, ...]:
    """Return the `drives` with the `times` as their last input."""
    column = tf.reshape(times, (1, -1, 1))
    if not has_inputs:
        return column, *drives
    inputs, *parameters = drives
    for_each_run = column + tf.zeros_like(inputs[:, :1, :1])
    return tf.concat([inputs, for_each_run], axis=2), *parameters
