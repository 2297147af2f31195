"""The matrices `Q` whose energy `xᵀ Q x` the quadratic term preserves, or nearly does."""

from typing import Any

import numpy as np
from scipy.linalg import qr, solve_triangular

from quadkeras.systems import QuadraticSystem
from quadkeras.systems.terms import pairs
from quadkeras.utils.typing import Array

# A defect below this share of the largest one is rounding.
NULL = 1e-11
# Up to here every Q is examined, and beyond the second only diagonal ones.
_ALL, FULL = 24, 80


def energies(systems: list[QuadraticSystem]) -> tuple[Array, Array]:
    """Orthonormal symmetric matrices `(k, n, n)`, by rising relative defect in all `systems`.

    The cubic `xᵀ Q H (x ⊗ x)` is linear in `Q`, and vanishes if it does at enough random points.
    """
    n, rng = systems[0].n, np.random.default_rng(0)
    i, j = pairs(n) if n <= FULL else np.diag_indices(n)
    weight = np.where(i == j, 0.5, 0.5**0.5)
    x = rng.normal(size=(len(i) + 10 * n + 20, n))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    # Each point sees its own mixture of the systems, so more of them take no more points.
    shares = np.random.default_rng(1).exponential(size=(len(systems), len(x), 1))
    pull: Any = sum(
        share * np.column_stack([np.sum(x @ row * x, axis=1) for row in each.H.reshape(n, n, n)])
        for share, each in zip(shares / shares.sum(axis=0), systems, strict=True)
    )
    samples = (x[:, i] * pull[:, j] + x[:, j] * pull[:, i]) * weight
    largest = np.linalg.norm(samples, axis=0).max() or 1.0
    trial = np.eye(len(i)) if not _ALL < n <= FULL else _least(samples / largest, i == j, rng)
    _, defects, axes = np.linalg.svd(samples @ trial / largest, full_matrices=False)
    half = np.zeros((len(axes), n, n))
    half[:, i, j] = axes[::-1] @ trial.T * weight
    return half + half.swapaxes(1, 2), defects[::-1]


def _least(samples: Array, diagonal: Array, rng: np.random.Generator) -> Array:
    """Columns that span the least defects near the diagonal matrices, by inverse iteration."""
    count = len(diagonal)
    R = qr(np.vstack([samples, NULL / 10 * np.eye(count)]), mode="r", overwrite_a=True)[0][:count]
    trial = np.column_stack([np.eye(count)[:, diagonal.nonzero()[0]], rng.normal(size=(count, 16))])
    for _ in range(2):
        for transposed in (1, 0):
            trial = np.linalg.qr(solve_triangular(R, trial, trans=transposed))[0]
    return trial


def nearly_null(defects: Array, limit: float) -> list[int]:
    """How many leading matrices to take: at the widest gaps among the defects below `limit`."""
    gaps = np.r_[defects[1:], 1.0] / np.maximum(defects, NULL)
    counts = [int(k) + 1 for k in np.argsort(-gaps) if NULL < defects[k] < limit]
    return sorted(counts[:3])


def null_space(images: Array) -> Array:
    """Orthonormal rows of weights under which the `images`, of size near 1, sum to zero."""
    flat = images.reshape(len(images), -1)
    if not flat.size:
        return np.eye(len(images))
    _, values, axes = np.linalg.svd(np.linalg.qr(flat.T, mode="r"))
    return axes[np.count_nonzero(values > NULL) :]
