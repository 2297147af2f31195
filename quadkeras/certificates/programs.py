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


def resting(basis: Array, jacobians: list[Array]) -> Array | None:
    """A `Q` under which `V` rises for none of the `jacobians`, and falls wherever it can."""
    damped = []
    for jacobian in (each / (size(each) or 1.0) for each in jacobians):
        if np.linalg.eigvals(jacobian).real.max() > _NEUTRAL:
            return None
        # No Q damps a neutral mode. Imposing that as an equality leaves a strict inequality.
        _, axes, neutral = schur(jacobian, sort=lambda real, _: real > -_NEUTRAL)
        basis = np.tensordot(null_space(damping(basis, jacobian) @ axes[:, :neutral]), basis, 1)
        if not len(basis):
            return None
        damped.append((jacobian, axes[:, neutral:]))
    weights, least = most_definite([basis, *(V.T @ damping(basis, J) @ V for J, V in damped)])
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


def trapping(systems: list[QuadraticSystem], basis: Array) -> tuple[Array, Array] | None:
    """A `Q` and a centre about which all `systems` damp every direction, or else nearly do."""
    (metrics, *_), dampings = zip(*(_unknowns(system, basis) for system in systems), strict=True)
    pairs = []
    # Near centres first: a far one makes a large set, and magnifies a defect in H.
    for reach in (1.0, 10.0, 1e3, 1e5):
        weights, least = most_definite([metrics, *dampings], reach * np.sqrt(basis.shape[1]))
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
