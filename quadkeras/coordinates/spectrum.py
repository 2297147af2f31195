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
# An entry counts as large above this share of the vector's largest.
_LARGE_ENTRY = 0.7


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The singular value decomposition of a block's matrix, after dividing that by `unit`.

    Attributes:
        unit: keeps the squares from overflowing or vanishing. It is 0 if the matrix is.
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
    """Return each block's spectrum.

    If `exact`, the values are those above rounding, from a QR decomposition strip by strip.
    Otherwise the first `count` come from the Gram matrix, which is several times faster.
    """
    spectra = []
    for sums, variables in zip(samples.sums(exact=exact), samples.columns, strict=True):
        shape = (samples.count, len(variables))
        if sums.product is None:
            values, vectors = singular(sums, max(shape), full=False)
        else:
            values, vectors = _from_gram(sums.product, min(*shape, count or len(variables)))
        spectra.append(Spectrum(sums.unit, sums.energy, values, vectors))
    return spectra


def _from_gram(gram: Array, count: int) -> tuple[Array, Array]:
    """Return the first `count` singular values of `A`, and right singular vectors, from `Aᵀ A`."""
    n = len(gram)
    # Asking for a subset pays only if it is a small one.
    subset = (n - count, n - 1) if 4 * count < n else None
    squares, vectors = linalg.eigh(gram, subset_by_index=subset, check_finite=False)
    largest_first = squares[::-1][:count]
    return np.sqrt(np.maximum(largest_first, 0.0)), vectors[:, ::-1]


def singular(sums: Sums, longer_side: int, *, full: bool) -> tuple[Array, Array]:
    """Return the singular values above rounding, and the right vectors, of `sums.factor`.

    Args:
        sums: of a block.
        longer_side: that of the block's matrix, which sets the level of rounding.
        full: return a square matrix of vectors, even if there are fewer values.
    """
    assert sums.factor is not None
    _, values, rows = np.linalg.svd(sums.factor, full_matrices=full)
    rounding = longer_side * np.finfo(float).eps * values.max(initial=0.0)
    return values[values > rounding], rows.T


def orthonormal(vectors: Array) -> Array:
    """Return the `Q` of the thin QR decomposition. `vectors` may be overwritten."""
    return linalg.qr(vectors, mode="economic", overwrite_a=True, check_finite=False)[0]


def signed(vector: Array) -> Array:
    """Return `vector` or its negative, whichever has a positive first large entry."""
    # Symmetric fields tie for their largest entry, so that entry cannot settle the sign.
    is_large = abs(vector) > _LARGE_ENTRY * abs(vector).max()
    return vector * np.sign(vector[np.argmax(is_large)])
