"""Sparsity that keeps a class's guarantee, for a diagonal `Q`: mask, then repair."""

from collections.abc import Callable
from functools import cache

import numpy as np
import tensorflow as tf

from quadkeras.layers.algebra import Field, skew, symmetric, transpose
from quadkeras.layers.classes.margin import margin
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.terms import pair_columns
from quadkeras.utils.typing import Array, Tensor


def allowed_mask(keep: Array, center: Array, constraints: Constraints) -> Array:
    """`keep`, with the terms that the class needs put back."""
    n, keep = len(keep), keep.copy()
    linear = keep[:, 1 : n + 1]
    if constraints.damping == "definite":
        np.fill_diagonal(linear, True)
    else:
        # A skew pair goes only when both may. Off the origin, A must also balance 2 H center.
        damped = np.diag(linear) & (constraints.damping == "semidefinite")
        linear |= (linear.T & ~np.outer(damped, damped)) | center.any()
    if constraints.equilibrium and center.any():
        keep[:, 0] = True
    return keep


def coefficients(
    field: Field, center: Tensor, keep: Tensor, Q: Tensor, rules: Constraints
) -> Tensor:
    """The table of a `field` about `center`, masked and repaired only if a term is pruned."""
    if tf.executing_eagerly():
        return _table(not keep.numpy().all(), (*field, center), keep, Q, rules)
    forward, backward = _switches(rules)

    @tf.custom_gradient
    def switched(*parts: Tensor) -> tuple[Tensor, Callable[..., Tensor]]:
        return forward(parts, keep, Q), lambda g: backward(parts, keep, Q, tf.convert_to_tensor(g))

    return switched(*field, center)


@cache
def _switches(rules: Constraints) -> tuple[Callable[..., Tensor], ...]:
    """`_table` and its gradient, which choose in the graph, so a traced step obeys a later mask.

    TensorFlow's own gradient of a `cond` would be traced anew for each model, and fails under XLA.
    """

    def choose(keep: Tensor, branch: Callable[[bool], Tensor]) -> Tensor:
        return tf.cond(tf.reduce_all(keep), lambda: branch(False), lambda: branch(True))

    def forward(parts: tuple[Tensor, ...], keep: Tensor, Q: Tensor) -> Tensor:
        return choose(keep, lambda sparse: _table(sparse, parts, keep, Q, rules))

    def backward(parts: tuple[Tensor, ...], keep: Tensor, Q: Tensor, g: Tensor) -> Tensor:
        def gradient(sparse: bool) -> Tensor:
            with tf.GradientTape() as tape:
                tape.watch(parts)
                table = _table(sparse, parts, keep, Q, rules)
            return tape.gradient(table, parts, g, unconnected_gradients="zero")

        return choose(keep, gradient)

    return tf.function(forward, autograph=False), tf.function(backward, autograph=False)


def _table(
    sparse: bool, parts: tuple[Tensor, ...], keep: Tensor, Q: Tensor, rules: Constraints
) -> Tensor:
    field, center = Field(*parts[:3]), parts[3]
    moved = _pruned(field, keep, Q, center, rules) if sparse else field.about(-center)
    return moved.coefficients()


def _pruned(field: Field, keep: Tensor, Q: Tensor, center: Tensor, rules: Constraints) -> Field:
    """A `field` about `center` as one about the origin, in its class, and 0 outside `keep`."""
    n = Q.shape[0]
    keep = tf.cast(keep, Q.dtype)
    linear, quadratic = keep[:, 1 : n + 1], tf.gather(keep, pair_columns(n + 1)[1:, 1:], axis=1)
    weight = tf.linalg.diag_part(Q)
    H = _lossless(field.H, quadratic, weight) if rules.lossless else field.H * quadratic
    field = field._replace(H=H)
    if rules.damping == "zero":
        return field._replace(A=field.A * linear * transpose(linear)).about(-center)
    if rules.damping == "semidefinite":
        return field._replace(A=_never_rising(field.A, linear, weight)).about(-center)

    A, _, B = field.about(-center)
    field = Field(A * tf.maximum(linear, np.eye(n)), H, B * keep[:, 0])
    root = tf.sqrt(weight)
    growth = tf.linalg.eigvalsh(symmetric(field.about(center).A * (root[:, None] / root)))[-1]
    # The margin depends on the shift's size, both before and after the shift.
    shifts = field, field.damped(tf.nn.relu(growth))
    rate = tf.maximum(*(margin([f.about(center)], Q, center, rules.equilibrium) for f in shifts))
    field = field.damped(tf.nn.relu(growth + rate))
    if rules.equilibrium:
        return field._replace(b=-field._replace(b=0 * B).about(center).b)
    return field


def _never_rising(A: Tensor, keep: Tensor, weight: Tensor) -> Tensor:
    """`A` masked, with `sym(Q A) ⪯ 0`. A state without its diagonal term has only skew pairs."""
    root, damped = tf.sqrt(weight), tf.linalg.diag_part(keep)
    ratio, both = root[:, None] / root, damped[:, None] * damped
    A = A * ratio
    block = A * keep * both
    growth = tf.linalg.eigvalsh(symmetric(block))[-1]
    pairs = skew(A) / 2 * keep * transpose(keep) * (1 - both)
    return (block - tf.linalg.diag(tf.nn.relu(growth) * damped) + pairs) / ratio


def _lossless(H: Tensor, keep: Tensor, weight: Tensor) -> Tensor:
    """`H` with each triad's excess taken evenly from its kept terms."""

    def triad_sum(T: Tensor) -> Tensor:
        return T + tf.transpose(T, (1, 2, 0)) + tf.transpose(T, (2, 0, 1))

    T, count = H * keep * weight[:, None, None], tf.maximum(triad_sum(keep), 1)
    # The second pass removes the first one's rounding, which matters if little is left.
    for _ in range(2):
        T = symmetric(T - keep * triad_sum(T) / count)
    return T / weight[:, None, None]
