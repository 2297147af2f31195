"""The quadratic library, and the operators `A`, `H`, `B`, `G` and `N` as a view of its table.

Without drives its terms are `1`, each `x_i`, and each `x_i x_j (i ≤ j)`. Inputs add each `u_a`, and
if they are bilinear each `u_a x_i`. With parameters, that block of terms comes once for each
product of distinct parameters: `1, p₁, p₂, p₁ p₂, …`.
"""

from functools import cache, lru_cache
from math import isqrt
from typing import NamedTuple

import numpy as np

from quadkeras.systems.expressions.tree import Expression
from quadkeras.systems.library import Term, TermLibrary, padded
from quadkeras.utils.typing import Array

# `mapped` works on about this many numbers at a time, which stay in the cache.
_CHUNK = 2**17


def term_count(n: int) -> int:
    """Return the number of monomials of degree at most two in `n` states."""
    return (n + 1) * (n + 2) // 2


@cache
def pairs(n: int) -> tuple[Array, Array]:
    """Return the factors `i ≤ j` of each product, row by row: `(0, 0), (0, 1), …, (1, 1), …`."""
    i, j = np.triu_indices(n)
    i.flags.writeable = False
    j.flags.writeable = False
    return i, j


@cache
def pair_columns(n: int) -> Array:
    """Return `(n, n)`: the place of each product of two of `n` factors among the `pairs`."""
    i, j = pairs(n)
    columns = np.empty((n, n), np.int32)
    columns[i, j] = np.arange(len(i))
    columns[j, i] = np.arange(len(i))
    columns.flags.writeable = False
    return columns


@lru_cache(maxsize=256)
def library_of(
    n: int,
    inputs: int = 0,
    parameters: int = 0,
    bilinear: bool = False,
    extra: tuple[Term, ...] = (),
    functions: tuple[Expression, ...] = (),
) -> TermLibrary:
    """Return the quadratic library, with `extra` terms and `functions` at each block's end."""
    i, j = pairs(n)
    block: list[Term] = [()]
    block += [(state,) for state in range(n)]
    block += zip(i.tolist(), j.tolist(), strict=True)
    block += [(n + a,) for a in range(inputs)]
    if bilinear:
        block += [(state, n + a) for a in range(inputs) for state in range(n)]
    block += extra
    block += [(n + inputs + parameters + k,) for k in range(len(functions))]
    terms = block
    for place in range(n + inputs, n + inputs + parameters):
        terms = terms + [tuple(sorted((*term, place))) for term in terms]
    kind = TermLibrary if extra or functions else QuadraticLibrary
    return kind(tuple(terms), n, inputs, parameters, functions)


def monomials(x: Array) -> Array:
    """Return the monomials up to degree two of states `(..., n)`, as `(..., term_count(n))`."""
    return library_of(x.shape[-1]).evaluate(x)


class QuadraticOperators(NamedTuple):
    """`x' = A x + H (x ⊗ x) + B + G u + Σ u_a N_a x`. `H` is `(n, n²)`, and `N` is `(k, n, n)`."""

    A: Array
    H: Array
    B: Array
    G: Array
    N: Array

    @classmethod
    def of(cls, block: Array, inputs: int) -> "QuadraticOperators":
        """Return the operators in one `block` of a quadratic library's coefficients."""
        n = len(block)
        edges = [1, n + 1, term_count(n), term_count(n) + inputs]
        B, A, products, G, bilinear = np.split(block, edges, axis=1)
        if bilinear.size:
            N = bilinear.reshape(n, inputs, n).swapaxes(0, 1)
        else:
            N = np.zeros((inputs, n, n))
        return cls(A, unpack(products).reshape(n, -1), B[:, 0], G, N)


class QuadraticLibrary(TermLibrary):
    """The library that has operators. Through them it changes coordinates at any size."""

    def substitution(self, matrix: Array, offset: Array) -> Array:
        """As for any library, but with no check, since no change needs a further term."""
        return self._multiplied_out(padded(matrix, offset))

    def substituted(self, table: Array, rate: Array, matrix: Array, offset: Array) -> Array:
        """As for any library, but without `substitution`, whose size grows as `n⁴`."""
        n = self.n
        columns = []
        for block in np.split(table, 2**self.parameters, axis=1):
            A, H, _, G, N = QuadraticOperators.of(block, self.inputs)
            value = monomials(offset) @ block[:, : term_count(n)].T
            jacobian = A + 2 * (offset @ H.reshape(-1, n).T).reshape(n, n)
            columns.append(rate @ value)
            columns.append(rate @ jacobian @ matrix)
            columns.append(pack(matrix.T @ (rate @ H).reshape(n, n, n) @ matrix))
            columns.append(rate @ (G + (N @ offset).T))
            if self._is_bilinear:
                columns.extend(rate @ N @ matrix)
        return np.column_stack(columns)

    @property
    def _is_bilinear(self) -> bool:
        return self.size > 2**self.parameters * (term_count(self.n) + self.inputs)

    def _smaller(self, terms: tuple[Term, ...], inputs: int) -> TermLibrary:
        return library_of(self.n, inputs, 0, self._is_bilinear and inputs > 0)


def mapped(rows: Array, change: Array) -> Array:
    """Return the monomials of `change @ (1, x)`, given `rows` of those of `x`, or of sums of them.

    It needs no matrix of the whole map, whose size grows with the fourth power of the states.
    """
    side = len(change)
    i, j = pairs(side)
    result = np.empty(rows.shape)
    count = max(_CHUNK // side**2, 1)
    for first in range(0, len(rows), count):
        chunk = slice(first, first + count)
        outer_products = rows[chunk].take(pair_columns(side), axis=1)
        moved = change @ outer_products @ change.T
        result[chunk] = moved.reshape(-1, side * side).take(i * side + j, axis=1)
    return result


def pack(H: Array) -> Array:
    """Return the coefficients of `x_i x_j (i ≤ j)` in `H (x ⊗ x)`, for `H` `(n, n, n)`."""
    i, j = pairs(H.shape[-1])
    return np.where(i == j, H[..., i, j], H[..., i, j] + H[..., j, i])


def unpack(products: Array) -> Array:
    """Return the tensor `(rows, n, n)`, symmetric in its last indices, that packs to `products`."""
    n = isqrt(2 * products.shape[1])
    i, j = pairs(n)
    shares = np.where(i == j, products, products / 2)
    H = np.zeros((len(products), n, n))
    H[:, i, j] = shares
    H[:, j, i] = shares
    return H
