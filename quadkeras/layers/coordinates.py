"""Layers between the user's states `x` and the system's coordinates `z`."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from quadkeras.layers.products import check_states
from quadkeras.typing import Tensor


class _Projection(keras.layers.Layer):
    """Holds a basis as a non-trainable weight, which keeps it out of the JSON config."""

    def __init__(self, basis: ArrayLike, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float64"})
        matrix = np.asarray(basis, dtype=np.float64)
        if matrix.ndim != 2 or not 0 < matrix.shape[1] <= matrix.shape[0]:
            raise ValueError(
                f"The basis has shape {matrix.shape}, but needs (N, r), r ≤ N: one mode a column."
            )
        # False for NaN too.
        if not np.abs(matrix.T @ matrix - np.eye(matrix.shape[1])).max() < 1e-5:
            raise ValueError(
                "The basis's columns must be finite and orthonormal, or decoding would not undo "
                "encoding. Pass np.linalg.qr(basis).Q."
            )
        self.basis = self.add_weight(
            name="basis", shape=matrix.shape, initializer="zeros", trainable=False, autocast=False
        )
        self.basis.assign(matrix)
        self.built = True

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "shape": list(self.basis.shape)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "_Projection":
        options = dict(config)
        return cls(np.eye(*options.pop("shape")), **options)


@keras.saving.register_keras_serializable("quadkeras")
class Encoder(_Projection):
    """`z = x @ basis`, from `(..., N)` to `(..., r)`, for an orthonormal `basis` `(N, r)`."""

    def call(self, x: Tensor) -> Tensor:
        check_states(x, self.basis.shape[0])
        return tf.tensordot(tf.cast(x, tf.float64), self.basis.value, [[-1], [0]])

    def compute_output_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*input_shape[:-1], self.basis.shape[1])


@keras.saving.register_keras_serializable("quadkeras")
class Decoder(_Projection):
    """`x = z @ basis.T`, from `(..., r)` to `(..., N)`, for an orthonormal `basis` `(N, r)`."""

    def call(self, z: Tensor) -> Tensor:
        check_states(z, self.basis.shape[1])
        return tf.tensordot(tf.cast(z, tf.float64), self.basis.value, [[-1], [1]])

    def compute_output_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*input_shape[:-1], self.basis.shape[0])
