"""The parts of the loss, in the layer's units and the table's precision."""

import keras
import numpy as np
import tensorflow as tf

from quadkeras.models import replicas
from quadkeras.models.metrics import Errors, weighted
from quadkeras.systems.layout import Layout
from quadkeras.utils.typing import Tensor


def perturbed(w: Tensor, share: float, draws: keras.random.SeedGenerator) -> Tensor:
    """Add noise of deviation `share · ‖w‖` to `w`. It is the same on any number of devices."""

    def noise(rows: Tensor) -> Tensor:
        return keras.random.normal(tf.stack([rows, w.shape[-1]]), dtype=w.dtype.name, seed=draws)

    return w + share * tf.norm(w, axis=-1, keepdims=True) * replicas.own_rows(noise, w)


def mean_error(errors: Errors, found: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    """Return the mean of `errors` over the targets that are not NaN.

    Replicas hold unequal numbers of those. The mean of their results is the whole batch's.
    """
    target = _shaped_like(found, target)
    missing = tf.math.is_nan(target)
    zero = tf.zeros((), target.dtype)
    each = errors(tf.where(missing, zero, target), tf.where(missing, zero, found))
    each = tf.where(missing, zero, tf.cast(each, zero.dtype))
    total = tf.reduce_sum(weighted(each, weight))
    present = replicas.total(tf.reduce_sum(tf.cast(~missing, zero.dtype)))
    return total / (tf.maximum(present, 1) / replicas.count())


def _shaped_like(found: Tensor, target: Tensor) -> Tensor:
    """Return `target`, after a check that it has the shape of `found` and so cannot broadcast."""
    rule = "Roll-outs need targets (batch, steps, states), and derivatives (batch, states)."
    if not found.shape.is_compatible_with(target.shape):
        raise ValueError(
            f"The targets have shape {target.shape}, but the predictions {found.shape}. {rule}"
        )
    if found.shape[1:].is_fully_defined() and target.shape[1:].is_fully_defined():
        return target
    same = tf.reduce_all(tf.shape(found) == tf.shape(target))
    # XLA drops the assertion, but not the reshaping.
    with tf.control_dependencies([tf.Assert(same, [f"The targets have another shape. {rule}"])]):
        return tf.reshape(target, tf.shape(found))


def penalty(table: Tensor, layout: Layout, l1: float) -> Tensor:
    """Return `l1 · mean|H|`, from the table of coefficients."""
    is_nonlinear = layout.degrees[0] >= 2
    weights = np.where(is_nonlinear, l1 / layout.n**3 / layout.blocks, 0.0)
    return tf.reduce_sum(tf.abs(table) * weights)
