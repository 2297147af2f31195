"""A small ellipsoid round points.

The weights follow the multiplicative algorithm for D-optimal designs, whose dual is the ellipsoid
of least volume (Todd, Minimum-Volume Ellipsoids: Theory and Algorithms, 2016).
"""

import numpy as np

from quadkeras.utils.typing import Array

_ROUNDS = 100
# About the most points that the algorithm is run on.
_MOST_POINTS = 2000


def enclosing(points: Array, least: Array) -> tuple[Array, Array]:
    """Find a small ellipsoid `V = (x − center)ᵀ Q (x − center) ≤ 1` that holds all points.

    It also holds the centre of each face of their bounding box. Those keep it from being thin where
    the points happen to be.

    Args:
        points: `(count, n)`.
        least: the least half-width of the box along each axis, above 0.

    Returns:
        `Q` and the centre.
    """
    n = points.shape[1]
    low = points.min(axis=0)
    high = points.max(axis=0)
    middle = low / 2 + high / 2
    half_widths = np.maximum(high / 2 - low / 2, least)

    # From here on, the box is [−1, 1] along each axis.
    faces = np.vstack([np.eye(n), -np.eye(n)])
    scaled = np.vstack([(points - middle) / half_widths, faces])

    # Only the outermost points matter, and a first fit to a sample tells which they are.
    sample = scaled[:: len(scaled) // _MOST_POINTS + 1]
    Q, center = _least_volume(np.vstack([sample, faces]))
    if len(scaled) > _MOST_POINTS:
        outermost = np.argsort(levels(Q, center, scaled))[-_MOST_POINTS // 2 :]
        sample = scaled[:: 2 * len(scaled) // _MOST_POINTS]
        Q, center = _least_volume(np.vstack([scaled[outermost], sample, faces]))

    highest_level = levels(Q, center, scaled).max()
    Q = (Q + Q.T) / (2 * highest_level)
    return Q / np.outer(half_widths, half_widths), middle + half_widths * center


def levels(Q: Array, center: Array, x: Array) -> Array:
    """Return `V = (x − center)ᵀ Q (x − center)` at the states `x`, `(..., n)`."""
    y = x - center
    return np.sum(y @ Q * y, axis=-1)


def _least_volume(points: Array) -> tuple[Array, Array]:
    """Return the `Q`, up to a factor, and the centre of about the least ellipsoid round `points`.

    They are the inverse covariance and the mean of the points, under weights that each round shifts
    towards the points that lie furthest out.
    """
    weights = np.full(len(points), 1 / len(points))
    for _ in range(_ROUNDS):
        center = weights @ points
        y = points - center
        Q = np.linalg.inv(y.T * weights @ y)
        weights = weights * (1 + levels(Q, center, points))
        weights /= weights.sum()
    return Q, center
