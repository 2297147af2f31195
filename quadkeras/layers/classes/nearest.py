"""The weights of a stable class that come nearest to given operators, in the norm of `V`."""

import numpy as np

from quadkeras.layers.classes.margin import RATE
from quadkeras.systems import QuadraticSystem, terms
from quadkeras.systems.lossless import project_lossless, skew_form
from quadkeras.utils.typing import Array


class Nearest:
    """Splits `system`, about `center`, into the parts of `(J − R + S(y)) Q y + b`.

    The parts are found in the coordinates `u = Cᵀ y`, where `Q = C Cᵀ`, since `V` is `‖u‖²` there.
    Then `J` is the skew part of the linear term, and `−R` its symmetric part.

    Attributes:
        A: the Jacobian at the centre.
        H: the quadratic term, `(n, n, n)`.
        b: the right-hand side at the centre.
    """

    def __init__(self, system: QuadraticSystem, Q: Array, center: Array) -> None:
        n = system.n
        self.A = system.jacobian(center)
        self.H = system.H.reshape(n, n, n)
        self.b = system.rhs(center)
        self._C = np.linalg.cholesky(Q)
        self._C_inverse = np.linalg.inv(self._C)
        self._A_in_u = self._C.T @ self.A @ self._C_inverse.T

    def skew_weight(self) -> Array:
        """Return `W` with `J = W − Wᵀ`."""
        return self._C_inverse.T @ (self._A_in_u - self._A_in_u.T) @ self._C_inverse / 4

    def definite_damping_factor(self, rate: float) -> Array:
        """Return `L` with `R = L Lᵀ + rate · Q⁻¹`. Weaker damping than `rate` is raised to it."""
        values, vectors = self._damping_modes()
        beyond_margin = values - rate
        # A direction in which L is 0 gets no gradient, so a clipped one keeps a little damping.
        negligible = 1e-16 * max(beyond_margin[-1], RATE)
        least = np.clip(-beyond_margin, negligible, RATE)
        return self._factor(np.maximum(beyond_margin, least), vectors)

    def semidefinite_damping_factor(self) -> Array:
        """Return `L` with `R = L Lᵀ`. Undamped directions stay so; growing ones get a little."""
        values, vectors = self._damping_modes()
        least = np.clip(-values, 0, RATE)
        return self._factor(np.maximum(values, least), vectors)

    def lossless_weight(self) -> Array:
        """Return `W` with `S_i = W_i − W_iᵀ`, for the nearest quadratic term that conserves `V`."""
        H_in_u = self._C_inverse @ np.tensordot(self._C.T, self.H, 1) @ self._C_inverse.T
        i, j = terms.pairs(len(H_in_u))
        # A mixed monomial stands for two entries of H.
        multiplicity = np.where(i == j, 1.0, 2.0)
        lossless = terms.unpack(project_lossless(terms.pack(H_in_u), multiplicity))
        S_in_u = skew_form(lossless)
        return self._C_inverse.T @ np.tensordot(self._C, S_in_u, 1) @ self._C_inverse / 2

    def _damping_modes(self) -> tuple[Array, Array]:
        """Return the eigenvalues, smallest first, and the eigenvectors of `R` in `u`."""
        return np.linalg.eigh(-(self._A_in_u + self._A_in_u.T) / 2)

    def _factor(self, values: Array, vectors: Array) -> Array:
        """Return `L` in the system's coordinates, from the eigenpairs of `L Lᵀ` in `u`."""
        return self._C_inverse.T @ (vectors * np.sqrt(values)) @ vectors.T
