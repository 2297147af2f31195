"""A small ellipsoid round points.

The weights follow the multiplicative algorithm for D-optimal designs, whose dual is the ellipsoid
of least volume (Todd, Minimum-Volume Ellipsoids: Theory and Algorithms, 2016).
"""

import numpy as np

from quadkeras.utils.typing import Array

_ROUNDS, _MOST_POINTS = 100, 2000


def enclosing(points: Array, least: Array) -> tuple[Array, Array]:
    """`Q` and a centre with `V ≤ 1` at all `points`, and at the faces' centres of their box.

    Those keep it from being thin where the points happen to be. The box's half-widths are at least
    `least`, which is positive.
    """
    low, high = points.min(axis=0), points.max(axis=0)
    middle, half, n = low / 2 + high / 2, np.maximum(high / 2 - low / 2, least), len(low)
    faces = np.vstack([np.eye(n), -np.eye(n)])
    scaled = np.vstack([(points - middle) / half, faces])
    # Only the outermost points matter, and a first fit to a sample tells which they are.
    Q, center = _least_volume(np.vstack([scaled[:: len(scaled) // _MOST_POINTS + 1], faces]))
    if len(scaled) > _MOST_POINTS:
        outermost = np.argsort(levels(Q, center, scaled))[-_MOST_POINTS // 2 :]
        spread = scaled[:: 2 * len(scaled) // _MOST_POINTS]
        Q, center = _least_volume(np.vstack([scaled[outermost], spread, faces]))
    Q = (Q + Q.T) / (2 * levels(Q, center, scaled).max())
    return Q / np.outer(half, half), middle + half * center


def levels(Q: Array, center: Array, x: Array) -> Array:
    """`V` at states `(..., n)`."""
    y = x - center
    return np.sum(y @ Q * y, axis=-1)


def _least_volume(points: Array) -> tuple[Array, Array]:
    weights = np.full(len(points), 1 / len(points))
    for _ in range(_ROUNDS):
        y = points - (center := weights @ points)
        Q = np.linalg.inv(y.T * weights @ y)
        weights = weights * (1 + levels(Q, center, points))
        weights /= weights.sum()
    return Q, center
