"""The matrices `Q` whose energy `xᵀ Q x` the quadratic term preserves, or nearly does.

The defect of a `Q` is the size of the cubic `xᵀ Q H (x ⊗ x)`. That is linear in `Q`, and vanishes
if it does at enough random points. So the least defects are the least singular values of a matrix
with a row for each point, and a column for each entry of `Q`.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from quadkeras.systems import QuadraticSystem
from quadkeras.systems.terms import pairs
from quadkeras.utils.typing import Array

# A defect below this share of the largest one is rounding.
NULL = 1e-11
# Up to this many states, every Q is examined.
_EXHAUSTIVE = 24
# Up to this many, inverse iteration finds those of least defect. Beyond, only diagonal ones count.
FULL = 80
# Inverse iteration starts from the diagonal matrices, and this many random ones.
_RANDOM_STARTS = 16


class Energies(NamedTuple):
    """Orthonormal symmetric matrices `(k, n, n)`, and their relative defects, which rise."""

    basis: Array
    defects: Array


def energies(systems: list[QuadraticSystem]) -> Energies:
    """Return a basis of symmetric matrices, in the order of their defects in all `systems`."""
    n = systems[0].n
    rng = np.random.default_rng(0)
    # The unknowns are the entries (i, j) of Q. These weights make their matrices orthonormal.
    i, j = pairs(n) if n <= FULL else np.diag_indices(n)
    weights = np.where(i == j, 0.5, 0.5**0.5)

    n_points = len(i) + 10 * n + 20
    x = rng.normal(size=(n_points, n))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    quadratic = _mixed_quadratic_terms(systems, x)
    cubics = (x[:, i] * quadratic[:, j] + x[:, j] * quadratic[:, i]) * weights
    largest = np.linalg.norm(cubics, axis=0).max() or 1.0

    if _EXHAUSTIVE < n <= FULL:
        subspace = _least_singular_subspace(cubics / largest, i == j, rng)
    else:
        subspace = np.eye(len(i))
    _, defects, axes = np.linalg.svd(cubics @ subspace / largest, full_matrices=False)
    triangles = np.zeros((len(axes), n, n))
    triangles[:, i, j] = axes[::-1] @ subspace.T * weights
    return Energies(triangles + triangles.swapaxes(1, 2), defects[::-1])


def _mixed_quadratic_terms(systems: list[QuadraticSystem], x: Array) -> Array:
    """Return `H (x ⊗ x)` at each point.

    Each point sees its own random mixture of the systems, so more of them take no more points.
    """
    n = x.shape[1]
    draws = np.random.default_rng(1).exponential(size=(len(systems), len(x), 1))
    shares = draws / draws.sum(axis=0)
    mixed: Any = 0
    for share, system in zip(shares, systems, strict=True):
        by_equation = [np.sum(x @ form * x, axis=1) for form in system.H.reshape(n, n, n)]
        mixed = mixed + share * np.column_stack(by_equation)
    return mixed


def _least_singular_subspace(matrix: Array, is_diagonal: Array, rng: np.random.Generator) -> Array:
    """Return columns that span the least singular vectors, by inverse subspace iteration.

    It starts from the unknowns that `is_diagonal` marks, and a few random directions.
    """
    count = len(is_diagonal)
    # A shift far below what counts as null keeps the triangular factor invertible.
    R = qr(np.vstack([matrix, NULL / 10 * np.eye(count)]), mode="r", overwrite_a=True)[0][:count]
    diagonal_starts = np.eye(count)[:, np.flatnonzero(is_diagonal)]
    subspace = np.column_stack([diagonal_starts, rng.normal(size=(count, _RANDOM_STARTS))])
    for _ in range(2):
        subspace = np.linalg.qr(solve_triangular(R, subspace, trans=1))[0]
        subspace = np.linalg.qr(solve_triangular(R, subspace, trans=0))[0]
    return subspace


def nearly_null(defects: Array, limit: float) -> list[int]:
    """Return how many leading matrices to take: up to the three widest gaps among the defects.

    Only gaps after a defect that is above rounding, and below `limit`, count.
    """
    next_defects = np.r_[defects[1:], 1.0]
    gaps = next_defects / np.maximum(defects, NULL)
    counts = [int(k) + 1 for k in np.argsort(-gaps) if NULL < defects[k] < limit]
    return sorted(counts[:3])


def null_space(images: Array) -> Array:
    """Return orthonormal rows of weights under which the `images`, of size near 1, sum to zero."""
    flat = images.reshape(len(images), -1)
    if not flat.size:
        return np.eye(len(images))
    _, values, axes = np.linalg.svd(np.linalg.qr(flat.T, mode="r"))
    rank = np.count_nonzero(values > NULL)
    return axes[rank:]
