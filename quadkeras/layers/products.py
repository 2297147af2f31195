"""The right-hand side from packed products, with its gradient by hand.

Inside, states are `(n, batch)`: each product is then one contiguous row.
"""

import numpy as np
import tensorflow as tf

from quadkeras.systems import terms
from quadkeras.typing import Tensor


def check_states(x: Tensor, n: int) -> None:
    """Refuse a tensor whose last axis is not `n` states."""
    if x.shape.rank is not None and (x.shape.rank == 0 or x.shape[-1] not in (n, None)):
        raise ValueError(
            f"Expected {n} states, but got shape {x.shape}. Put the states on the last axis."
        )


def rhs(coefficients: Tensor, x: Tensor) -> Tensor:
    """The time derivative at states `(..., n)`, in plain operations."""
    n = coefficients.shape[0]
    x = tf.cast(x, coefficients.dtype)
    check_states(x, n)
    padded = _padded(tf.transpose(tf.reshape(x, (-1, n))))
    i, j = terms.pairs(n + 1)
    monomials = tf.gather(padded, i) * tf.gather(padded, j)
    rates = tf.matmul(monomials, coefficients, transpose_a=True, transpose_b=True)
    return tf.ensure_shape(tf.reshape(rates, tf.shape(x)), x.shape)


def _padded(x: Tensor) -> Tensor:
    return tf.concat([tf.ones_like(x[:1]), x], axis=0)


class Packed:
    """A table of coefficients, arranged once for many evaluations."""

    def __init__(self, coefficients: Tensor) -> None:
        n = self.n = coefficients.shape[0]
        self.table = coefficients
        i, j = terms.pairs(n + 1)
        column = np.zeros((n + 1, n + 1), dtype=np.int32)
        column[i, j] = column[j, i] = np.arange(len(i))
        slopes = tf.gather(coefficients, column[1:], axis=1) * (1 + np.eye(n + 1)[1:])
        self.slopes = tf.reshape(slopes, (n, -1))

    def monomials(self, x: Tensor) -> Tensor:
        rows = [x[i : i + 1] * x[i:] for i in range(self.n)]
        return tf.concat([tf.ones_like(x[:1]), x, *rows], axis=0)

    def rhs(self, x: Tensor) -> Tensor:
        return self.table @ self.monomials(x)

    def pull_back(self, x: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of `Σ g · rhs(x)` with respect to `x` and the table."""
        n = self.n
        spread = tf.reshape(tf.matmul(self.slopes, g, transpose_a=True), (n, n + 1, -1))
        dx = tf.reduce_sum(spread * _padded(x), axis=1)
        return dx, tf.matmul(g, self.monomials(x), transpose_b=True)
