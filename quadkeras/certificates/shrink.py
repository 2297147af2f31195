"""Move the centre, and `Q` within a span, to make a trapping set's volume small.

With `g = Q rhs(center)` and `D = −sym(Q jacobian(center))`, the tight level is the least value of
`gᵀ (D − λ Q)⁻¹ g / 4λ` over the `λ > 0` that keep the matrix positive definite.
"""

from typing import NamedTuple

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
# The most runs of L-BFGS. They end once one lowers the logarithm of the volume by less than this.
_ROUNDS = 8
_SMALL_DECREASE = 0.05
# The weight of the barrier in `_log_volume`, during those runs and in a last one.
_SMOOTHING = 1e-2
_LAST_SMOOTHING = 1e-4
_LBFGS_OPTIONS = {"maxfun": 25, "ftol": 1e-6, "maxcor": 25}
# Outside its domain, the objective is this much above its best value, so the line search backs off.
_INFEASIBLE_PENALTY = 3


class _LogVolume(NamedTuple):
    """The objective's value, and its gradient in each of its arguments."""

    value: float
    by_Q: Array
    by_rhs: Array
    by_jacobian: Array


def shrink(system: QuadraticSystem, basis: Array, Q: Array, center: Array) -> tuple[Array, Array]:
    """Return a `Q` and a centre whose trapping set is smaller.

    Args:
        system: the one to trap.
        basis: `Q` moves within its span. With only one matrix in it, `Q` stays as it is.
        Q: the start.
        center: likewise. Unless they damp every direction, these very arrays are returned.
    """
    # Short runs, each in coordinates fitted to where it starts, beat one long run.
    for _ in range(_ROUNDS):
        Q, center, decrease = _descend(system, basis, Q, center, _SMOOTHING)
        if decrease < _SMALL_DECREASE:
            break
    Q, center, _ = _descend(system, basis, Q, center, _LAST_SMOOTHING)
    return Q, center


def _descend(
    system: QuadraticSystem, basis: Array, Q: Array, center: Array, smoothing: float
) -> tuple[Array, Array, float]:
    """Make one run of L-BFGS. Return the new pair, and by how much it lowered `_log_volume`."""
    # Work about the centre, where Q is the identity, and the least damping and the forcing are 1.
    n = system.n
    W, _ = whiten(Q)
    W_inverse = W.T @ Q
    A = W_inverse @ system.jacobian(center) @ W
    B = W_inverse @ system.rhs(center)
    D = damping(np.eye(n), A)
    rate = np.linalg.eigvalsh(D)[0]
    if not (rate > 0 and B.any()):
        return Q, center, 0.0
    length = size(np.linalg.solve(D, B))
    H = W.T @ (W_inverse @ system.H).reshape(n, n, n) @ W * (length / rate)

    if len(basis) == 1:  # A multiple of Q has the same sets.
        basis = basis[:0]
    move, decrease = _minimise(A / rate, H, B / (rate * length), W.T @ basis @ W, smoothing)
    return Q + np.tensordot(move[n:], basis, 1), center + W @ move[:n] * length, decrease


def _minimise(A: Array, H: Array, B: Array, basis: Array, smoothing: float) -> tuple[Array, float]:
    """Lower `_log_volume`, from `Q = I` about the origin.

    Returns:
        The best move, which is the new centre and then the weights of `basis` that are added to
        `Q`; and by how much it lowers the objective.
    """
    n = len(A)
    preconditioner = _preconditioner(A, H, B, basis)
    flat_basis = basis.reshape(-1, n * n)
    no_move = np.zeros(len(preconditioner))
    # Every feasible evaluation is kept, since the optimiser's last point need not be its best.
    values = [np.inf]
    moves = [no_move]

    def objective(z: Array) -> tuple[float, Array]:
        move = preconditioner @ z
        center = move[:n]
        Q = np.eye(n) + (move[n:] @ flat_basis).reshape(n, n)
        H_at_center = H @ center
        rhs = B + (A + H_at_center) @ center
        jacobian = A + 2 * H_at_center
        try:
            volume = _log_volume(Q, rhs, jacobian, smoothing)
        except ValueError:
            return min(values) + _INFEASIBLE_PENALTY, np.zeros_like(z)
        values.append(volume.value)
        moves.append(move)

        by_center = volume.by_rhs @ jacobian + 2 * volume.by_jacobian.ravel() @ H.reshape(-1, n)
        by_weights = flat_basis @ volume.by_Q.ravel()
        return volume.value, np.r_[by_center, by_weights] @ preconditioner

    minimize(objective, no_move, jac=True, method="L-BFGS-B", options=dict(_LBFGS_OPTIONS))
    decrease = values[1] - min(values) if len(values) > 1 else 0.0
    return moves[np.nanargmin(values)], decrease


def _preconditioner(A: Array, H: Array, B: Array, basis: Array) -> Array:
    """Return moves, as columns, that each change `Q`, `D` and the forcing by a like share."""
    n = len(A)
    identity = np.eye(n)
    # The derivatives of each in the centre's entries, and then in the weights of the basis.
    Q_changes = np.concatenate([0 * H, basis])
    D_changes = np.concatenate([damping(identity, 2 * H.transpose(2, 0, 1)), damping(basis, A)])
    forcing_changes = np.concatenate([A.T, basis @ B])

    whitening = np.linalg.inv(np.linalg.cholesky(damping(identity, A)))
    relative_changes = [
        Q_changes,
        whitening @ D_changes @ whitening.T,
        forcing_changes @ whitening.T / size(whitening @ B),
    ]
    sensitivities = np.hstack([change.reshape(len(Q_changes), -1) for change in relative_changes])
    R = np.linalg.qr(sensitivities.T, "r")
    return np.linalg.pinv(R) / 2


def _log_volume(Q: Array, rhs: Array, jacobian: Array, smoothing: float) -> _LogVolume:
    """Return the mean logarithm of the set's squared half-axes, up to a constant, with gradients.

    The best `λ` often sits at the end of its range, which makes a kink. A barrier with the weight
    `smoothing` rounds it off. Raises a `ValueError` where there is no trapping set.
    """
    n = len(Q)
    # On these axes Q is the identity, and D is diag(rates).
    rates, axes = eigh(damping(Q, jacobian), Q, check_finite=False)
    forcing = axes.T @ Q @ rhs
    if not (rates[0] > 0 and forcing @ forcing > 1e-24):
        raise ValueError("No trapping set, or only a point.")

    multiplier = _best_multiplier(rates, forcing, smoothing)
    gaps = rates - multiplier
    # With M = D − λ Q, these are gᵀ M⁻¹ g and M⁻¹ g.
    form = forcing @ (forcing / gaps)
    solution = axes @ (forcing / gaps)
    Q_inverse = axes @ axes.T
    flatness = _ROUNDNESS * np.trace(Q) * np.trace(Q_inverse) / n**2
    value = np.log(form / multiplier) - smoothing * np.log(gaps / rates).sum()
    value += flatness - np.linalg.slogdet(Q)[1] / n

    # λ is optimal, so its own change adds nothing to the gradients.
    by_M = -np.outer(solution, solution) / form - smoothing * (axes / gaps) @ axes.T
    by_D = by_M + smoothing * (axes / rates) @ axes.T
    by_Q = np.outer(2 * solution / form, rhs) - multiplier * by_M - by_D @ jacobian.T
    log_flatness_by_Q = np.eye(n) / np.trace(Q) - Q_inverse @ Q_inverse / np.trace(Q_inverse)
    by_Q += flatness * log_flatness_by_Q - Q_inverse / n
    return _LogVolume(float(value), by_Q, by_rhs=2 * Q @ solution / form, by_jacobian=-Q @ by_D)


def _best_multiplier(rates: Array, forcing: Array, smoothing: float) -> float:
    """Return the `λ` below `rates[0]` at which the smoothed level is least."""

    def derivative(share: float) -> float:
        """That of the level's logarithm in `λ`, at `λ = share * rates[0]`."""
        inverse_gaps = 1 / (rates - share * rates[0])
        terms = forcing * forcing * inverse_gaps
        of_form = terms @ inverse_gaps / terms.sum()
        of_barrier = smoothing * inverse_gaps.sum()
        return float(of_form + of_barrier - 1 / share / rates[0])

    return rates[0] * brentq(derivative, 1e-3, 1 - 1e-12, xtol=1e-11)
