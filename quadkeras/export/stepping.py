"""How an exported model crosses one interval: within its proof, or by Runge–Kutta alone."""

from collections.abc import Callable
from functools import partial

import numpy as np
import tensorflow as tf

from quadkeras.export.bound import Bound, with_parameters
from quadkeras.export.controlled_step import controlled_step, rk4
from quadkeras.export.precision import REACH, below, rounded, where
from quadkeras.export.snapshot import Snapshot
from quadkeras.layers.stepping.splitting import LIMIT, largest, length, repeat, resized
from quadkeras.systems import terms
from quadkeras.utils.typing import Tensor

# A sample's fault, which is 0 if it arrived.
OUT_OF_BUDGET, DIVERGED = 1, 2
# The bounded steps that cross what Runge–Kutta has left of an interval.
FALLBACK_STEPS = 256
# A substep times the fastest rate, up to which RK4 is stable.
STABLE = 2.5

DriveAt = Callable[[Tensor], Tensor]


class Stepping:
    """Steps in a snapshot's `w` and unit of time, which keep the `bound` if there is one.

    Attributes:
        table: the coefficients, as the file holds them.
        cross: from states `(batch, n)`, steps `(batch, 1)`, the states' `size`, and any drives at
            the step's start and end: the new states, their size, and each one's fault. A roll-out
            hands the size on, so that the rounding of `V` does not add up.
    """

    def __init__(
        self, model: Snapshot, dtype: tf.DType, bound: Bound | None, substeps: int | None
    ) -> None:
        self.layout, self.bound, self.substeps = model.layout, bound, substeps
        self.table = rounded(model.table, dtype)
        ends = [] if self.layout.is_plain else [len(self.layout.drive_scales)] * 2
        specs = [tf.TensorSpec((None, width), dtype) for width in (self.layout.n, 1, 1, *ends)]
        # Traced once, for all of an export's functions.
        self.cross = tf.function(self._cross, specs, autograph=False)

    def rates(self, w: Tensor, drive: Tensor = None) -> Tensor:
        """`Layout.features` times the table, for `w` `(batch, n)` and its inputs and parameters."""
        layout, n, k = self.layout, self.layout.n, len(self.layout.inputs)
        known = w if drive is None else tf.concat([w, drive], axis=1)
        known = tf.pad(known, [[0, 0], [1, 0]], constant_values=1)
        i, j = terms.pairs(n + 1)
        u, x = n + 1 + np.arange(k), np.arange(1, n * layout.bilinear + 1)
        i, j = np.r_[i, u, np.repeat(u, len(x))], np.r_[j, 0 * u, np.tile(x, k)]
        first, second = (tf.gather(known, each.astype(np.int32), axis=1) for each in (i, j))
        features = first * second if drive is None else with_parameters(first * second, drive, k)
        return features @ self.table.T

    def size(self, w: Tensor) -> Tensor:
        """`√V` as `(batch, 1)`, or 0 without a bound."""
        return tf.zeros_like(largest(w)) if self.bound is None else length(self.bound.inward(w))

    def _cross(self, w: Tensor, dt: Tensor, size: Tensor, *ends: Tensor) -> tuple[Tensor, ...]:
        def drive_at(t: Tensor) -> Tensor:
            if not ends:
                return None
            return ends[0] + t / tf.maximum(dt, 1 / LIMIT[w.dtype]) * (ends[1] - ends[0])

        if self.bound is None:
            end, _, fault = self._runge_kutta(w, dt, drive_at)
            return end, size, fault
        bound, (covered, radius) = self.bound, self.bound.cover(ends)
        if self.substeps is not None and not ends:
            end, left, fault, needed = w, dt, tf.zeros_like(dt), 1
        else:
            end, left, fault = self._runge_kutta(w, dt, drive_at, covered)
            if self.substeps is not None:
                # RK4 is the more accurate, and the only choice for drives that are not covered.
                rate = bound.rate(drive_at(dt / 2), tf.maximum(size, self.size(end)))
                stable = (fault < 1) & (dt * rate < STABLE * self.substeps)
                end, left = tf.where(stable | ~covered, end, w), tf.where(stable, left, dt)
            left, fault = where(covered, left), where(~covered, fault)
            needed = tf.cast(tf.reduce_max(left) > 0, w.dtype)

        def late_drive(t: Tensor) -> Tensor:
            return where(left > 0, drive_at(dt - left + t)) if ends else None

        near, count = bound.inward(end), self.substeps or FALLBACK_STEPS
        u = tf.where(left > 0, bound.advance(near, left, count, needed, late_drive), near)
        # The true solution obeys this bound, so imposing it adds no error in V's norm.
        found = length(u)
        wanted = size if bound.conserved else tf.minimum(found, tf.maximum(size, radius))
        wanted = tf.where(covered, wanted, found)
        kept = resized(u, found, wanted)
        # As a correction, so that a far centre does not round small states away.
        near_end, far_end = end + (kept - u) @ bound.inverse, bound.center + kept @ bound.inverse
        end = tf.where(dt > 0, tf.where(left > 0, far_end, near_end), w)
        finite = below(near) & below(u) & below(size)
        return end, wanted, tf.where(finite, fault, tf.constant(DIVERGED, w.dtype))

    def _runge_kutta(
        self, w: Tensor, dt: Tensor, drive_at: DriveAt, covered: Tensor = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The states that RK4 reaches, the time that each has left, and each one's fault."""
        rates, reach = partial(self._stage, drive_at), REACH[w.dtype]
        if self.substeps is None:
            end, left, stalled = controlled_step(rates, w, dt, covered)
            return end, left, tf.cast(left > 0, w.dtype) + tf.cast(stalled, w.dtype)
        h = dt / self.substeps

        def substep(k: Tensor, x: Tensor, ok: Tensor) -> tuple[Tensor, Tensor]:
            x = rk4(rates, x, k * h, h)
            return x, ok & below(x, reach)

        end, ok = repeat(self.substeps, substep, w, below(w, reach))
        return end, tf.zeros_like(dt), DIVERGED * (1 - tf.cast(ok, w.dtype))

    def _stage(self, drive_at: DriveAt, x: Tensor, t: Tensor) -> Tensor:
        drive = drive_at(t)
        if x.shape.rank == 2:
            return self.rates(x, drive)
        if drive is not None:
            if drive.shape.rank == 2:  # two trial steps that start together
                drive = tf.stack([drive, drive])
            drive = tf.reshape(drive, (-1, drive.shape[-1]))
        found = self.rates(tf.reshape(x, (-1, self.layout.n)), drive)
        return tf.reshape(found, (2, -1, self.layout.n))
