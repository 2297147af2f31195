"""The terms of a system with inputs `u` and parameters `p`, in the order of its coefficients.

    x' = Σ_j π_j(p) · (A_j x + H_j (x ⊗ x) + B_j + G_j u + Σ_a u_a N_ja x)

`π` holds the products of distinct parameters: `1, p₁, p₂, p₁ p₂, …`, where bit `k` of `j` says
whether `π_j` has the factor `p_k`. So the operators are multilinear in `p`, and anywhere in a box
they are a convex combination of those at its corners. A coefficient table has one block for each
`π_j`: the monomials of `x`, then the inputs, then each `u_a x_i` if there are bilinear terms.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from quadkeras.systems import terms
from quadkeras.utils.typing import Array

Ranges = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Layout:
    """Which terms a system has.

    Attributes:
        n: the number of states.
        inputs: the `(low, high)` of each input that a proof covers by default.
        parameters: the `(low, high)` of each parameter.
        bilinear: whether there are terms `u_a x_i`.
    """

    n: int
    inputs: Ranges = ()
    parameters: Ranges = ()
    bilinear: bool = False

    @property
    def is_plain(self) -> bool:
        return not (self.inputs or self.parameters)

    @property
    def blocks(self) -> int:
        return 2 ** len(self.parameters)

    @property
    def width(self) -> int:
        """The number of terms in a block."""
        return terms.term_count(self.n) + len(self.inputs) * (1 + self.n * self.bilinear)

    @property
    def size(self) -> int:
        """The number of terms in an equation."""
        return self.blocks * self.width

    @property
    def degrees(self) -> Array:
        """`(2, size)`: each term's degree in the states, and in the inputs."""
        n, k = self.n, len(self.inputs)
        counts = [1, n, n * (n + 1) // 2, k, k * n * self.bilinear]
        return np.tile(np.repeat([[0, 1, 2, 0, 1], [0, 0, 0, 1, 1]], counts, axis=1), self.blocks)

    @property
    def corners(self) -> Array:
        """`(blocks, parameters)`: the corners of the parameters' box, numbered like `π`."""
        count = len(self.parameters)
        bits = np.arange(self.blocks)[:, None] >> np.arange(count) & 1
        return np.reshape(self.parameters, (count, 2))[np.arange(count), bits]

    @property
    def to_corners(self) -> Array:
        """`C` with `corner tables = C @ blocks`. A range of one value is widened, to invert it."""
        factors = [
            np.array([[1.0, low], [1.0, high if high > low else low + max(abs(low), 1.0)]])
            for low, high in self.parameters
        ]
        return reduce(np.kron, factors[::-1], np.ones((1, 1)))

    def products(self, p: Array) -> Array:
        """`π(p)` for parameters `(..., count)`, as `(..., blocks)`."""
        products = np.ones((*p.shape[:-1], 1))
        for k in range(p.shape[-1]):
            products = np.concatenate([products, products * p[..., k, None]], axis=-1)
        return products

    def features(self, x: Array, drive: Array | None = None) -> Array:
        """All terms `(..., size)` at states `x`, with `drive` the inputs, then the parameters."""
        block = terms.monomials(x)
        if self.is_plain:
            return block
        assert drive is not None
        u, p = np.split(
            np.broadcast_to(drive, (*x.shape[:-1], drive.shape[-1])), [len(self.inputs)], -1
        )
        block = np.concatenate([block, u, *([outer(u, x)] if self.bilinear else [])], axis=-1)
        return outer(self.products(p), block)

    def feature_map(self, matrix: Array, offset: Array) -> Array:
        """`M` for one block, with `features(offset + matrix @ x) = M @ features(x)`."""
        n, k, count = self.n, len(self.inputs), terms.term_count(self.n)
        change = padded(matrix, offset)
        i, j = terms.pairs(n + 1)
        left, right, M = change[i], change[j], np.eye(self.width)
        M[:count, :count] = left[:, i] * right[:, j] + (i != j) * left[:, j] * right[:, i]
        if self.bilinear:
            M[count + k :, count:] = np.hstack(
                [np.kron(np.eye(k), part) for part in (offset[:, None], matrix)]
            )
        return M

    def feature_rate(self, matrix: Array, offset: Array) -> Array:
        """`M` for one block, with `features' = M @ features` if `x' = offset + matrix @ x`."""
        # The map is quadratic, so a central difference is exact.
        ahead, behind = (self.feature_map(np.eye(self.n) + s * matrix, s * offset) for s in (1, -1))
        return (ahead - behind) / 2

    @property
    def drive_scales(self) -> Array:
        """The largest size of each input, and then of each parameter; 1 where that is 0."""
        sizes = abs(np.reshape(self.inputs + self.parameters, (-1, 2))).max(axis=1)
        return np.where(sizes > 0, sizes, 1.0)

    @property
    def term_scales(self) -> Array:
        """`(size,)`: a coefficient times this is the one for drives divided by `drive_scales`."""
        return self.features(np.ones(self.n), self.drive_scales)

    def normalised(self) -> "Layout":
        """The layout of the drives divided by `drive_scales`."""
        ranges = np.reshape(self.inputs + self.parameters, (-1, 2)) / self.drive_scales[:, None]
        pairs, k = tuple(map(tuple, ranges.tolist())), len(self.inputs)
        return replace(self, inputs=pairs[:k], parameters=pairs[k:])


def padded(matrix: Array, offset: Array) -> Array:
    """The matrix that takes `(1, x)` to `(1, offset + matrix @ x)`."""
    change = np.eye(len(matrix) + 1)
    change[1:] = np.column_stack([offset, matrix])
    return change


def outer(left: Array, right: Array) -> Array:
    """The Kronecker product along the last axis."""
    return (left[..., :, None] * right[..., None, :]).reshape(*right.shape[:-1], -1)
