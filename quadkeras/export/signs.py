"""The steps of a positive model, which keep each state's sign, and any bound on their sum."""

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
        weights = 0 * model.scale if proof.weights is None else proof.weights * model.scale
        self.weights, self.level = rounded(weights[:, None], dtype), proof.level
        k, (low, high) = len(self.layout.inputs), np.reshape(self.layout.parameters, (-1, 2)).T
        self.low, self.top, self.high = (
            rounded(np.append(inputs, parameters), dtype)
            for inputs, parameters in (
                (np.zeros(k), low),
                (np.full(k, REACH[dtype]), high),
                (proof.input_bound or (), high),
            )
        )

    def size(self, w: Tensor) -> Tensor:
        return super().size(w) if self.level is None else w @ self.weights

    def _cross(self, w: Tensor, size: Tensor, span: Interval) -> tuple[Tensor, ...]:
        signed = largest(-w) <= 0
        bounded = signed & (self.level is not None)
        for drive in span.ends:
            signed &= largest(tf.maximum(self.low - drive, drive - self.top)) <= 0
            bounded &= signed & (largest(drive - self.high) <= 0)
        floor = tf.where(signed, tf.zeros_like(size), -LIMIT[w.dtype])
        ceiling = tf.maximum(size, self.level or 0.0)

        def held(x: Tensor) -> Tensor:
            x = tf.maximum(x, floor)
            total = self.size(x)
            return tf.where(bounded & (total > ceiling), x * (ceiling / total), x)

        def rates(x: Tensor, t: Tensor) -> Tensor:
            # From a rounding error below 0, a state could run away.
            return span.rates(self.rates)(tf.maximum(x, floor), t)

        end, left, fault = integrated(rates, w, span.dt, self.substeps, bounded)
        if self.level is not None:
            if self.substeps is not None:
                end, left = tf.where(fault < 1, end, w), where(fault >= 1, span.dt)
            left, fault = where(bounded, left), where(~bounded, fault)
            count = self.substeps or stepping.FALLBACK_STEPS

            def implicit(k: Tensor, x: Tensor) -> tuple[Tensor]:
                h = left / count
                new = self._implicit(x, h, span.drive(span.dt - left + (k + 1) * h))
                return (tf.where((h > 0) & below(new), held(new), x),)

            needed = tf.cast(tf.reduce_max(left) > 0, w.dtype)
            (end,) = repeat(needed * count, implicit, held(end))
        end = tf.where(span.dt > 0, held(end), w)
        return end, tf.where(bounded, tf.minimum(self.size(end), ceiling), self.size(end)), fault

    def _implicit(self, x: Tensor, h: Tensor, drive: Tensor) -> Tensor:
        """Return `x + (I − h J)⁻¹ h f`: one linearly implicit Euler step."""
        drives = [] if drive is None else [drive]
        eye = np.eye(self.layout.n, dtype=x.dtype.as_numpy_dtype)
        matrix = eye - tf.expand_dims(h, 2) * self.field.jacobian(x, drives)
        return x + eliminated(matrix, h * self.rates(x, drives))
