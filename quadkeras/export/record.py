"""Sampled inputs and fixed parameters, as the drives that act on a system at any time."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from quadkeras.export.precision import rounded
from quadkeras.export.snapshot import Snapshot
from quadkeras.layers.stepping.splitting import LIMIT
from quadkeras.utils.typing import Tensor


class Record:
    """`drives` on `times` `(T,)`: any inputs `(batch, T, k)`, then any parameters `(batch, m)`.

    Each input acts after its dead time, unless `acting` says that they are delayed already. Before
    its first sample, an input has that sample's value.
    """

    def __init__(
        self, model: Snapshot, times: Tensor, drives: tuple[Tensor, ...], acting: bool = False
    ) -> None:
        self.times, self.hold = times, model.interpolation == "hold"
        self.k = len(model.layout.inputs)
        self.inputs: Tensor = drives[0] if self.k else None
        self.fixed = drives[bool(self.k) :]
        self.delay = rounded(model.observation.delay, times.dtype)
        self.delayed = bool(self.delay.any()) and not acting

    def at(self, index: Tensor) -> list[Tensor]:
        """The drives that act at `times[index]`."""
        if self.delayed:
            t = tf.gather(self.times, index)
            return self._piece(t, t)[1]
        return [*([tf.gather(self.inputs, index, axis=1)] if self.k else []), *self.fixed]

    def across(
        self, index: Tensor, cross: Callable[..., tuple[Tensor, ...]], *state: Tensor
    ) -> tuple[Tensor, ...]:
        """`state` at `times[index]`, from that at the time before.

        `cross(dt, first, last, *state)` takes it over a piece on which the drives are linear. A
        delayed sample that falls within the interval ends a piece.
        """
        start, stop = tf.gather(self.times, index - 1), tf.gather(self.times, index)
        if not self.delayed:
            first = self.at(index - 1)
            return cross(stop - start, first, first if self.hold else self.at(index), *state)

        def piece(t: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
            end, first, last = self._piece(t, stop)
            new = zip(cross(end - t, first, last, *state), state, strict=True)
            return end, *(tf.ensure_shape(after, before.shape) for after, before in new)

        return tuple(tf.while_loop(lambda t, *_: t < stop, piece, (start, *state))[1:])

    def _piece(self, t: Tensor, stop: Tensor) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """Where the piece from `t` ends, at `stop` or before; and the drives at both its ends."""
        count, real, lag = tf.shape(self.times)[0], t.dtype, float(self.delay.max())
        # Times that differ by less than this are one time, computed in two ways.
        blur = 4 * np.finfo(real.as_numpy_dtype).eps * (tf.abs(t) + lag) + 1e-9 * lag
        arrivals = tf.expand_dims(self.times, 1) + self.delay
        due = arrivals <= t + blur
        following = -tf.reduce_max(
            tf.where(due, tf.constant(-LIMIT[real], real), -arrivals), (0, 1)
        )
        end = tf.where(following < stop - blur, following, stop)

        arrived = tf.cast(tf.reduce_sum(tf.cast(due, real), axis=0), tf.int32)
        rows = tf.maximum(arrived - 1, 0), tf.minimum(arrived, count - 1)
        flat, columns = tf.reshape(self.inputs, (-1, count * self.k)), np.arange(self.k, dtype="i4")
        a, b = (tf.gather(flat, row * self.k + columns, axis=1) for row in rows)
        since, until = (tf.gather(self.times, row) + self.delay for row in rows)

        def drives(t: Tensor) -> list[Tensor]:
            share = tf.clip_by_value((t - since) / tf.maximum(until - since, blur), 0, 1)
            # Rounding must not carry an input beyond its samples, and so beyond a proof's bound.
            u = tf.minimum(tf.maximum(a + share * (b - a), tf.minimum(a, b)), tf.maximum(a, b))
            return [a if self.hold else u, *self.fixed]

        return end, drives(t), drives(end)
