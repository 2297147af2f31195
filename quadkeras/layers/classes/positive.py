"""Systems whose states cannot become negative."""

import keras
import numpy as np
import tensorflow as tf

from quadkeras.layers.classes.operators import Operators
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System
from quadkeras.systems.layout import Layout
from quadkeras.systems.positive import at_corners, inflows
from quadkeras.utils.typing import Array, Tensor

# With parameters, a coefficient is a sum, and keeps this share of its terms against their rounding.
_MARGIN = 1e-13


@keras.saving.register_keras_serializable("quadkeras")
class Positive(Operators):
    """`x' = A x + H (x ⊗ x) + B`, where states that start at or above 0 stay there.

    In each equation, the terms without its own state have coefficients of at least 0, whatever the
    weights. That bounds nothing: `certify(system, positive=True)` looks for a bound.

    Args:
        n: the number of states.
        Q: must be None, since there is no Lyapunov function.
        seed: for the random start.
    """

    stability = "positive"
    constraints = Constraints(positive=True)

    def _coefficients(self, dtype: str) -> Tensor:
        return reflected(self._masked(self._table, dtype), self._kept(), self.layout)

    def _add_weights(self) -> None:
        self._table = self._weight("table", self._noise(*self.mask.shape))

    def _assign(self, system: System) -> None:
        self._table.assign(raised(system.coefficients, self.layout))


def reflected(table: Tensor, kept: Tensor, layout: Layout) -> Tensor:
    """`table`, with each inflow that is negative mirrored at 0, where it keeps a gradient.

    With parameters, the part that is free of them makes up the worst corner's deficit. Where that
    part is not `kept`, the whole term goes.
    """
    blocks = tf.reshape(table, (layout.n, layout.blocks, -1))
    corners = tf.constant(layout.to_corners, table.dtype)
    margin = _MARGIN * tf.abs(corners[:, 1:]) @ tf.abs(blocks[:, 1:]) if layout.parameters else 0
    deficit = tf.nn.relu(tf.reduce_max(margin - corners @ blocks, axis=1))
    deficit *= tf.constant(inflows(layout), table.dtype)
    first = tf.constant(np.eye(layout.blocks, 1), table.dtype)
    usable = kept[:, : layout.width] | (deficit <= 0)
    lifted = tf.where(usable[:, None], blocks + 2 * first * deficit[:, None], tf.zeros_like(blocks))
    return tf.reshape(lifted, table.shape)


def raised(table: Array, layout: Layout) -> Array:
    """`table`, with each inflow that is negative raised to 0."""
    deficit = np.maximum(-at_corners(table, layout).min(axis=1), 0) * inflows(layout)
    return table + np.pad(deficit, [(0, 0), (0, layout.size - layout.width)])
