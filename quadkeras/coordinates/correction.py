"""What a quadratic decoder adds to a linear one.

See Geelen, Wright and Willcox, arXiv 2205.02304.
"""

from dataclasses import dataclass

import numpy as np

from quadkeras.systems.terms import monomials, unpack
from quadkeras.utils.typing import Array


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
        """`(..., q)`: how much of each vector is added at the coordinates `(..., n)`."""
        rows = (z - self.origin).reshape(-1, len(self.origin))
        parts = np.array_split(rows, 1 + len(rows) * self.table.shape[1] // (1 << 20))
        found = np.concatenate([monomials(part) @ self.table.T for part in parts])
        return found.reshape(*z.shape[:-1], len(self.table))

    @property
    def operators(self) -> tuple[Array, Array, Array]:
        """`B`, `A` and a symmetric `H`: `amounts` is `B + A d + H (d ⊗ d)` at `d = z − origin`."""
        n = len(self.origin)
        return self.table[:, 0], self.table[:, 1 : n + 1], unpack(self.table[:, n + 1 :])
