"""The weights that the global and marginal classes share."""

import tensorflow as tf

from quadkeras.layers.algebra import Field, gram, lossless, skew
from quadkeras.layers.stable import Stable
from quadkeras.typing import Tensor


class Dissipative(Stable):
    """`y' = (J − L Lᵀ + S(y)) Q y`, before any margin."""

    def _add_weights(self) -> None:
        n = self.n
        self._J = self._weight("J", self._noise(n, n))
        self._L = self._weight("L", self._noise(n, n))
        self._S = self._weight("S", self._noise(n, n, n))

    def _field(self, Q: Tensor) -> Field:
        A = (skew(self._J) - gram(self._L)) @ Q
        return Field(A, lossless(self._S, Q), tf.zeros(self.n, tf.float64))
