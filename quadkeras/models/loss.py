"""Predictions and the parts of the loss, in the layer's units and the table's precision."""

import keras
import tensorflow as tf

from quadkeras.layers.drives import driven_rhs, driven_roll_out
from quadkeras.layers.products import rhs
from quadkeras.layers.stepping.rollout import roll_out
from quadkeras.models import replicas
from quadkeras.models.batches import Batch
from quadkeras.systems.layout import Layout
from quadkeras.utils.typing import Tensor


def predicted(
    table: Tensor, layout: Layout, batch: Batch, substeps: int, precision: str | None = None
) -> Tensor:
    """The states after each step, or without `dt` the time derivatives.

    Training gives a `precision` for the right-hand side, and needs no gradient for the starts.
    """
    w, dt, u, p, *_ = batch
    if dt is None:
        return rhs(table, w) if layout.is_plain else driven_rhs(table, layout, w, u, p)
    if not layout.is_plain:
        return driven_roll_out(table, layout, w, dt, u, p, substeps)
    return roll_out(table, w, dt, substeps, precision, fixed_start=precision is not None)


def perturbed(w: Tensor, share: float, draws: keras.random.SeedGenerator) -> Tensor:
    """`w` with noise of deviation `share · ‖w‖`, which is the same on any number of devices."""

    def noise(rows: Tensor) -> Tensor:
        return keras.random.normal(tf.stack([rows, w.shape[-1]]), dtype=w.dtype.name, seed=draws)

    return w + share * tf.norm(w, axis=-1, keepdims=True) * replicas.own_rows(noise, w)


def mean_square(found: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    """The mean square error over the targets that are not NaN.

    Replicas hold unequal numbers of those. The mean of their results is the whole batch's.
    """
    if not found.shape.is_compatible_with(target.shape):
        raise ValueError(
            f"The targets have shape {target.shape}, but the predictions {found.shape}. "
            "Roll-outs need targets (batch, steps, states), and derivatives (batch, states)."
        )
    missing, dtype = tf.math.is_nan(target), target.dtype
    squares = tf.square(tf.where(missing, tf.zeros((), dtype), found - target))
    if weight is not None:
        squares = tf.transpose(squares) * tf.transpose(tf.cast(weight, dtype))
    present = replicas.total(tf.reduce_sum(tf.cast(~missing, dtype)))
    return tf.reduce_sum(squares) / (tf.maximum(present, 1) / replicas.count())


def penalty(table: Tensor, layout: Layout, l1: float) -> Tensor:
    """`l1 · mean|H|`."""
    weights = (layout.degrees[0] == 2) * (l1 / layout.n**3 / layout.blocks)
    return tf.reduce_sum(tf.abs(table) * weights)
