"""Globally asymptotically stable systems: the paper's gasMI."""

import keras
import tensorflow as tf

from quadkeras.layers.algebra import Field, gram, lossless, skew
from quadkeras.layers.nearest import Nearest
from quadkeras.layers.stable import Stable
from quadkeras.systems.constraints import Constraints
from quadkeras.typing import Tensor


@keras.saving.register_keras_serializable("quadkeras")
class GloballyStable(Stable):
    """`y' = (J − R + S(y)) Q y`, where `y = x − center`: every start goes to the centre.

    `J` and `S(y) = Σ y_i S_i` are skew, and `R` is positive definite, for any weights.

    Args:
        n: the number of states.
        Q: None for the identity, a fixed matrix, or `"trainable"`.
        seed: for the random start.
    """

    stability = "global"
    constraints = Constraints(lossless=True, damping="definite", equilibrium=True)

    def _add_weights(self) -> None:
        n = self.n
        self._J = self._weight("J", self._noise(n, n))
        self._L = self._weight("L", self._noise(n, n))
        self._S = self._weight("S", self._noise(n, n, n))

    def _field(self, Q: Tensor) -> Field:
        A = (skew(self._J) - gram(self._L)) @ Q
        return Field(A, lossless(self._S, Q), tf.zeros(self.n, tf.float64))

    def _adopt(self, nearest: Nearest) -> None:
        self._J.assign(nearest.rotation())
        self._L.assign(nearest.damping())
        self._S.assign(nearest.mixing())
