"""Systems with an attracting trapping region: the paper's atrMI."""

import keras

from quadkeras.layers.algebra import Field, gram, lossless, read, skew
from quadkeras.layers.classes.nearest import Nearest
from quadkeras.layers.classes.stable import Stable
from quadkeras.systems.constraints import Constraints
from quadkeras.utils.typing import Tensor


@keras.saving.register_keras_serializable("quadkeras")
class Trapping(Stable):
    """`y' = (J − R + S(y)) Q y + b`, where `y = x − center`, with a trainable centre.

    Every start approaches a level of `V = yᵀ Q y`, and none leaves it. Inside there may be cycles
    or chaos.

    Args:
        n: the number of states.
        Q: None for the identity, a fixed matrix, or `"trainable"`.
        seed: for the random start.
    """

    stability = "trapping"
    constraints = Constraints(lossless=True, damping="definite")

    def _add_weights(self) -> None:
        n = self.n
        self._b = self._weight("b", self._noise(n))
        self._J = self._weight("J", self._noise(n, n))
        self._L = self._weight("L", self._noise(n, n))
        self._S = self._weight("S", self._noise(n, n, n))

    def _field(self, Q: Tensor) -> Field:
        J, L, S, b = (read(weight, Q.dtype) for weight in (self._J, self._L, self._S, self._b))
        return Field((skew(J) - gram(L)) @ Q, lossless(S, Q), b)

    def _adopt(self, nearest: Nearest) -> None:
        self._b.assign(nearest.b)
        self._J.assign(nearest.rotation())
        self._L.assign(nearest.damping(equilibrium=False))
        self._S.assign(nearest.mixing())
