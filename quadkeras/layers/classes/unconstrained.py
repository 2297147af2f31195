"""Quadratic systems without a guarantee."""

import keras

from quadkeras.layers.classes.operators import Operators
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System
from quadkeras.utils.typing import Tensor


@keras.saving.register_keras_serializable("quadkeras")
class Unconstrained(Operators):
    """`x' = A x + H (x ⊗ x) + B`, with one free weight a coefficient.

    Args:
        n: the number of states.
        Q: must be None, since there is no Lyapunov function.
        seed: for the random start.
    """

    stability = "none"
    constraints = Constraints()

    def _coefficients(self, dtype: str) -> Tensor:
        return self._masked(self._table, dtype)

    def _add_weights(self) -> None:
        self._table = self._weight("table", self._noise(*self.mask.shape))

    def _assign(self, system: System) -> None:
        self._table.assign(system.coefficients)
