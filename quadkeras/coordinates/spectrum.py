"""The singular values and vectors of blocks of samples, from one pass over them.

The Gram matrix of the samples is the method of snapshots (Sirovich, Quarterly of Applied
Mathematics 45, 1987). The exact way is the tall-skinny QR of Demmel, Grigori, Hoemmen and Langou,
SIAM Journal on Scientific Computing 34, 2012.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from quadkeras.coordinates.samples import Samples, Sums
from quadkeras.utils.typing import Array

# A Gram matrix squares the condition number. Down to this ratio to the first singular value, its
# eigenvalues still give about eight digits.
GRAM_REACH = 1e-4


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Of a block's matrix over its `unit`.

    Attributes:
        energy: its sum of squares.
        values: singular values, largest first.
        vectors: right singular vectors, at least as many.
        rest: the energy beyond `values`, if a sketch has left some out.
    """

    unit: float
    energy: float
    values: Array
    vectors: Array
    rest: float = 0.0


def decompose(samples: Samples, *, exact: bool, count: int | None = None) -> list[Spectrum]:
    """Each block's spectrum.

    If `exact`, the values are those above rounding, from a QR decomposition strip by strip.
    Otherwise the first `count` come from the Gram matrix, which is several times faster.
    """
    found = []
    for sums, own in zip(samples.sums(exact=exact), samples.columns, strict=True):
        if sums.product is None:
            values, vectors = singular(sums, max(samples.count, len(own)), full=False)
        else:
            n, most = len(sums.product), min(samples.count, len(own), count or len(own))
            some = (n - most, n - 1) if 4 * most < n else None
            squares, vectors = linalg.eigh(sums.product, subset_by_index=some, check_finite=False)
            values, vectors = np.sqrt(np.maximum(squares[::-1][:most], 0.0)), vectors[:, ::-1]
        found.append(Spectrum(sums.unit, sums.energy, values, vectors))
    return found


def singular(sums: Sums, side: int, *, full: bool) -> tuple[Array, Array]:
    """The values above the rounding of a matrix with this longer `side`, and the right vectors."""
    assert sums.factor is not None
    _, values, rows = np.linalg.svd(sums.factor, full_matrices=full)
    return values[values > side * np.finfo(float).eps * values.max(initial=0.0)], rows.T


def orthonormal(vectors: Array) -> Array:
    """Orthonormal columns, of which the first few span what the first few given ones do."""
    return linalg.qr(vectors, mode="economic", overwrite_a=True, check_finite=False)[0]


def signed(vector: Array) -> Array:
    """`vector`, with its first large entry positive."""
    # Symmetric fields tie for their largest entry, so that entry cannot settle the sign.
    return vector * np.sign(vector[np.argmax(abs(vector) > 0.7 * abs(vector).max())])
