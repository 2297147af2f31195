"""The inequalities of a proof, for `V' / 2 = gᵀ w − wᵀ D w + C(w, w, w)` and `V = |w|²`.

Every result errs on the safe side of its inputs' errors and of its own rounding.
"""

import numpy as np
from scipy.optimize import minimize_scalar

from quadkeras.certificates.enclosure import EPS, Enclosure, size
from quadkeras.certificates.frame import Frame
from quadkeras.typing import Array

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


def cubic_gain(frame: Frame, rates: Array, axes: Array) -> float:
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
