"""The weights that the global, marginal and trapping classes share."""

import tensorflow as tf

from quadkeras.layers.algebra import Field, gram, lossless, read, skew
from quadkeras.layers.classes.nearest import Nearest
from quadkeras.layers.classes.stable import Stable
from quadkeras.utils.typing import Tensor


class Dissipative(Stable):
    """`y' = (J − L Lᵀ + S(y)) Q y`, before any margin."""

    def _add_weights(self) -> None:
        n = self.n
        self._J = self._weight("J", self._noise(n, n))
        self._L = self._weight("L", self._noise(n, n))
        self._S = self._weight("S", self._noise(n, n, n))

    def _field(self, Q: Tensor) -> Field:
        J, L, S = (read(weight, Q.dtype) for weight in (self._J, self._L, self._S))
        return Field((skew(J) - gram(L)) @ Q, lossless(S, Q), tf.zeros(self.n, Q.dtype))

    def _adopt(self, nearest: Nearest, rate: float) -> None:
        definite = self.constraints.damping == "definite"
        self._J.assign(nearest.rotation())
        self._L.assign(nearest.damping(rate) if definite else nearest.semidefinite())
        self._S.assign(nearest.mixing())
