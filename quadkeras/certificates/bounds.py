"""The inequalities of a proof, for `V' / 2 = gᵀ w − wᵀ D w + C(w, w, w)` and `V = |w|²`.

Every result errs on the safe side of its inputs' errors and of its own rounding.
The trapping level is the dual of a trust-region problem, so every multiplier gives a valid bound
(Boyd and Vandenberghe, Convex Optimization, 2004, appendix B).
"""

import numpy as np
from scipy.optimize import minimize_scalar

from quadkeras.certificates.enclosure import EPS, Enclosure, size
from quadkeras.certificates.frame import ProofFrame, expand, whiten
from quadkeras.utils.typing import Array

# Covers the rounding of sums of positive numbers, in which nothing cancels.
SAFETY = 1 + 1e-9
# The range in which `tight_radius` seeks log(μ rates[0] − 1). The best value is at most 0.
_LOG_EXCESS_RANGE = (-30, 0.1)


def margin(n: int) -> float:
    """Return the relative error allowed for a dense factorisation of order `n`."""
    return 8 * n * EPS


def damping(linear: Enclosure) -> tuple[Array, Array]:
    """Bound the damping `D = −sym(linear)` from below, by its eigendecomposition.

    Returns:
        Rising `rates` and orthogonal `axes`, with `D ⪰ axes diag(rates) axesᵀ`.
    """
    twice_symmetric = linear + linear.T
    rates, axes = np.linalg.eigh(-twice_symmetric.high / 2)
    solver_error = margin(len(rates)) * np.abs(rates).max()
    return rates - solver_error - twice_symmetric.error, axes


def cubic_gain(frame: ProofFrame, rates: Array, axes: Array) -> float:
    """Return a `gain` with `|C(w, w, w)| ≤ gain |w| wᵀ D w`, from the result of `damping`.

    Damping then outweighs the cubic inside the radius `1 / gain`. It is the best of three bounds.
    """
    n = len(rates)
    cubic, error = frame.cubic
    # Turn each of the three indices to the damping's axes, which adds rounding.
    error += 3 * n * margin(n) * size(cubic)
    for _ in range(3):
        cubic = np.tensordot(cubic, axes, (0, 0))

    # Two of a monomial's factors are bounded by wᵀ D w, which these weights allow for.
    slowness = rates[0] / rates
    weights = np.sqrt(np.outer(slowness, slowness))
    # Any of its three factors can be the one bounded by |w|. Sharing it out by slowness leaves the
    # well-damped ones to wᵀ D w, and gives the least Frobenius norm.
    first = slowness[:, None, None]
    other_two = slowness[:, None] + slowness
    shared_out = cubic * (3 * first / (first + other_two))

    best = min(
        _tensor_norm(shared_out * weights) + 3 * error,
        _tensor_norm(cubic * weights) + error,
        _tensor_norm(frame.quadratic.high) + frame.quadratic.error,
    )
    return float(SAFETY * best / rates[0])


def euclidean_gain(frame: ProofFrame, center: Array) -> float:
    """Return another such gain, by Lemma 1 of Goyal, Pontes Duff and Benner (arXiv 2308.13819).

    That measures `y = x − center`, and not `w`: `|C| ≤ ‖Q H‖ |y|³`, while `wᵀ D w ≥ rate |y|²` and
    `|y| ≤ ‖W‖ |w|`. It can be the better one when `Q` is far from the identity.
    """
    n = len(center)
    Q = Enclosure.exact(frame.Q)
    _, jacobian = expand(frame.system, center)
    rates, _ = damping(Q @ jacobian)
    if not rates[0] > 0:
        return np.inf
    QH = Q @ Enclosure.exact(frame.system.H)
    QH_norm = _tensor_norm(QH.high.reshape(n, n, n)) + QH.error
    return float(SAFETY * QH_norm * np.linalg.norm(frame.W, 2) / rates[0])


def inner_radius(Q: Array, level: float) -> float:
    """Return a lower bound on the shortest half-axis of `yᵀ Q y ≤ level`."""
    return float(np.sqrt(level) / np.sqrt(np.linalg.norm(Q, 2)) / SAFETY)


def outer_radius(Q: Array, level: float) -> float:
    """Return an upper bound on the longest half-axis of `yᵀ Q y ≤ level`."""
    # Through W, since rounding can swamp the least eigenvalue of a badly scaled Q.
    W, distortion = whiten(Q)
    return float(SAFETY * np.sqrt(level / (1 - distortion)) * np.linalg.norm(W, 2))


def tight_radius(constant: Enclosure, rates: Array, axes: Array) -> float:
    """Bound `|w|` where forcing outweighs damping, `gᵀ w ≥ wᵀ D w`. It is sharp but for rounding.

    For every multiplier `μ > 1 / rates[0]`, the maximum of `|w|² + μ (gᵀ w − wᵀ D w)` over all `w`
    bounds `|w|²`, and the least such bound is exact. A poor search costs sharpness, never truth.
    """
    least_rate = rates[0]
    forcing_size = size(constant.high)
    forcing_error = constant.error + margin(len(rates)) * forcing_size
    if forcing_size == 0:
        return float(SAFETY * forcing_error / least_rate)

    # Work in units where the forcing and the least rate are 1.
    squared_forcing = np.square(axes.T @ constant.high[:, 0] / forcing_size)
    relative_rates = rates / least_rate
    gaps = (rates - least_rate) / least_rate

    def dual_bound(log_excess: float) -> float:
        excess = np.exp(log_excess)
        multiplier = 1 + excess
        # Each denominator is μ rate − 1, in a form that does not cancel.
        dual = np.sum(squared_forcing / (gaps + excess * relative_rates)) * multiplier**2 / 4
        from_error = multiplier * forcing_error / forcing_size * (1 + forcing_error / forcing_size)
        return float(dual + from_error)

    least = minimize_scalar(dual_bound, bounds=_LOG_EXCESS_RANGE, method="bounded").fun
    return float(SAFETY * np.sqrt(least) * forcing_size / least_rate)


def _tensor_norm(tensor: Array) -> float:
    """Bound `tensor(u, v, w)` over unit vectors, by the least spectral norm of its unfoldings."""
    n = len(tensor)
    scale = size(tensor)
    if scale == 0:
        return 0.0
    squared_norms = []
    for axis in (0, 1):  # It is symmetric in its last two indices.
        unfolding = np.moveaxis(tensor / scale, axis, 0).reshape(n, -1)
        squared_norms.append(np.linalg.eigvalsh(unfolding @ unfolding.T)[-1])
    return float(scale * np.sqrt(min(squared_norms) + margin(n**2)))
