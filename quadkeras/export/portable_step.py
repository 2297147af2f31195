"""How a model in ONNX or LiteRT crosses one interval, by the same `methods` as a SavedModel."""

from typing import TYPE_CHECKING

import numpy as np
import tensorflow as tf

from quadkeras.certificates import Certificate
from quadkeras.export import methods
from quadkeras.export.controlled_step import controlled_step, largest, rk4
from quadkeras.export.portable_splitting import LIMIT, advance, length, repeat, resized
from quadkeras.layers.stepping.splitting import Split
from quadkeras.systems import terms
from quadkeras.systems.driven import transform_any
from quadkeras.utils.typing import Array, Tensor

if TYPE_CHECKING:
    from quadkeras.models import QuadraticModel


def rounded(values: Array | float, dtype: tf.DType) -> Array:
    """A constant as the file holds it."""
    if not np.max(np.abs(values), initial=0) < LIMIT[dtype]:
        raise ValueError(
            f"The model holds the number {np.max(np.abs(values)):.3g}, which is too large for "
            f"{dtype.name}. Change the data's units, or export in float64."
        )
    return np.asarray(values, dtype.as_numpy_dtype)


def below(values: Tensor, limit: float | None = None) -> Tensor:
    """Which rows `(batch, 1)` are free of NaN and overflow."""
    fits = tf.abs(values) < (limit or LIMIT[values.dtype])
    # Not `~fits`: LiteRT's converter would turn that into a comparison that lets NaN pass.
    return largest(1 - tf.cast(fits, values.dtype)) < 1


class PortableStep:
    """Steps in `w = (z − offset) / scale` and the layer's time, with drives in the user's units.

    Attributes:
        table: the coefficients, as the file holds them.
    """

    def __init__(
        self,
        model: "QuadraticModel",
        dtype: tf.DType,
        proof: Certificate | None,
        substeps: int | None,
    ) -> None:
        self.layout, self.proof, self.substeps = model.layout, proof, substeps
        system = model.operators.system()
        if not self.layout.is_plain:
            system = transform_any(system, layout=self.layout)
        self.table = rounded(system.coefficients, dtype)
        # Beyond this, the products of two states overflow.
        self.reach = LIMIT[dtype] ** 0.5
        if proof is not None:
            parts = methods.split_by(
                proof, tf.constant(system.coefficients), model.scale, model.offset
            )
            self.parts = Split(*(rounded(part, dtype) for part in parts))
            self.radius = rounded(np.sqrt(proof.level or 0.0), dtype)

    def rates(self, w: Tensor, drive: Tensor = None) -> Tensor:
        """`Layout.features` times the table, for `w` `(batch, n)` and its inputs and parameters."""
        layout, n, k = self.layout, self.layout.n, len(self.layout.inputs)
        known = tf.concat([w, *([] if drive is None else [drive])], axis=1)
        known = tf.pad(known, [[0, 0], [1, 0]], constant_values=1)
        i, j = terms.pairs(n + 1)
        u, x = n + 1 + np.arange(k), np.arange(1, n * layout.bilinear + 1)
        i, j = np.r_[i, u, np.repeat(u, len(x))], np.r_[j, 0 * u, np.tile(x, k)]
        first, second = (tf.gather(known, each.astype(np.int32), axis=1) for each in (i, j))
        features = first * second
        for p in range(len(layout.parameters)):
            features = tf.concat([features, features * tf.gather(drive, [k + p], axis=1)], axis=1)
        return features @ self.table.T

    def ceiling(self, w: Tensor) -> Tensor:
        """The largest `√V` that a step from `w` may reach, as `(batch, 1)`."""
        if self.proof is None:
            return tf.zeros_like(largest(w))
        return tf.maximum(length(self.parts.inward(w)), self.radius)

    def __call__(
        self, w: Tensor, dt: Tensor, ceiling: Tensor, *ends: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The states after `dt` `(batch, 1)`; the next ceiling; and which samples arrived.

        `ends` are the drives at the start and at the end. A roll-out hands the ceiling on, so that
        the rounding of `V` does not add up.
        """

        def rates(x: Tensor, t: Tensor) -> Tensor:
            drives = []
            if ends:
                share = t / tf.maximum(dt, 1 / LIMIT[w.dtype])
                drive = ends[0] + share * (ends[1] - ends[0])
                if drive.shape.rank < x.shape.rank:  # two trial steps that start together
                    drive = tf.stack([drive, drive])
                drives = [tf.reshape(drive, (-1, drive.shape[-1]))]
            found = self.rates(tf.reshape(x, (-1, self.layout.n)), *drives)
            return tf.ensure_shape(tf.reshape(found, tf.shape(x)), x.shape)

        if self.proof is None and self.substeps is not None:
            h = dt / self.substeps

            def substep(k: Tensor, x: Tensor, ok: Tensor) -> tuple[Tensor, Tensor]:
                x = rk4(rates, x, k * h, h)
                return x, ok & below(x, self.reach)

            end, ok = repeat(self.substeps, substep, w, below(w, self.reach))
            return end, ceiling, ok
        if self.proof is None:
            end, left, _ = controlled_step(rates, w, dt[:, 0], methods.BUDGET, 0.0, self.reach)
            return end, ceiling, left[:, None] <= 0

        if self.substeps is None:
            limits = methods.BOUNDED_BUDGET, methods.HOPELESS, self.reach
            end, left, _ = controlled_step(rates, w, dt[:, 0], *limits)
            left = left[:, None]
            count = tf.cast(tf.reduce_max(left) > 0, w.dtype) * methods.FALLBACK_STEPS
        else:
            end, left, count = w, dt, tf.constant(self.substeps, w.dtype)
        near = self.parts.inward(end)
        u = tf.where(left > 0, advance(self.parts, near, left, count), near)
        size, conserved = length(u), self.proof.kind == "conserved"
        wanted = ceiling if conserved else tf.minimum(size, ceiling)
        kept = resized(u, size, wanted)
        # As a correction, so that a far centre does not round small states away.
        end = tf.where(left > 0, self.parts.outward(kept), end + (kept - u) @ self.parts.inverse)
        ok = below(near) & below(u) & below(ceiling)
        return tf.where(dt > 0, end, w), tf.maximum(wanted, self.radius), ok
