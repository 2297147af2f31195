"""Systems whose quadratic term only moves energy about, and whose linear term is free."""

import keras

from quadkeras.layers.algebra import Field, lossless, read
from quadkeras.layers.classes.nearest import Nearest
from quadkeras.layers.classes.stable import Stable
from quadkeras.systems.constraints import Constraints
from quadkeras.utils.typing import Tensor


@keras.saving.register_keras_serializable("quadkeras")
class Lossless(Stable):
    """`y' = A y + S(y) Q y + b`, with skew `S(y)` and any `A`, where `y = x − center`.

    The quadratic term conserves `V = yᵀ Q y`, as a flow's advection does. So `V` grows at most
    exponentially, but nothing bounds it: for a proof, `guard` the model.

    Args:
        n: the number of states.
        Q: None for the identity, a fixed matrix, or `"trainable"`.
        seed: for the random start.
    """

    stability = "lossless"
    constraints = Constraints(lossless=True)

    def _add_weights(self) -> None:
        n = self.n
        self._b = self._weight("b", self._noise(n))
        self._A = self._weight("A", self._noise(n, n))
        self._S = self._weight("S", self._noise(n, n, n))

    def _field(self, Q: Tensor) -> Field:
        H = lossless(read(self._S, Q.dtype), Q)
        return Field(read(self._A, Q.dtype), H, read(self._b, Q.dtype))

    def _assign_weights(self, nearest: Nearest, rate: float) -> None:
        self._b.assign(nearest.b)
        self._A.assign(nearest.A)
        self._S.assign(nearest.lossless_weight())
