"""The matrix `Q` of the Lyapunov function: checked when given, built when trainable."""

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from quadkeras.layers.algebra import gram, symmetric
from quadkeras.systems import system
from quadkeras.utils.typing import Array, Tensor

# Keeps Q definite when its factor is 0.
SMALLEST = 1e-12


def checked_metric(Q: ArrayLike, n: int, condition: float) -> Array:
    """`Q` as a symmetric positive definite array that rounding cannot spoil."""
    if isinstance(Q, str):
        raise ValueError(f"Q must be None, 'trainable' or a matrix, but got {Q!r}.")
    matrix = system.checked_metric(Q, n)
    root = np.sqrt(np.diag(matrix))
    values = np.linalg.eigvalsh(matrix / np.outer(root, root))
    if values[0] * condition < values[-1]:
        raise ValueError(
            f"Q must be positive definite, with a condition number below {condition:.0e} at unit "
            f"diagonal, but its eigenvalues there run from {values[0]:.1e} to {values[-1]:.1e}. "
            "Use another Q, or change to coordinates in which it is nearer the identity."
        )
    return (matrix + matrix.T) / 2


def metric_from(factor: Tensor, condition: float) -> Tensor:
    """`G Gᵀ`, lifted so that its condition number stays near or below `condition`."""
    product = symmetric(gram(factor))
    return product + (tf.linalg.trace(product) / condition + SMALLEST) * np.eye(factor.shape[0])


def factor_of(Q: Array, condition: float) -> Array:
    """The inverse of `metric_from`, for the nearest `Q` that it can give."""
    values, vectors = np.linalg.eigh((Q + Q.T) / 2)
    if values[0] < -1e-12 * values[-1] or values[-1] <= 0:
        raise ValueError("The system's Q is not positive definite. Correct it, or leave it out.")
    n = len(Q)
    lift = (values.sum() - n * SMALLEST) / (condition + n) + SMALLEST
    return vectors * np.sqrt(np.maximum(values - lift, 1e-16 * values[-1])) @ vectors.T
