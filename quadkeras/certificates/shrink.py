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
from quadkeras.utils.typing import Array

# A set can lose volume for ever by flattening, at the cost of Q's condition. This resists it.
_ROUNDNESS = 1e-3
_ROUNDS = 8


def shrink(system: QuadraticSystem, basis: Array, Q: Array, center: Array) -> tuple[Array, Array]:
    """A better pair, if the given one damps every direction. One matrix in `basis` fixes `Q`."""
    # Short runs, each in coordinates fitted to where it starts, beat one long run.
    for _ in range(_ROUNDS):
        Q, center, gain = _descend(system, basis, Q, center, 1e-2)
        if gain < 0.05:
            break
    return _descend(system, basis, Q, center, 1e-4)[:2]


def _descend(
    system: QuadraticSystem, basis: Array, Q: Array, center: Array, smoothing: float
) -> tuple[Array, Array, float]:
    """One run of L-BFGS, and by how much it lowered `_log_volume`."""
    # Work where Q is the identity, and the least damping and the forcing are 1.
    n, W = system.n, whiten(Q)[0]
    back = W.T @ Q
    A, B = back @ system.jacobian(center) @ W, back @ system.rhs(center)
    rate = np.linalg.eigvalsh(damping(np.eye(n), A))[0]
    if not (rate > 0 and B.any()):
        return Q, center, 0.0
    length = size(np.linalg.solve(damping(np.eye(n), A), B))
    H = W.T @ (back @ system.H).reshape(n, n, n) @ W * (length / rate)
    A, B = A / rate, B / (rate * length)
    basis = basis if len(basis) > 1 else basis[:0]
    span = W.T @ basis @ W
    strides = _strides(A, H, B, span)
    span = span.reshape(-1, n * n)
    values, points = [np.inf], [np.zeros(len(strides))]

    def objective(z: Array) -> tuple[float, Array]:
        move = strides @ z
        metric, point = np.eye(n) + (move[n:] @ span).reshape(n, n), move[:n]
        bend = H @ point
        try:
            value, by_Q, by_rhs, by_jacobian = _log_volume(
                metric, B + (A + bend) @ point, A + 2 * bend, smoothing
            )
        except ValueError:  # Outside the domain: the line search backs off.
            return min(values) + 3, np.zeros_like(z)
        values.append(value)
        points.append(move)
        by_point = by_rhs @ (A + 2 * bend) + 2 * by_jacobian.ravel() @ H.reshape(-1, n)
        return value, np.r_[by_point, span @ by_Q.ravel()] @ strides

    options = {"maxfun": 25, "ftol": 1e-6, "maxcor": 25}
    minimize(objective, points[0], jac=True, method="L-BFGS-B", options=options)
    move, gain = points[np.nanargmin(values)], values[1] - min(values) if values[1:] else 0.0
    return Q + np.tensordot(move[n:], basis, 1), center + W @ move[:n] * length, gain


def _strides(A: Array, H: Array, B: Array, span: Array) -> Array:
    """Moves of the centre and the weights that change `Q`, `D` and the forcing by like shares."""
    n = len(A)
    root = np.linalg.inv(np.linalg.cholesky(damping(np.eye(n), A)))
    dampings = np.concatenate([damping(np.eye(n), 2 * H.transpose(2, 0, 1)), damping(span, A)])
    metrics, forcings = np.concatenate([0 * H, span]), np.concatenate([A.T, span @ B])
    changes = [metrics, root @ dampings @ root.T, forcings @ root.T / size(root @ B)]
    R = np.linalg.qr(np.hstack([change.reshape(len(metrics), -1) for change in changes]).T, "r")
    return np.linalg.pinv(R) / 2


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
        return float(
            terms @ inverse / terms.sum() + smoothing * inverse.sum() - 1 / share / rates[0]
        )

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
