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

# The share of its terms that the defect of an equality may be.
TOLERANCE = 1e-10
# Stored operators have been through several products and changes of coordinates.
ROUNDINGS = 16
# The largest share of an operator that is ever put down to rounding.
CAP = 1e-3


@cache
def triads(n: int) -> Array:
    """The triad's number for each packed coefficient, shaped `(n, n (n + 1) / 2)`."""
    j, k = pairs(n)
    low, middle, high = np.sort(np.broadcast_arrays(np.arange(n)[:, None], j, k), axis=0)
    numbers = np.unique((low * n + middle) * n + high, return_inverse=True)[1].reshape(n, -1)
    numbers.flags.writeable = False
    return numbers


def project_lossless(products: Array, freedom: Array | float = 1.0) -> Array:
    """The nearest lossless packed coefficients, in the norm `Σ change² / freedom`.

    A coefficient whose `freedom` is 0 stays as it is, so a sparsity mask can serve.
    """
    return lossless_projection(len(products), freedom)(products)


def lossless_projection(n: int, freedom: Array | float) -> Callable[[Array], Array]:
    """`project_lossless`, for many uses of one `freedom`."""
    triad = triads(n)
    freedom = np.broadcast_to(freedom, triad.shape)
    total = np.bincount(triad.ravel(), freedom.ravel())
    shares = freedom / np.where(total > 0, total, 1.0)[triad]
    return lambda products: products - shares * np.bincount(triad.ravel(), products.ravel())[triad]


def by_state(operator: Array) -> Array:
    """For each state, the size of the entries in which it takes part."""
    axes = range(operator.ndim)
    return np.max(
        [
            [norm(part.ravel(), check_finite=False) for part in np.moveaxis(operator, a, 0)]
            for a in axes
        ],
        axis=0,
    )


def skew_form(H: Array) -> Array:
    """Skew matrices `S[i]` with `(Σ x_i S[i]) x = H (x ⊗ x)`.

    `H` is `(n, n, n)`, lossless, and symmetric in its last two indices.
    """
    blocks = H.transpose(1, 0, 2)
    return 2 / 3 * (blocks - blocks.transpose(0, 2, 1))
