"""One system of a stable class at each corner of the parameters' box."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from quadkeras.layers.classes.nearest import Nearest
from quadkeras.layers.classes.stable import SHARED, Stable
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.layout import Layout
from quadkeras.utils.typing import Array, Tensor


class Corners(keras.layers.Layer):
    """Layers of one class. The first, `lead`, holds the `Q` and the centre of them all."""

    def __init__(
        self, kind: type[Stable], layout: Layout, Q: Any, random: np.random.Generator, dtype: str
    ) -> None:
        super().__init__(dtype="float64")
        self.members = [
            kind(
                layout.n, Q=SHARED if j else Q, seed=int(random.integers(2**31)), weight_dtype=dtype
            )
            for j in range(layout.blocks)
        ]
        # How much the way to the products of parameters, and back, magnifies rounding.
        there = layout.to_corners
        self._gain = float((abs(there) @ abs(np.linalg.inv(there))).sum(axis=1).max())
        self.built = True

    @property
    def lead(self) -> Stable:
        return self.members[0]

    def tables(self, dtype: str) -> Tensor:
        """The corners' coefficients, `(corners, n, term_count(n))`."""
        Q, center = self.lead._metric(dtype), self.lead._midpoint(dtype)
        fields = self.lead._damped([each._field(Q) for each in self.members], Q, center, self._gain)
        return tf.stack([field.about(-center).coefficients() for field in fields])

    def assign(self, tables: Array, middle: QuadraticSystem) -> tuple[Array, Array]:
        """Come nearest to `tables`, with the `Q` and centre for `middle`, which are returned."""
        Q, center = self.lead._assign_metric(middle)
        parts = [Nearest(QuadraticSystem.from_coefficients(table), Q, center) for table in tables]
        rate = self.lead._rate_within(parts, Q, center, self._gain)
        for member, part in zip(self.members, parts, strict=True):
            member._adopt(part, rate)
        return Q, center
