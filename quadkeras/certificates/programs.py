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
# How far the weights may move in the search for a trapping set. Near centres come first: a far one
# makes a large set, and magnifies a defect in H.
_REACHES = (1.0, 10.0, 1e3, 1e5)


def damping(Q: Array, jacobian: Array) -> Array:
    """Return `−sym(Q jacobian)`, for one `Q` or several."""
    product = Q @ jacobian
    return -(product + product.swapaxes(-1, -2)) / 2


def resting(basis: Array, jacobians: list[Array]) -> Array | None:
    """Return a `Q` under which `V` rises for none of the `jacobians`, and falls wherever it can.

    This is Lyapunov's inequality at an equilibrium, for `Q` in the span of `basis`. The result is
    None if it has no solution there.
    """
    damped_parts = []
    for given in jacobians:
        jacobian = given / (size(given) or 1.0)
        if np.linalg.eigvals(jacobian).real.max() > _NEUTRAL:
            return None
        # No Q damps a neutral mode. Imposing that as an equality leaves a strict inequality.
        _, axes, n_neutral = schur(jacobian, sort=lambda real, _: real > -_NEUTRAL)
        on_neutral_modes = damping(basis, jacobian) @ axes[:, :n_neutral]
        basis = np.tensordot(null_space(on_neutral_modes), basis, 1)
        if not len(basis):
            return None
        damped_parts.append((jacobian, axes[:, n_neutral:]))

    dampings = [axes.T @ damping(basis, jacobian) @ axes for jacobian, axes in damped_parts]
    weights, least_eigenvalue = most_definite([basis, *dampings])
    return np.tensordot(weights, basis, 1) if least_eigenvalue > -_NEUTRAL else None


def conserving(system: QuadraticSystem, basis: Array) -> tuple[Array, Array] | None:
    """Return a `Q` and a centre for which every term of `V'` vanishes, or None."""
    metrics = _Q_by_unknown(basis)
    # What each unknown adds to the quadratic, the linear and the constant term of V'.
    quadratic = _damping_by_unknown(system, basis).reshape(len(metrics), -1)
    linear = np.concatenate([basis @ system.B, -system.A])
    constant = np.r_[np.zeros(len(basis)), system.B]
    solutions = null_space(np.column_stack([quadratic, linear, constant]))
    if not len(solutions):
        return None
    weights, least_eigenvalue = most_definite([np.tensordot(solutions, metrics, 1)])
    return _Q_and_center(weights @ solutions, metrics) if least_eigenvalue > 0 else None


def trapping(systems: list[QuadraticSystem], basis: Array) -> tuple[Array, Array] | None:
    """Return a `Q` and a centre about which all `systems` damp every direction.

    If there are none, it returns a pair that nearly does, or None if that has no definite `Q`.
    """
    n = basis.shape[1]
    metrics = _Q_by_unknown(basis)
    dampings = [_damping_by_unknown(system, basis) for system in systems]
    attempts = []
    for reach in _REACHES:
        weights, least_eigenvalue = most_definite([metrics, *dampings], reach * np.sqrt(n))
        attempts.append(_Q_and_center(weights, metrics))
        if least_eigenvalue > 0:
            return attempts[-1]
    # The compromise is that of a moderate reach, whose centre is not far out.
    return attempts[1]


def _Q_by_unknown(basis: Array) -> Array:
    """Return what each unknown adds to `Q`: first the basis's weights, then the entries of `p`."""
    n = basis.shape[1]
    return np.concatenate([basis, np.zeros((n, n, n))])


def _damping_by_unknown(system: QuadraticSystem, basis: Array) -> Array:
    """Return what each of those unknowns adds to `D`."""
    n = system.n
    return np.concatenate([damping(basis, system.A), system.H.reshape(n, n, n)])


def _Q_and_center(unknowns: Array, metrics: Array) -> tuple[Array, Array] | None:
    """Return the pair that the unknowns stand for, or None if its `Q` is not positive definite."""
    Q = np.tensordot(unknowns, metrics, 1)
    if not np.linalg.eigvalsh(Q)[0] > 0:
        return None
    p = unknowns[-len(Q) :]
    return Q, np.linalg.solve(Q, p)
