"""A system in the coordinates `w = Q^½ (x − center)`, where `V = |w|²`."""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from quadkeras.certificates.enclosure import EPS, Enclosure, size
from quadkeras.systems import QuadraticSystem
from quadkeras.utils.typing import Array


class Unusable(ValueError):
    """A `Q` on which no proof can rest."""


Operators = tuple[Enclosure, ...]


def _exact(system: QuadraticSystem) -> Operators:
    """`A`, `H`, and `B` as a column."""
    return tuple(map(Enclosure.exact, (system.A, system.H, system.B[:, None])))


def expand(system: QuadraticSystem | Operators, center: Array) -> tuple[Enclosure, Enclosure]:
    """The right-hand side, as a column, and the Jacobian at `center`."""
    A, H, B = _exact(system) if isinstance(system, QuadraticSystem) else system
    n, point = len(center), Enclosure.exact(center[:, None])
    bend = (H.arranged(lambda a: a.reshape(-1, n)) @ point).arranged(lambda a: a.reshape(n, n))
    secant = A + bend
    return B + secant @ point, secant + bend


def whiten(Q: Array) -> tuple[Array, float]:
    """`W` with `Wᵀ Q W` near the identity, and a bound on its distance from it."""
    try:
        factor = np.linalg.cholesky(Q)
    except np.linalg.LinAlgError:
        raise Unusable("Q is not positive definite") from None
    W = solve_triangular(factor, np.eye(len(Q)), lower=True).T
    gram = Enclosure.exact(W.T) @ Enclosure.exact(Q) @ Enclosure.exact(W)
    distortion = size(gram.high - np.eye(len(Q))) + gram.error
    if not distortion < 1e-3:
        raise Unusable("Q is singular to within rounding")
    return W, distortion


class ProofFrame:
    """The part of the change of coordinates that every centre shares.

    With `x − center = W w`, exactly `V' / 2 = wᵀ (constant + linear w + quadratic (w ⊗ w))`.
    `W` is rounded, so `V / |w|²` lies within `distortion` of 1.
    """

    def __init__(self, system: QuadraticSystem, Q: Array) -> None:
        self.system, self.Q = system, Q / 2 + Q.T / 2
        self.operators = _exact(system)
        self.W, self.distortion = whiten(self.Q)
        self._right = Enclosure.exact(self.W)
        self._left = self._right.T @ Enclosure.exact(self.Q)
        # How far a unit of each state reaches in w, and a unit of w in each state.
        self.stretch, self.reach = np.sqrt(np.diag(self.Q)), np.linalg.norm(self.W, axis=1)
        # The relative change in w's geometry when each entry of Q moves by one rounding.
        self.blur = EPS * size(self.stretch * self.reach) ** 2
        scales = [self.stretch, *(a[a != 0] for a in (system.A, system.H, system.B))]
        if any(a.size and not 1e-60 < np.abs(a).max() < 1e60 for a in scales):
            raise Unusable("the operators or Q are too large or small for float64; change units")

    def about(self, center: Array) -> tuple[Enclosure, Enclosure]:
        """The constant, as a column, and the linear operator."""
        value, jacobian = expand(self.operators, center)
        return self._left @ value, self._left @ jacobian @ self._right

    @cached_property
    def quadratic(self) -> Enclosure:
        """The quadratic operator, `(n, n, n)`."""
        n = self.system.n
        tensor = self.operators[1].arranged(lambda a: a.T.reshape(n, -1))
        # Each index in turn. Q comes last, when the cancelling in H is over and errors are small.
        for factor in (self._right.T, self._right.T, self._left):
            tensor = (factor @ tensor).arranged(lambda a: a.T.reshape(n, -1))
        return tensor.arranged(lambda a: a.reshape(n, n, n).transpose(2, 0, 1))

    @cached_property
    def cubic(self) -> tuple[Array, float]:
        """The fully symmetric part of `quadratic`, which is all that `V'` feels, and its error."""
        total = self.quadratic
        total += self.quadratic.arranged(lambda a: a.transpose(1, 2, 0))
        total += self.quadratic.arranged(lambda a: a.transpose(2, 0, 1))
        return total.high / 3, total.error + EPS * size(total.high)
