"""The weights that the global, marginal and trapping classes share."""

import tensorflow as tf

from quadkeras.layers.algebra import Field, gram, lossless, read, skew
from quadkeras.layers.classes.nearest import Nearest
from quadkeras.layers.classes.stable import Stable
from quadkeras.utils.typing import Tensor


class Dissipative(Stable):
    """`y' = (J − R + S(y)) Q y` with skew `J` and `S(y)`, and `R = L Lᵀ`, before any margin."""

    def _add_weights(self) -> None:
        n = self.n
        self._J = self._weight("J", self._noise(n, n))
        self._L = self._weight("L", self._noise(n, n))
        self._S = self._weight("S", self._noise(n, n, n))

    def _field(self, Q: Tensor) -> Field:
        J = skew(read(self._J, Q.dtype))
        R = gram(read(self._L, Q.dtype))
        H = lossless(read(self._S, Q.dtype), Q)
        return Field((J - R) @ Q, H, tf.zeros(self.n, Q.dtype))

    def _assign_weights(self, nearest: Nearest, rate: float) -> None:
        self._J.assign(nearest.skew_weight())
        if self.constraints.damping == "definite":
            self._L.assign(nearest.definite_damping_factor(rate))
        else:
            self._L.assign(nearest.semidefinite_damping_factor())
        self._S.assign(nearest.lossless_weight())
