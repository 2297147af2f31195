"""Systems with an attracting trapping region."""

import keras

from quadkeras.layers.algebra import Field, read
from quadkeras.layers.classes.dissipative import Dissipative
from quadkeras.layers.classes.nearest import Nearest
from quadkeras.systems.constraints import Constraints
from quadkeras.utils.typing import Tensor


@keras.saving.register_keras_serializable("quadkeras")
class Trapping(Dissipative):
    """`y' = (J − R + S(y)) Q y + b`, where `y = x − center`, with a trainable centre.

    Every start approaches a level of `V = yᵀ Q y`, and none leaves it. Inside there may be cycles
    or chaos. This is atrMI of Goyal, Pontes Duff and Benner (arXiv 2308.13819), with a margin.

    Args:
        n: the number of states.
        Q: None for the identity, a fixed matrix, or `"trainable"`.
        seed: for the random start.
    """

    stability = "trapping"
    constraints = Constraints(lossless=True, damping="definite")

    def _add_weights(self) -> None:
        self._b = self._weight("b", self._noise(self.n))
        super()._add_weights()

    def _field(self, Q: Tensor) -> Field:
        return super()._field(Q)._replace(b=read(self._b, Q.dtype))

    def _assign_weights(self, nearest: Nearest, rate: float) -> None:
        self._b.assign(nearest.b)
        super()._assign_weights(nearest, rate)
