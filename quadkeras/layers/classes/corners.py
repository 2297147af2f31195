"""One system of a stable class at each corner of the parameters' box.

The operators are multilinear in the parameters, so those inside the box are convex combinations of
the corners'. A Lyapunov function that all corners share therefore holds in the whole box.
"""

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
    """One layer of a class for each corner. The first holds the `Q` and the centre of them all.

    Args:
        kind: the stability class.
        layout: the driven model's terms, which say how many corners there are.
        Q: as for the class's own layer.
        random: gives each layer its seed.
        dtype: that of the stored weights.
    """

    def __init__(
        self, kind: type[Stable], layout: Layout, Q: Any, random: np.random.Generator, dtype: str
    ) -> None:
        super().__init__(dtype="float64")
        members = []
        for corner in range(layout.blocks):
            own_Q = Q if corner == 0 else SHARED
            seed = int(random.integers(2**31))
            members.append(kind(layout.n, Q=own_Q, seed=seed, weight_dtype=dtype))
        self.members = members

        # Going from the corners to the products of parameters, and back, magnifies rounding.
        to_corners = layout.to_corners
        round_trip = abs(to_corners) @ abs(np.linalg.inv(to_corners))
        self._rounding_gain = float(round_trip.sum(axis=1).max())
        self.built = True

    @property
    def lead(self) -> Stable:
        """The layer that holds the shared `Q` and centre."""
        return self.members[0]

    def tables(self, dtype: str) -> Tensor:
        """Return the corners' coefficients, `(corners, n, term_count(n))`."""
        Q = self.lead._metric(dtype)
        center = self.lead._midpoint(dtype)
        fields = [member._field(Q) for member in self.members]
        fields = self.lead._with_margin(fields, Q, center, self._rounding_gain)
        return tf.stack([field.about(-center).coefficients() for field in fields])

    def assign(self, tables: Array, middle: QuadraticSystem) -> tuple[Array, Array]:
        """Set the weights that come nearest to the corners' `tables`.

        Returns:
            The shared `Q` and centre. They are chosen for `middle`, the system in the box's middle.
        """
        Q, center = self.lead._assign_metric(middle)
        targets = [Nearest(QuadraticSystem.from_coefficients(table), Q, center) for table in tables]
        rate = self.lead._expected_margin(targets, Q, center, self._rounding_gain)
        for member, nearest in zip(self.members, targets, strict=True):
            member._assign_weights(nearest, rate)
        return Q, center
