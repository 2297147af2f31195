"""Move the centre, and `Q` within a span, to make a trapping set's volume small.

With `g = Q rhs(center)` and `D = −sym(Q jacobian(center))`, the tight level is the least value of
`gᵀ (D − λ Q)⁻¹ g / 4λ` over the `λ > 0` that keep the matrix positive definite.
"""

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import brentq, minimize

from quadkeras.certificates.enclosure import size
from quadkeras.certificates.frame import whiten
from quadkeras.certificates.programs import damping
from quadkeras.systems import QuadraticSystem
from quadkeras.typing import Array

# A set can lose volume for ever by flattening, at the cost of Q's condition. This resists it.
_ROUNDNESS = 1e-3


def shrink(system: QuadraticSystem, basis: Array, Q: Array, center: Array) -> tuple[Array, Array]:
    """A better pair, if the given one damps every direction. One matrix in `basis` fixes `Q`."""
    for smoothing in (1e-2, 1e-4):
        Q, center = _descend(system, basis, Q, center, smoothing)
    return Q, center


def _descend(
    system: QuadraticSystem, basis: Array, Q: Array, center: Array, smoothing: float
) -> tuple[Array, Array]:
    # Work where Q is the identity, and the least damping and the forcing are 1.
    n, W = system.n, whiten(Q)[0]
    back = W.T @ Q
    A, B = back @ system.jacobian(center) @ W, back @ system.rhs(center)
    rate = np.linalg.eigvalsh(damping(np.eye(n), A))[0]
    if not (rate > 0 and B.any()):
        return Q, center
    length = size(np.linalg.solve(damping(np.eye(n), A), B))
    H = W.T @ (back @ system.H).reshape(n, n, n) @ W * (length / rate)
    A, B = A / rate, B / (rate * length)
    # The optimiser's first step has length 1, and should keep most of the damping.
    strides = 0.3 / np.maximum(np.linalg.norm(H.reshape(n, -1), axis=1) / np.sqrt(n), 1.0)
    span = (W.T @ basis @ W).reshape(len(basis), -1)
    mixes = np.linalg.inv(np.linalg.qr(span.T, mode="r")).T * 0.3 * (len(basis) > 1)
    moves = mixes @ span
    best = [np.inf, np.zeros(n + len(basis))]

    def objective(z: Array) -> tuple[float, Array]:
        metric, point = np.eye(n) + (z[n:] @ moves).reshape(n, n), strides * z[:n]
        bend = H @ point
        try:
            value, by_Q, by_rhs, by_jacobian = _log_volume(
                metric, B + (A + bend) @ point, A + 2 * bend, smoothing
            )
        except (np.linalg.LinAlgError, ValueError):
            return best[0] + 3, np.zeros_like(z)  # Outside the domain: the line search backs off.
        if value < best[0]:
            best[:] = value, z.copy()
        by_point = by_rhs @ (A + 2 * bend) + 2 * by_jacobian.ravel() @ H.reshape(-1, n)
        return value, np.r_[strides * by_point, moves @ by_Q.ravel()]

    options = {"maxfun": 60, "ftol": 1e-7, "maxcor": 30}
    minimize(objective, best[1], jac=True, method="L-BFGS-B", options=options)
    z = np.asarray(best[1])
    return Q + np.tensordot(z[n:] @ mixes, basis, 1), center + W @ (strides * z[:n]) * length


def _log_volume(
    Q: Array, rhs: Array, jacobian: Array, smoothing: float
) -> tuple[float, Array, Array, Array]:
    """The mean logarithm of the set's squared half-axes, and its gradient in each array.

    The best `λ` often sits at the end of its range, which makes a kink. A barrier rounds it off.
    """
    n = len(Q)
    rates, axes = eigh(damping(Q, jacobian), Q, check_finite=False)
    push = axes.T @ Q @ rhs
    if not (rates[0] > 0 and push @ push > 1e-24):
        raise ValueError("No trapping set, or only a point.")

    def slope(share: float) -> float:
        inverse = 1 / (rates - share * rates[0])
        terms = push * push * inverse
        return float(terms @ inverse / terms.sum() + smoothing * inverse.sum() - 1 / share / rates[0])

    multiplier = rates[0] * brentq(slope, 1e-3, 1 - 1e-12, xtol=1e-11)
    gaps = rates - multiplier
    total, worst, inverse = push @ (push / gaps), axes @ (push / gaps), axes @ axes.T
    spread = _ROUNDNESS * np.trace(Q) * np.trace(inverse) / n**2
    value = np.log(total / multiplier) - smoothing * np.log(gaps / rates).sum()
    value += spread - np.linalg.slogdet(Q)[1] / n

    by_gap = -np.outer(worst, worst) / total - smoothing * (axes / gaps) @ axes.T
    by_damping = by_gap + smoothing * (axes / rates) @ axes.T
    by_Q = np.outer(2 * worst / total, rhs) - multiplier * by_gap - by_damping @ jacobian.T
    by_Q += spread * (np.eye(n) / np.trace(Q) - inverse @ inverse / np.trace(inverse)) - inverse / n
    return float(value), by_Q, 2 * Q @ worst / total, -Q @ by_damping
