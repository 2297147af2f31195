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


def margin(n: int) -> float:
    """The relative error allowed for a dense factorisation of order `n`."""
    return 8 * n * EPS


def damping(linear: Enclosure) -> tuple[Array, Array]:
    """Rising `rates` and orthogonal `axes` with `D ⪰ axes diag(rates) axesᵀ`."""
    twice = linear + linear.T
    rates, axes = np.linalg.eigh(-twice.high / 2)
    return rates - margin(len(rates)) * np.abs(rates).max() - twice.error, axes


def cubic_gain(frame: ProofFrame, rates: Array, axes: Array) -> float:
    """A `gain` with `|C(w, w, w)| ≤ gain |w| wᵀ D w`. Damping wins inside the radius `1 / gain`."""
    n = len(rates)
    cubic, error = frame.cubic
    error += 3 * n * margin(n) * size(cubic)
    for _ in range(3):
        cubic = np.tensordot(cubic, axes, (0, 0))
    # Any of a monomial's three factors can be the one bounded by |w|. Sharing it out by
    # slowness leaves the well-damped ones to wᵀ D w, and gives the least Frobenius norm.
    slow = rates[0] / rates
    pair = slow[:, None] + slow
    shared = cubic * (3 * slow[:, None, None] / (slow[:, None, None] + pair))
    weights = np.sqrt(np.outer(slow, slow))
    best = min(
        _tensor_norm(shared * weights) + 3 * error,
        _tensor_norm(cubic * weights) + error,
        _tensor_norm(frame.quadratic.high) + frame.quadratic.error,
    )
    return float(SAFETY * best / rates[0])


def euclidean_gain(frame: ProofFrame, center: Array) -> float:
    """Another such gain, from the paper's Lemma 1, which measures `y = x − center` and not `w`.

    `|C| ≤ ‖Q H‖ |y|³`, while `wᵀ D w ≥ rate |y|²` and `|y| ≤ ‖W‖ |w|`. It can be the better one
    when `Q` is far from the identity.
    """
    Q, n = Enclosure.exact(frame.Q), len(center)
    rate = damping(Q @ expand(frame.system, center)[1])[0][0]
    if not rate > 0:
        return np.inf
    pull = Q @ Enclosure.exact(frame.system.H)
    strength = _tensor_norm(pull.high.reshape(n, n, n)) + pull.error
    return float(SAFETY * strength * np.linalg.norm(frame.W, 2) / rate)


def inner_radius(Q: Array, level: float) -> float:
    """A lower bound on the shortest half-axis of `yᵀ Q y ≤ level`."""
    return float(np.sqrt(level) / np.sqrt(np.linalg.norm(Q, 2)) / SAFETY)


def outer_radius(Q: Array, level: float) -> float:
    """An upper bound on the longest half-axis of `yᵀ Q y ≤ level`."""
    # Through W, since rounding can swamp the least eigenvalue of a badly scaled Q.
    W, distortion = whiten(Q)
    return float(SAFETY * np.sqrt(level / (1 - distortion)) * np.linalg.norm(W, 2))


def tight_radius(constant: Enclosure, rates: Array, axes: Array) -> float:
    """An upper bound on `|w|` where `gᵀ w ≥ wᵀ D w`, sharp but for rounding.

    For every `μ > 1 / rates[0]`, the maximum of `|w|² + μ (gᵀ w − wᵀ D w)` over all `w` is such a
    bound on `|w|²`, and the least of them is exact. A poor search costs sharpness, never truth.
    """
    length = size(constant.high)
    doubt = constant.error + margin(len(rates)) * length
    if length == 0:
        return float(SAFETY * doubt / rates[0])
    squares = np.square(axes.T @ constant.high[:, 0] / length)
    ratios, gaps = rates / rates[0], (rates - rates[0]) / rates[0]

    def bound(log_excess: float) -> float:
        excess = np.exp(log_excess)  # μ rates[0] − 1, whose best value is at most 1.
        dual = np.sum(squares / (gaps + excess * ratios)) * (1 + excess) ** 2 / 4
        return float(dual + (1 + excess) * doubt / length * (1 + doubt / length))

    least = minimize_scalar(bound, bounds=(-30, 0.1), method="bounded").fun
    return float(SAFETY * np.sqrt(least) * length / rates[0])


def _tensor_norm(tensor: Array) -> float:
    """A bound on `tensor(u, v, w)` over unit vectors: the least norm of its unfoldings."""
    scale = size(tensor)
    if scale == 0:
        return 0.0
    unfoldings = (np.moveaxis(tensor / scale, a, 0).reshape(len(tensor), -1) for a in (0, 1))
    least = min(np.linalg.eigvalsh(matrix @ matrix.T)[-1] for matrix in unfoldings)
    return float(scale * np.sqrt(least + margin(len(tensor) ** 2)))
