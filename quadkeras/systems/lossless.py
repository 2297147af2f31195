"""Lossless quadratic terms: those with `xᵀ H (x ⊗ x) = 0` for every `x`.

The coefficient of `x_j x_k` in equation `i` feeds the cubic `x_i x_j x_k`. The at most three
coefficients that feed one cubic form a triad, and `H` is lossless when every triad sums to zero.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import norm

from quadkeras.systems.terms import pairs
from quadkeras.utils.typing import Array

# An equality holds if it misses by no more than this share of its terms.
TOLERANCE = 1e-10
# The roundings that are allowed for, since stored operators have been through several products and
# changes of coordinates.
ROUNDINGS = 16
# The largest share of an operator that is ever put down to rounding.
CAP = 1e-3


@cache
def triads(n: int) -> Array:
    """Return the number of each product's triad in each equation: `(n, n (n + 1) / 2)`."""
    i = np.arange(n)[:, None]
    j, k = pairs(n)
    low, middle, high = np.sort(np.broadcast_arrays(i, j, k), axis=0)
    cubics = (low * n + middle) * n + high
    _, numbers = np.unique(cubics, return_inverse=True)
    numbers = numbers.reshape(n, -1)
    numbers.flags.writeable = False
    return numbers


def project_lossless(products: Array, freedom: Array | float = 1.0) -> Array:
    """Project the coefficients of the products onto the lossless ones.

    Args:
        products: `(n, n (n + 1) / 2)`.
        freedom: a number, or one a coefficient. A coefficient whose `freedom` is 0 stays as it is,
            so a sparsity mask can serve.

    Returns:
        The nearest lossless coefficients, in the norm `Σ change² / freedom`.
    """
    project = lossless_projection(len(products), freedom)
    return project(products)


def lossless_projection(n: int, freedom: Array | float) -> Callable[[Array], Array]:
    """Return `project_lossless` for `n` states and one `freedom`, as a function to reuse."""
    triad = triads(n)
    freedom = np.broadcast_to(freedom, triad.shape)
    triad_freedoms = np.bincount(triad.ravel(), freedom.ravel())
    # Each coefficient gives up this share of its triad's sum.
    shares = freedom / np.where(triad_freedoms > 0, triad_freedoms, 1.0)[triad]

    def project(products: Array) -> Array:
        triad_sums = np.bincount(triad.ravel(), products.ravel())
        return products - shares * triad_sums[triad]

    return project


def by_state(operator: Array) -> Array:
    """Return for each state the largest norm of its slices of `operator`, one along each axis."""
    norms_by_axis = []
    for axis in range(operator.ndim):
        slices = np.moveaxis(operator, axis, 0)
        norms_by_axis.append([norm(part.ravel(), check_finite=False) for part in slices])
    return np.max(norms_by_axis, axis=0)


def skew_form(H: Array) -> Array:
    """Write a lossless quadratic term in terms of skew matrices.

    Args:
        H: `(n, n, n)`, lossless, and symmetric in its last two indices.

    Returns:
        `S`, `(n, n, n)`, with each `S[i]` skew and `(Σ x_i S[i]) x = H (x ⊗ x)`.
    """
    blocks = H.transpose(1, 0, 2)
    return 2 / 3 * (blocks - blocks.transpose(0, 2, 1))
