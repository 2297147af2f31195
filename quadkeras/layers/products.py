"""The right-hand side from packed products.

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


def columns(n: int) -> Array:
    """The table's column for the product of each two entries of `(1, x)`."""
    i, j = terms.pairs(n + 1)
    column = np.zeros((n + 1, n + 1), dtype=np.int32)
    column[i, j] = column[j, i] = np.arange(len(i))
    return column


def padded(x: Tensor) -> Tensor:
    """`(1, x)`."""
    return tf.pad(x, [[1, 0], [0, 0]], constant_values=1)


def monomials(x: Tensor) -> Tensor:
    """`1`, `x_i` and `x_i x_j`, in the order of the table's columns."""
    factors = padded(x)
    i, j = terms.pairs(factors.shape[0])
    return tf.gather(factors, i) * tf.gather(factors, j)
