"""The metric, which is the matrix `Q` of the Lyapunov function: checked if given, or built."""

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from quadkeras.layers.algebra import gram, symmetric
from quadkeras.systems import system
from quadkeras.utils.typing import Array, Tensor

# Keeps Q definite when its factor is 0.
SMALLEST = 1e-12
# An eigenvalue may be negative by this share of the largest, through rounding.
_NEGATIVE_BY_ROUNDING = 1e-12
# The least eigenvalue of `G Gᵀ`, as a share of the largest. A factor of 0 would get no gradient.
_LEAST_SHARE = 1e-16


def checked_metric(Q: ArrayLike, n: int, condition: float) -> Array:
    """Return `Q` as a symmetric positive definite `(n, n)` array that rounding cannot spoil.

    Its condition number, after scaling to a unit diagonal, must be at most `condition`.
    """
    if isinstance(Q, str):
        raise ValueError(f"Q must be None, 'trainable' or a matrix, but got {Q!r}.")
    matrix = system.checked_metric(Q, n)
    scales = np.sqrt(np.diag(matrix))
    values = np.linalg.eigvalsh(matrix / np.outer(scales, scales))
    if values[0] * condition < values[-1]:
        raise ValueError(
            f"Q must be positive definite, with a condition number below {condition:.0e} at unit "
            f"diagonal, but its eigenvalues there run from {values[0]:.1e} to {values[-1]:.1e}. "
            "Use another Q, or change to coordinates in which it is nearer the identity."
        )
    return (matrix + matrix.T) / 2


def metric_from(factor: Tensor, condition: float) -> Tensor:
    """Return `Q = G Gᵀ + s I`, where the shift `s` keeps `cond(Q)` near or below `condition`."""
    product = symmetric(gram(factor))
    shift = tf.linalg.trace(product) / condition + SMALLEST
    return product + shift * np.eye(factor.shape[0])


def factor_of(Q: Array, condition: float) -> Array:
    """Return the symmetric factor `G` from which `metric_from` comes nearest to `Q`."""
    values, vectors = np.linalg.eigh((Q + Q.T) / 2)
    largest = values[-1]
    if values[0] < -_NEGATIVE_BY_ROUNDING * largest or largest <= 0:
        raise ValueError("The system's Q is not positive definite. Correct it, or leave it out.")
    n = len(Q)
    # Solves `metric_from`'s formula for the shift, with trace(G Gᵀ) = trace(Q) − n shift.
    shift = (values.sum() - n * SMALLEST) / (condition + n) + SMALLEST
    unshifted = np.maximum(values - shift, _LEAST_SHARE * largest)
    return vectors * np.sqrt(unshifted) @ vectors.T
