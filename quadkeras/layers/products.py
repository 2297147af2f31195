"""The right-hand side from packed products, with its gradient by hand.

Inside, states are `(n, batch)`: each product is then one contiguous row.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from quadkeras.systems import terms
from quadkeras.utils.typing import Array, Tensor


def check_states(x: Tensor, n: int) -> None:
    """Refuse a tensor whose last axis is not `n` states."""
    if x.shape.rank is not None and (x.shape.rank == 0 or x.shape[-1] not in (n, None)):
        raise ValueError(
            f"Expected {n} states, but got shape {x.shape}. Put the states on the last axis."
        )


def shaped(x: Tensor, shape: Any) -> Tensor:
    """`x`, known to have `shape`. Under XLA, `tf.ensure_shape` would set dimensions at run time."""
    x.set_shape(shape)
    return x


def rhs(coefficients: Tensor, x: Tensor) -> Tensor:
    """The time derivative at states `(..., n)`, in plain operations."""
    n = coefficients.shape[0]
    x = tf.cast(x, coefficients.dtype)
    check_states(x, n)
    products = monomials(tf.transpose(tf.reshape(x, (-1, n))))
    rates = tf.matmul(products, coefficients, transpose_a=True, transpose_b=True)
    return shaped(tf.reshape(rates, tf.shape(x)), x.shape)


class Packed:
    """A table of coefficients, arranged once for many gradients at states `(n, batch)`."""

    def __init__(self, coefficients: Tensor) -> None:
        n = self.n = coefficients.shape[0]
        # slopes[j, (i, k)] · (1, x)[k] is the derivative of equation i by state j.
        slopes = tf.gather(coefficients, columns(n)[1:], axis=1) * (1 + np.eye(n + 1)[1:])
        self.slopes = tf.reshape(tf.transpose(slopes, (1, 0, 2)), (n, -1))

    def state_gradient(self, x: Tensor, g: Tensor) -> Tensor:
        """The gradient of `Σ g · rhs(x)` by `x`, free of automatic differentiation's scatters."""
        return self.slopes @ tf.reshape(g[:, None] * _padded(x), (self.n * (self.n + 1), -1))

    def table_gradient(self, x: Tensor, g: Tensor) -> Tensor:
        """The gradient of `Σ g · rhs(x)` by the table."""
        return tf.matmul(g, monomials(x), transpose_b=True)


def columns(n: int) -> Array:
    """The table's column for the product of each two entries of `(1, x)`."""
    i, j = terms.pairs(n + 1)
    column = np.zeros((n + 1, n + 1), dtype=np.int32)
    column[i, j] = column[j, i] = np.arange(len(i))
    return column


def _padded(x: Tensor) -> Tensor:
    return tf.pad(x, [[1, 0], [0, 0]], constant_values=1)


def monomials(x: Tensor) -> Tensor:
    """`1`, `x_i` and `x_i x_j`, in the order of the table's columns."""
    padded = _padded(x)
    i, j = terms.pairs(padded.shape[0])
    return tf.gather(padded, i) * tf.gather(padded, j)
