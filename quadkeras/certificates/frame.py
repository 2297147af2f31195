"""A system in the whitened coordinates `w = Q^½ (x − center)`, where `V = |w|²`."""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from quadkeras.certificates.enclosure import EPS, Enclosure, size
from quadkeras.systems import QuadraticSystem
from quadkeras.utils.typing import Array

# `Q` counts as singular if `Wᵀ Q W` is further than this from the identity.
_MAX_DISTORTION = 1e-3
# The operators' sizes must lie in this range, so that products of several do not overflow.
_SMALLEST = 1e-60
_LARGEST = 1e60


class Unusable(ValueError):
    """A `Q` on which no proof can rest."""


# `A`, `H`, and `B` as a column.
Operators = tuple[Enclosure, ...]


def _exact(system: QuadraticSystem) -> Operators:
    return tuple(map(Enclosure.exact, (system.A, system.H, system.B[:, None])))


def expand(system: QuadraticSystem | Operators, center: Array) -> tuple[Enclosure, Enclosure]:
    """Enclose the right-hand side at `center`, as a column, and the Jacobian there."""
    A, H, B = _exact(system) if isinstance(system, QuadraticSystem) else system
    n = len(center)
    point = Enclosure.exact(center[:, None])
    H_at_point = (H.reshape(-1, n) @ point).reshape(n, n)
    # The right-hand side is B + (A + H x) x, and the Jacobian is A + 2 H x.
    secant = A + H_at_point
    return B + secant @ point, secant + H_at_point


def whiten(Q: Array) -> tuple[Array, float]:
    """Return `W` with `Wᵀ Q W` near the identity, and the distortion: a bound on its distance."""
    try:
        factor = np.linalg.cholesky(Q)
    except np.linalg.LinAlgError:
        raise Unusable("Q is not positive definite") from None
    identity = np.eye(len(Q))
    W = solve_triangular(factor, identity, lower=True).T
    whitened = Enclosure.exact(W.T) @ Enclosure.exact(Q) @ Enclosure.exact(W)
    distortion = size(whitened.high - identity) + whitened.error
    if not distortion < _MAX_DISTORTION:
        raise Unusable("Q is singular to within rounding")
    return W, distortion


class ProofFrame:
    """A system in the whitened coordinates of one `Q`, for any centre.

    With `x − center = W w`, exactly `V' / 2 = wᵀ (constant + linear w + quadratic (w ⊗ w))`.

    Attributes:
        operators: the system's, in its own coordinates.
        W: the whitening matrix. It is rounded, so `V / |w|²` lies within `distortion` of 1.
        state_scales: how far a unit of each state reaches in `w`, which is `√diag(Q)`.
        state_extents: how far a unit of `w` reaches in each state.
        Q_rounding: the relative change in `w`'s geometry when each entry of `Q` is rounded once.
    """

    def __init__(self, system: QuadraticSystem, Q: Array) -> None:
        self.system = system
        self.Q = Q / 2 + Q.T / 2
        self.operators = _exact(system)
        self.W, self.distortion = whiten(self.Q)
        # A linear operator M becomes `_left @ M @ _right`.
        self._right = Enclosure.exact(self.W)
        self._left = self._right.T @ Enclosure.exact(self.Q)

        self.state_scales = np.sqrt(np.diag(self.Q))
        self.state_extents = np.linalg.norm(self.W, axis=1)
        self.Q_rounding = EPS * size(self.state_scales * self.state_extents) ** 2

        nonzero_operators = [array for array in (system.A, system.H, system.B) if array.any()]
        for array in (self.state_scales, *nonzero_operators):
            if not _SMALLEST < np.abs(array).max() < _LARGEST:
                raise Unusable(
                    "the operators or Q are too large or small for float64; change units"
                )

    def about(self, center: Array) -> tuple[Enclosure, Enclosure]:
        """Enclose the constant, as a column, and the linear operator about `center`."""
        value, jacobian = expand(self.operators, center)
        return self._left @ value, self._left @ jacobian @ self._right

    @cached_property
    def quadratic(self) -> Enclosure:
        """The quadratic operator, `(n, n, n)`. It is the same about every centre."""
        n = self.system.n
        _, H, _ = self.operators
        # Each index in turn is transformed, and then moved from the front to the back. Q comes
        # last, when the cancelling in H is over and errors are small.
        tensor = H.T.reshape(n, -1)
        for factor in (self._right.T, self._right.T, self._left):
            tensor = (factor @ tensor).T.reshape(n, -1)
        return tensor.reshape(n, n, n).transpose(2, 0, 1)

    @property
    def quadratic_size(self) -> float:
        """An upper bound on the Frobenius norm of `quadratic`."""
        return size(self.quadratic.high) + self.quadratic.error

    @cached_property
    def cubic(self) -> tuple[Array, float]:
        """The fully symmetric part of `quadratic`, which is all that `V'` feels, and its error."""
        quadratic = self.quadratic
        cyclic_sum = quadratic + quadratic.transpose(1, 2, 0) + quadratic.transpose(2, 0, 1)
        return cyclic_sum.high / 3, cyclic_sum.error + EPS * size(cyclic_sum.high)
