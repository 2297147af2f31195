"""The convex programs that choose `Q` from the span of a `basis`, and with it the centre.

With `p = Q center` and a lossless `Q`, `V' / 2 = −xᵀ D x + (Q B − Aᵀ p)ᵀ x − pᵀ B`, where
`D = Σ p_i H_i − sym(Q A)`. All of it is linear in `Q` and `p`.
The trapping condition is that of Schlegel and Noack, Journal of Fluid Mechanics 765, 2015.
"""

import numpy as np
from scipy.linalg import schur

from quadkeras.certificates.enclosure import size
from quadkeras.certificates.energies import null_space
from quadkeras.certificates.lmi import most_definite
from quadkeras.systems import QuadraticSystem
from quadkeras.utils.typing import Array

# An eigenvalue whose real part is below this share of the Jacobian may be undamped.
_NEUTRAL = 1e-9


def damping(Q: Array, jacobian: Array) -> Array:
    """`−sym(Q jacobian)`, for one `Q` or several."""
    product = Q @ jacobian
    return -(product + product.swapaxes(-1, -2)) / 2


def resting(basis: Array, jacobian: Array) -> Array | None:
    """A `Q` under which `V` does not rise near an equilibrium, and falls wherever it can."""
    jacobian = jacobian / (size(jacobian) or 1.0)
    if np.linalg.eigvals(jacobian).real.max() > _NEUTRAL:
        return None
    # No Q damps a neutral mode. Imposing that as an equality leaves a strict inequality.
    _, axes, neutral = schur(jacobian, sort=lambda real, _: real > -_NEUTRAL)
    basis = np.tensordot(null_space(damping(basis, jacobian) @ axes[:, :neutral]), basis, 1)
    if not len(basis):
        return None
    rest = axes[:, neutral:]
    weights, least = most_definite([basis, rest.T @ damping(basis, jacobian) @ rest])
    return np.tensordot(weights, basis, 1) if least > -_NEUTRAL else None


def conserving(system: QuadraticSystem, basis: Array) -> tuple[Array, Array] | None:
    """A `Q` and a centre for which every term of `V'` vanishes."""
    metrics, dampings = _unknowns(system, basis)
    linear = np.concatenate([basis @ system.B, -system.A])
    constant = np.r_[np.zeros(len(basis)), system.B]
    null = null_space(np.column_stack([dampings.reshape(len(linear), -1), linear, constant]))
    if not len(null):
        return None
    weights, least = most_definite([np.tensordot(null, metrics, 1)])
    return _pair(weights @ null, metrics) if least > 0 else None


def trapping(
    system: QuadraticSystem, basis: Array, *others: QuadraticSystem
) -> tuple[Array, Array] | None:
    """A `Q` and a centre about which every direction is damped, or failing that, nearly.

    The same pair must serve the `others`.
    """
    metrics, dampings = _unknowns(system, basis)
    blocks = [metrics, dampings, *(_unknowns(other, basis)[1] for other in others)]
    pairs = []
    # Near centres first: a far one makes a large set, and magnifies a defect in H.
    for reach in (1.0, 10.0, 1e3, 1e5):
        weights, least = most_definite(blocks, reach * np.sqrt(system.n))
        pairs.append(_pair(weights, metrics))
        if least > 0:
            return pairs[-1]
    return pairs[1]


def _unknowns(system: QuadraticSystem, basis: Array) -> tuple[Array, Array]:
    """What each weight of the basis, then each entry of `p`, adds to `Q` and to `D`."""
    H = system.H.reshape((system.n,) * 3)
    return np.concatenate([basis, 0 * H]), np.concatenate([damping(basis, system.A), H])


def _pair(weights: Array, metrics: Array) -> tuple[Array, Array] | None:
    Q = np.tensordot(weights, metrics, 1)
    if not np.linalg.eigvalsh(Q)[0] > 0:
        return None
    return Q, np.linalg.solve(Q, weights[-len(Q) :])
