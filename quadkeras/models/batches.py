"""What a batch holds, and its error."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import tensorflow as tf

from quadkeras.typing import Tensor


class Batch(NamedTuple):
    """The model's input. Without `dt` it asks for time derivatives."""

    state: Tensor
    dt: Tensor = None
    inputs: Tensor = None
    parameters: Tensor = None


def as_batch(x: Any) -> Batch:
    """The parts of a dictionary, or of states alone."""
    if isinstance(x, Mapping) and {"state"} <= set(x) <= set(Batch._fields):
        return Batch(**x)
    if isinstance(x, Mapping | tuple | list):
        raise ValueError(
            "The input must be an array of states, or {'state': ..., 'dt': ...}, with 'inputs' and "
            "'parameters' if the model has them."
        )
    return Batch(x)


def mean_square(predicted: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    """The mean square error over the targets that are not NaN."""
    if not predicted.shape.is_compatible_with(target.shape):
        raise ValueError(
            f"The targets have shape {target.shape}, but the predictions {predicted.shape}. "
            "Roll-outs need targets (batch, steps, states), and derivatives (batch, states)."
        )
    missing, zero = tf.math.is_nan(target), tf.zeros((), tf.float64)
    squares = tf.square(tf.where(missing, zero, predicted - target))
    if weight is not None:
        squares = tf.transpose(squares) * tf.transpose(tf.cast(weight, tf.float64))
    return tf.reduce_sum(squares) / tf.maximum(tf.reduce_sum(tf.cast(~missing, tf.float64)), 1)
