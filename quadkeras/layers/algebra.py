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
    sin=tf.sin,
    cos=tf.cos,
    exp=tf.exp,
    sqrt=tf.sqrt,
    abs=tf.abs,
    sign=tf.sign,
    minimum=tf.minimum,
    maximum=tf.maximum,
    where=tf.where,
    linalg=tf.linalg,
)


class Field(NamedTuple):
    """The vector field `A y + H (y ⊗ y) + b`."""

    A: Tensor
    H: Tensor
    b: Tensor

    def about(self, point: Tensor) -> "Field":
        """Return the same field in the variables `y − point`.

        For the point `p`, its linear term is the Jacobian there, `A + 2 H (I ⊗ p)`. Its constant is
        the value there, `b + (A + H (I ⊗ p)) p`.
        """
        # `H (I ⊗ p)`: the matrix that is left when one factor of each product is fixed at `p`.
        H_at_point = tf.reduce_sum(self.H * point, axis=-1)
        value = self.b + tf.reduce_sum((self.A + H_at_point) * point, axis=-1)
        return Field(self.A + 2 * H_at_point, self.H, value)

    def damped(self, rate: Tensor) -> "Field":
        """Return the field with `−rate · y` added."""
        return self._replace(A=self.A - rate * np.eye(self.A.shape[0]))

    def coefficients(self) -> Tensor:
        """Return the table of `QuadraticSystem.coefficients`: `b`, `A`, and each product once."""
        n = self.A.shape[0]
        i, j = terms.pairs(n)
        products = tf.gather(tf.reshape(self.H, (n, n * n)), i * n + j, axis=1)
        multiplicity = np.where(i == j, 1.0, 2.0)
        return tf.concat([self.b[:, None], self.A, products * multiplicity], axis=1)


def read(weight: Any, dtype: Any) -> Tensor:
    """Return a weight's value in `dtype`."""
    return tf.cast(tf.convert_to_tensor(weight), dtype)


def transpose(matrices: Tensor) -> Tensor:
    """Swap the last two axes."""
    return tf.linalg.matrix_transpose(matrices)


def skew(matrices: Tensor) -> Tensor:
    """Return `W − Wᵀ` for each matrix `W`. It is skew to the last bit."""
    return matrices - transpose(matrices)


def symmetric(matrices: Tensor) -> Tensor:
    """Return `(W + Wᵀ) / 2` for each matrix `W`."""
    return (matrices + transpose(matrices)) / 2


def gram(factor: Tensor) -> Tensor:
    """Return `L Lᵀ` for the factor `L`."""
    return tf.matmul(factor, factor, transpose_b=True)


def triad_sums(T: Tensor) -> Tensor:
    """Return `T_ijk + T_kij + T_jki`. It is 0 if and only if `T`, as an `H`, conserves `‖y‖²`."""
    return T + tf.transpose(T, (1, 2, 0)) + tf.transpose(T, (2, 0, 1))


def lossless(weights: Tensor, Q: Tensor) -> Tensor:
    """Build a quadratic term that conserves `yᵀ Q y`, whatever the weights are.

    Args:
        weights: `(n, n, n)`. They give the skew matrices `S_i = skew(weights[i])`.
        Q: `(n, n)`, symmetric.

    Returns:
        The `H` with `H (y ⊗ y) = (Σ y_i S_i) Q y`.
    """
    n = Q.shape[0]
    stacked = tf.reshape(skew(weights), (n * n, n))
    blocks = tf.reshape(stacked @ Q, (n, n, n))
    return symmetric(tf.transpose(blocks, (1, 0, 2)))
