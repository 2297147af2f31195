"""Systems whose states cannot become negative.

An inflow is a term of a state's equation that does not contain that state. No state crosses 0 if no
inflow has a negative coefficient. With parameters, that must hold at each corner of their box.
"""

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
    """Return `table` with each negative inflow mirrored at 0. Clipping would lose its gradient.

    With parameters, the block that is free of them makes up the worst corner's deficit. Where the
    coefficient in that block is pruned, which `kept` says, the whole term is set to 0.
    """
    # One block of coefficients for each product of parameters. The first is that of 1.
    blocks = tf.reshape(table, (layout.n, layout.blocks, -1))
    to_corners = tf.constant(layout.to_corners, table.dtype)
    margin = 0
    if layout.parameters:
        margin = _MARGIN * tf.abs(to_corners[:, 1:]) @ tf.abs(blocks[:, 1:])
    worst_shortfall = tf.reduce_max(margin - to_corners @ blocks, axis=1)
    deficit = tf.nn.relu(worst_shortfall) * tf.constant(inflows(layout), table.dtype)

    first_block = tf.constant(np.eye(layout.blocks, 1), table.dtype)
    mirrored = blocks + 2 * first_block * deficit[:, None]
    can_mirror = kept[:, : layout.width] | (deficit <= 0)
    result = tf.where(can_mirror[:, None], mirrored, tf.zeros_like(blocks))
    return tf.reshape(result, table.shape)


def raised(table: Array, layout: Layout) -> Array:
    """Return `table` with each negative inflow raised to 0, at its worst corner."""
    lowest = at_corners(table, layout).min(axis=1)
    deficit = np.maximum(-lowest, 0) * inflows(layout)
    # It goes to the first block, which is free of parameters.
    return table + np.pad(deficit, [(0, 0), (0, layout.size - layout.width)])
