"""Locally asymptotically stable systems."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy.linalg import solve_continuous_lyapunov

from quadkeras.layers.algebra import Field, gram, read, skew, symmetric
from quadkeras.layers.classes.margin import RATE
from quadkeras.layers.classes.nearest import Nearest
from quadkeras.layers.classes.stable import Stable
from quadkeras.systems.constraints import Constraints
from quadkeras.utils.typing import Array, Tensor


@keras.saving.register_keras_serializable("quadkeras")
class LocallyStable(Stable):
    """`y' = (J − R) Q y + H (y ⊗ y)`, where `y = x − center`, with a free `H`.

    Starts within some level of `V = yᵀ Q y` go to the centre. Others may blow up. This is lasMI of
    Goyal, Pontes Duff and Benner (arXiv 2308.13819), with a margin in `R`.

    Args:
        n: the number of states.
        Q: None or `"trainable"`, with which every stable linear part is in reach; or a fixed
            matrix.
        seed: for the random start.
    """

    stability = "local"
    constraints = Constraints(damping="definite", equilibrium=True)
    # Larger than for the lossless classes, since no equality has to survive rounding here.
    _condition = 1e8

    def _add_metric(self, Q: Any) -> None:
        super()._add_metric("trainable" if Q is None else Q)

    def _add_weights(self) -> None:
        n = self.n
        self._H = self._weight("H", self._noise(n, n, n))
        self._J = self._weight("J", self._noise(n, n))
        self._L = self._weight("L", self._noise(n, n))

    def _field(self, Q: Tensor) -> Field:
        J = skew(read(self._J, Q.dtype))
        R = gram(read(self._L, Q.dtype))
        H = symmetric(read(self._H, Q.dtype))
        return Field((J - R) @ Q, H, tf.zeros(self.n, Q.dtype))

    def _assign_weights(self, nearest: Nearest, rate: float) -> None:
        self._H.assign(nearest.H)
        self._J.assign(nearest.skew_weight())
        self._L.assign(nearest.definite_damping_factor(rate))

    def _guess_metric(self, A: Array) -> Array:
        """Return a `Q` of trace `n` in which `√V` decays at half the slowest mode's rate or more.

        It solves the Lyapunov equation `Ãᵀ Q + Q Ã = −I`, where `Ã` is `A` shifted so that its
        spectrum lies just left of the imaginary axis. So an unstable `A` gets a `Q` too.
        """
        abscissa = np.linalg.eigvals(A).real.max()
        least_gap = RATE * max(1.0, float(np.linalg.norm(A)))
        gap = max(abs(abscissa) / 2, least_gap)
        identity = np.eye(self.n)
        shifted = A - (abscissa + gap) * identity
        Q = solve_continuous_lyapunov(shifted.T, -identity)
        return Q * (self.n / np.trace(Q))
