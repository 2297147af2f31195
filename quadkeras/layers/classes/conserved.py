"""Systems that conserve a quadratic energy."""

import keras
import tensorflow as tf

from quadkeras.layers.algebra import Field, lossless, read, skew
from quadkeras.layers.classes.nearest import Nearest
from quadkeras.layers.classes.stable import Stable
from quadkeras.systems.constraints import Constraints
from quadkeras.utils.typing import Tensor


@keras.saving.register_keras_serializable("quadkeras")
class Conserved(Stable):
    """`y' = (J + S(y)) Q y`, where `y = x − center`: `V = yᵀ Q y` is constant.

    This is atrMI of Goyal, Pontes Duff and Benner (arXiv 2308.13819), with `R = 0`.

    Args:
        n: the number of states.
        Q: None for the identity, a fixed matrix, or `"trainable"`.
        seed: for the random start.
    """

    stability = "conserved"
    constraints = Constraints(lossless=True, damping="zero", equilibrium=True)

    def _add_weights(self) -> None:
        self._J = self._weight("J", self._noise(self.n, self.n))
        self._S = self._weight("S", self._noise(self.n, self.n, self.n))

    def _field(self, Q: Tensor) -> Field:
        J = skew(read(self._J, Q.dtype))
        H = lossless(read(self._S, Q.dtype), Q)
        return Field(J @ Q, H, tf.zeros(self.n, Q.dtype))

    def _assign_weights(self, nearest: Nearest, rate: float) -> None:
        self._J.assign(nearest.skew_weight())
        self._S.assign(nearest.lossless_weight())
