"""The weights that come nearest to given operators, in the norm of `V`."""

import numpy as np

from quadkeras.layers.classes.margin import RATE
from quadkeras.systems import QuadraticSystem, terms
from quadkeras.systems.lossless import project_lossless, skew_form
from quadkeras.utils.typing import Array


class Nearest:
    """`system` about `center`, split into the parts of `(J − R + S(y)) Q y + b`.

    The parts are found for `u = Cᵀ y`, where `Q = C Cᵀ`, since `V` is `‖u‖²` there.
    """

    def __init__(self, system: QuadraticSystem, Q: Array, center: Array) -> None:
        self.A, self.b = system.jacobian(center), system.rhs(center)
        self.H = system.H.reshape((system.n,) * 3)
        self._C = np.linalg.cholesky(Q)
        self._inverse = np.linalg.inv(self._C)
        self._A = self._C.T @ self.A @ self._inverse.T

    def rotation(self) -> Array:
        """`W` with `J = W − Wᵀ`."""
        return self._inverse.T @ (self._A - self._A.T) @ self._inverse / 4

    def damping(self, rate: float) -> Array:
        """`L` with `R = L Lᵀ + rate · Q⁻¹`."""
        values, vectors = np.linalg.eigh(-(self._A + self._A.T) / 2)
        values = values - rate
        # A direction in which L is 0 gets no gradient, so a clipped one keeps a little damping.
        floor = np.clip(-values, 1e-16 * max(values[-1], RATE), RATE)
        return self._root(np.maximum(values, floor), vectors)

    def semidefinite(self) -> Array:
        """`L` with `R = L Lᵀ`. An undamped direction stays so, and a growing one gets a little."""
        values, vectors = np.linalg.eigh(-(self._A + self._A.T) / 2)
        return self._root(np.maximum(values, np.clip(-values, 0, RATE)), vectors)

    def mixing(self) -> Array:
        """`W` with `S_i = W_i − W_iᵀ`."""
        H = self._inverse @ np.tensordot(self._C.T, self.H, 1) @ self._inverse.T
        i, j = terms.pairs(len(H))
        H = terms.unpack(project_lossless(terms.pack(H), np.where(i == j, 1.0, 2.0)))
        return self._inverse.T @ np.tensordot(self._C, skew_form(H), 1) @ self._inverse / 2

    def _root(self, values: Array, vectors: Array) -> Array:
        return self._inverse.T @ (vectors * np.sqrt(values)) @ vectors.T
