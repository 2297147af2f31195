"""The singular values and vectors of one block of samples."""

import numpy as np

from quadkeras.typing import Array

# A Gram matrix squares the condition number. Down to this ratio to the first singular value, its
# eigenvalues still give about eight digits.
GRAM_REACH = 1e-4


def decompose(samples: Array, *, exact: bool) -> tuple[Array, Array]:
    """Singular values, largest first, and vectors for `leading`.

    If `exact`, the values are those above rounding. Otherwise they come from the Gram matrix of
    the shorter side, which is several times faster.
    """
    if not exact:
        tall = samples if len(samples) >= samples.shape[1] else samples.T
        squares, vectors = np.linalg.eigh(tall.T @ tall)
        return np.sqrt(np.maximum(squares[::-1], 0.0)), vectors[:, ::-1]
    factor = np.linalg.qr(samples, mode="r") if len(samples) > samples.shape[1] else samples
    _, values, rows = np.linalg.svd(factor, full_matrices=False)
    return values[values > max(samples.shape) * np.finfo(float).eps * values[0]], rows.T


def leading(samples: Array, vectors: Array, rank: int) -> Array:
    """The first `rank` right singular vectors, each with its first large entry positive."""
    kept = vectors[:, :rank]
    if len(kept) < samples.shape[1]:  # the Gram matrix was that of the samples
        kept = np.linalg.qr(samples.T @ kept)[0]
    # Symmetric fields tie for their largest entry, so that entry cannot settle the sign.
    first = np.argmax(abs(kept) > 0.7 * abs(kept).max(axis=0), axis=0)
    return kept * np.sign(kept[first, np.arange(rank)])
