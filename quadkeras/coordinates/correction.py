"""What a quadratic decoder adds to a linear one.

See Geelen, Wright and Willcox, arXiv 2205.02304.
"""

from dataclasses import dataclass

import numpy as np

from quadkeras.systems.terms import monomials, unpack
from quadkeras.utils.typing import Array

# The monomials are made about this many at a time, to bound the memory.
_MONOMIALS_AT_ONCE = 1 << 20


@dataclass(frozen=True, eq=False)
class Correction:
    """The states gain `vectors @ table @ monomials(z − origin)`.

    Going through a few vectors takes far less room than a column for each product would.

    Attributes:
        vectors: `(N, q)`, orthonormal and orthogonal to the basis's, so encoding undoes decoding.
        origin: `(n,)`, amid the data, so that large products need not cancel.
        table: `(q, term_count(n))`, with columns in the order of a system's coefficients.
    """

    vectors: Array
    origin: Array
    table: Array

    def amounts(self, z: Array) -> Array:
        """Return how much of each vector is added `(..., q)` at the coordinates `(..., n)`."""
        n_vectors, n_terms = self.table.shape
        rows = (z - self.origin).reshape(-1, len(self.origin))
        batches = np.array_split(rows, 1 + len(rows) * n_terms // _MONOMIALS_AT_ONCE)
        amounts = np.concatenate([monomials(batch) @ self.table.T for batch in batches])
        return amounts.reshape(*z.shape[:-1], n_vectors)

    @property
    def operators(self) -> tuple[Array, Array, Array]:
        """`B`, `A` and a symmetric `H`: `amounts` is `B + A d + H (d ⊗ d)` at `d = z − origin`."""
        n = len(self.origin)
        return self.table[:, 0], self.table[:, 1 : n + 1], unpack(self.table[:, n + 1 :])
