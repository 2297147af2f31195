"""Operators as tensors. `H` is `(n, n, n)` here, and symmetric in its last two indices."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from quadkeras.systems import terms
from quadkeras.utils.typing import Tensor

# TensorFlow under NumPy's names, for formulas that serve both. `keras.ops` would lose float64.
TF = SimpleNamespace(
    take=tf.gather,
    diagonal=tf.linalg.diag_part,
    max=tf.reduce_max,
    sum=tf.reduce_sum,
    **{name: getattr(tf, name) for name in ("sin", "cos", "exp", "sqrt", "abs", "sign")},
    **{name: getattr(tf, name) for name in ("minimum", "maximum", "where", "linalg")},
)


class Field(NamedTuple):
    """The vector field `A y + H (y ⊗ y) + b`."""

    A: Tensor
    H: Tensor
    b: Tensor

    def about(self, point: Tensor) -> "Field":
        """The same field in the variables `y − point`."""
        bend = tf.reduce_sum(self.H * point, axis=-1)
        value = self.b + tf.reduce_sum((self.A + bend) * point, axis=-1)
        return Field(self.A + 2 * bend, self.H, value)

    def damped(self, rate: Tensor) -> "Field":
        """The field with `−rate · y` added."""
        return self._replace(A=self.A - rate * np.eye(self.A.shape[0]))

    def coefficients(self) -> Tensor:
        """The table of `QuadraticSystem.coefficients`."""
        n = self.A.shape[0]
        i, j = terms.pairs(n)
        products = tf.gather(tf.reshape(self.H, (n, n * n)), i * n + j, axis=1)
        return tf.concat([self.b[:, None], self.A, products * np.where(i == j, 1.0, 2.0)], axis=1)


def read(weight: Any, dtype: Any) -> Tensor:
    """A weight's value in `dtype`."""
    return tf.cast(tf.convert_to_tensor(weight), dtype)


def transpose(matrices: Tensor) -> Tensor:
    """The last two axes swapped."""
    return tf.linalg.matrix_transpose(matrices)


def skew(matrices: Tensor) -> Tensor:
    """`W − Wᵀ`, which is skew to the last bit."""
    return matrices - transpose(matrices)


def symmetric(matrices: Tensor) -> Tensor:
    """`(W + Wᵀ) / 2`."""
    return (matrices + transpose(matrices)) / 2


def gram(factor: Tensor) -> Tensor:
    """`L Lᵀ`."""
    return tf.matmul(factor, factor, transpose_b=True)


def lossless(weights: Tensor, Q: Tensor) -> Tensor:
    """The `H` of `(Σ y_i S_i) Q y`, where `S_i` is `skew(weights[i])`."""
    n = Q.shape[0]
    blocks = tf.reshape(tf.reshape(skew(weights), (n * n, n)) @ Q, (n, n, n))
    return symmetric(tf.transpose(blocks, (1, 0, 2)))
