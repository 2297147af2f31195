"""The steps of a positive model, which keep each state's sign, and any bound on their sum."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from quadkeras.certificates import Certificate
from quadkeras.export import stepping
from quadkeras.export.bound import eliminated
from quadkeras.export.precision import REACH, below, rounded, where
from quadkeras.export.snapshot import Snapshot
from quadkeras.export.stepping import Interval, Stepping, integrated
from quadkeras.layers.stepping.splitting import LIMIT, largest, repeat
from quadkeras.utils.typing import Tensor


class Signed(Stepping):
    """RK4, with each end held to a positive `proof`, for the starts and drives that it covers.

    A sample whose sum is bounded cannot diverge. Where RK4 gives up on one, as in stiff kinetics,
    or its fixed substeps overflow, linearly implicit Euler steps take over.
    """

    def __init__(
        self, model: Snapshot, dtype: tf.DType, substeps: int | None, proof: Certificate
    ) -> None:
        super().__init__(model, dtype, substeps)
        # The proof bounds a weighted sum of the states by `level`, unless that is None.
        self.level = proof.level
        if proof.weights is None:
            weights = np.zeros_like(model.scale)
        else:
            weights = proof.weights * model.scale
        self.weights = rounded(weights[:, None], dtype)

        # The signs hold for inputs of any size from 0 up. The sum's bound needs them bounded too.
        k = len(self.layout.inputs)
        low, high = np.reshape(self.layout.parameters, (-1, 2)).T
        self.lowest_drive = rounded(np.append(np.zeros(k), low), dtype)
        self.highest_for_signs = rounded(np.append(np.full(k, REACH[dtype]), high), dtype)
        self.highest_for_bound = rounded(np.append(proof.input_bound or (), high), dtype)

    def size(self, w: Tensor) -> Tensor:
        """Return the weighted sum of the states as `(batch, 1)`, or 0 if it has no bound."""
        if self.level is None:
            return super().size(w)
        return w @ self.weights

    def _coverage(self, w: Tensor, span: Interval) -> tuple[Tensor, Tensor]:
        """Return which samples are proven to keep their signs, and which also the sum's bound."""
        keeps_signs = largest(-w) <= 0
        is_bounded = keeps_signs & (self.level is not None)
        for drive in span.ends:
            excess = tf.maximum(self.lowest_drive - drive, drive - self.highest_for_signs)
            keeps_signs &= largest(excess) <= 0
            is_bounded &= keeps_signs & (largest(drive - self.highest_for_bound) <= 0)
        return keeps_signs, is_bounded

    def _cross(self, w: Tensor, size: Tensor, span: Interval) -> tuple[Tensor, ...]:
        keeps_signs, is_bounded = self._coverage(w, span)
        floor = tf.where(keeps_signs, tf.zeros_like(size), -LIMIT[w.dtype])
        ceiling = tf.maximum(size, self.level or 0.0)

        def within_proof(x: Tensor) -> Tensor:
            x = tf.maximum(x, floor)
            total = self.size(x)
            return tf.where(is_bounded & (total > ceiling), x * (ceiling / total), x)

        def rates(x: Tensor, t: Tensor) -> Tensor:
            # From a rounding error below 0, a state could run away.
            return span.rates(self.rates)(tf.maximum(x, floor), t)

        end, time_left, fault = integrated(rates, w, span.dt, self.substeps, is_bounded)
        if self.level is not None:
            if self.substeps is not None:  # Where fixed substeps overflowed, start again.
                end = tf.where(fault < 1, end, w)
                time_left = where(fault >= 1, span.dt)
            time_left = where(is_bounded, time_left)
            fault = where(~is_bounded, fault)
            end = self._finish_implicitly(within_proof(end), time_left, span, within_proof)
        end = tf.where(span.dt > 0, within_proof(end), w)
        end_size = self.size(end)
        return end, tf.where(is_bounded, tf.minimum(end_size, ceiling), end_size), fault

    def _finish_implicitly(
        self, x: Tensor, time_left: Tensor, span: Interval, within_proof: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Cross the last `time_left` of `span` by implicit steps, each held `within_proof`."""
        count = self.substeps or stepping.FALLBACK_STEPS

        def substep(k: Tensor, x: Tensor) -> tuple[Tensor]:
            h = time_left / count
            drive_at_end = span.drive(span.dt - time_left + (k + 1) * h)
            new = self._implicit_euler(x, h, drive_at_end)
            accepted = (h > 0) & below(new)
            return (tf.where(accepted, within_proof(new), x),)

        needed = tf.cast(tf.reduce_max(time_left) > 0, x.dtype)  # 0 skips the loop.
        (x,) = repeat(needed * count, substep, x)
        return x

    def _implicit_euler(self, x: Tensor, h: Tensor, drive: Tensor) -> Tensor:
        """Return `x + (I − h J)⁻¹ h f`: one linearly implicit Euler step.

        Where a state grows, `eliminated` raises its pivot to 1, so that it steps explicitly.
        """
        drives = [] if drive is None else [drive]
        eye = np.eye(self.layout.n, dtype=x.dtype.as_numpy_dtype)
        matrix = eye - tf.expand_dims(h, 2) * self.field.jacobian(x, drives)
        return x + eliminated(matrix, h * self.rates(x, drives))
