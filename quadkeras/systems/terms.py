"""The monomials `1, x_i, x_i x_j (i ≤ j)`, in the one order that the whole package uses.

A system's coefficients form an `(n, term_count(n))` matrix with one row an equation.
"""

from functools import cache
from math import isqrt

import numpy as np

from quadkeras.utils.typing import Array


def term_count(n: int) -> int:
    """The number of monomials of degree at most two in `n` states."""
    return (n + 1) * (n + 2) // 2


@cache
def pairs(n: int) -> tuple[Array, Array]:
    """The factors `i ≤ j` of each product, row by row: `(0, 0), (0, 1), …, (1, 1), …`."""
    i, j = np.triu_indices(n)
    i.flags.writeable = j.flags.writeable = False
    return i, j


def monomials(x: Array) -> Array:
    """All monomials of states `(..., n)`, as `(..., term_count(n))`."""
    padded = np.concatenate([np.ones_like(x[..., :1]), x], axis=-1)
    i, j = pairs(padded.shape[-1])
    return padded[..., i] * padded[..., j]


def mapped(rows: Array, padded: Array) -> Array:
    """The monomials of `padded @ (1, x)`, given `rows` of those of `x`, or of sums of them.

    It needs no matrix of the whole map, whose size grows with the fourth power of the states.
    """
    n, (i, j) = len(padded), pairs(len(padded))
    place = np.empty((n, n), int)
    place[i, j] = place[j, i] = np.arange(len(i))
    result, size = np.empty(rows.shape), max(2**17 // n**2, 1)
    for k in range(0, len(rows), size):
        moved = padded @ rows[k : k + size].take(place, axis=1) @ padded.T
        result[k : k + size] = moved.reshape(-1, n * n).take(i * n + j, axis=1)
    return result


def pack(H: Array) -> Array:
    """The coefficients of `x_i x_j (i ≤ j)` in `H (x ⊗ x)`, for `H` of shape `(n, n, n)`."""
    i, j = pairs(H.shape[-1])
    return np.where(i == j, H[..., i, j], H[..., i, j] + H[..., j, i])


def unpack(products: Array) -> Array:
    """The `(rows, n, n)` tensor, symmetric in its last two indices, that packs to `products`."""
    n = isqrt(2 * products.shape[1])
    i, j = pairs(n)
    H = np.zeros((len(products), n, n))
    H[:, i, j] = H[:, j, i] = np.where(i == j, products, products / 2)
    return H
