"""Sparsity that keeps a class's guarantee, for a diagonal `Q`.

Setting coefficients to 0 can take a system out of its class. So each masked system is repaired with
the terms that are kept: the quadratic term is made lossless again, and damping is added on the
diagonal of the linear term until `V` no longer grows.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import tensorflow as tf

from quadkeras.layers.algebra import Field, skew, symmetric, transpose, triad_sums
from quadkeras.layers.classes.margin import margin
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.terms import pair_columns
from quadkeras.utils.typing import Array, Tensor


def allowed_mask(keep: Array, center: Array, constraints: Constraints) -> Array:
    """Put back into a mask the terms that the class needs.

    Args:
        keep: booleans shaped like the table of coefficients.
        center: that of the Lyapunov function.
        constraints: those of the class.

    Returns:
        The new mask.
    """
    if constraints.damping == "free":
        return keep
    n = len(keep)
    keep = keep.copy()
    keep_linear = keep[:, 1 : n + 1]  # a view
    if constraints.damping == "definite":
        np.fill_diagonal(keep_linear, True)
    elif center.any():
        keep_linear[:] = True  # Off the origin, A must balance 2 H center.
    else:
        # The two terms of a skew pair go only together, unless both their states can be damped.
        is_damped = np.diag(keep_linear) & (constraints.damping == "semidefinite")
        keep_linear |= keep_linear.T & ~np.outer(is_damped, is_damped)
    if constraints.equilibrium and center.any():
        keep[:, 0] = True
    return keep


def coefficients(
    field: Field, center: Tensor, keep: Tensor, Q: Tensor, constraints: Constraints
) -> Tensor:
    """Build a class's table of coefficients. It is masked and repaired only if a term is pruned.

    Args:
        field: the unmasked operators, about `center`.
        center: that of the Lyapunov function.
        keep: booleans shaped like the table.
        Q: the matrix of the Lyapunov function.
        constraints: those of the class.

    Returns:
        The table, about the origin.
    """
    if tf.executing_eagerly():
        is_pruned = not keep.numpy().all()
        return _table(is_pruned, (*field, center), keep, Q, constraints)
    forward, backward = _traced_table(constraints)

    @tf.custom_gradient
    def table(*operands: Tensor) -> tuple[Tensor, Callable[..., Tensor]]:
        def gradient(upstream: Tensor) -> Tensor:
            return backward(operands, keep, Q, tf.convert_to_tensor(upstream))

        return forward(operands, keep, Q), gradient

    return table(*field, center)


@cache
def _traced_table(constraints: Constraints) -> tuple[Callable[..., Tensor], ...]:
    """Return `_table` and its gradient as graph functions.

    They test the mask inside the graph, so a step that is traced now obeys a later mask.
    TensorFlow's own gradient of a `cond` would be traced anew for each model, and fails under XLA.
    """

    def branch_on(keep: Tensor, branch: Callable[[bool], Tensor]) -> Tensor:
        return tf.cond(tf.reduce_all(keep), lambda: branch(False), lambda: branch(True))

    def forward(operands: tuple[Tensor, ...], keep: Tensor, Q: Tensor) -> Tensor:
        return branch_on(keep, lambda is_pruned: _table(is_pruned, operands, keep, Q, constraints))

    def backward(operands: tuple[Tensor, ...], keep: Tensor, Q: Tensor, upstream: Tensor) -> Tensor:
        def gradient(is_pruned: bool) -> Tensor:
            with tf.GradientTape() as tape:
                tape.watch(operands)
                table = _table(is_pruned, operands, keep, Q, constraints)
            return tape.gradient(table, operands, upstream, unconnected_gradients="zero")

        return branch_on(keep, gradient)

    return tf.function(forward, autograph=False), tf.function(backward, autograph=False)


def _table(
    is_pruned: bool, operands: tuple[Tensor, ...], keep: Tensor, Q: Tensor, constraints: Constraints
) -> Tensor:
    """Return the table for the `operands`, which are `A`, `H` and `b`, and their centre."""
    A, H, b, center = operands
    field = Field(A, H, b)
    if is_pruned:
        return _pruned(field, keep, Q, center, constraints).coefficients()
    return field.about(-center).coefficients()


def _pruned(
    field: Field, keep: Tensor, Q: Tensor, center: Tensor, constraints: Constraints
) -> Field:
    """Return a `field` about `center` as one about the origin, in its class and 0 off `keep`."""
    n = Q.shape[0]
    keep = tf.cast(keep, Q.dtype)
    keep_linear = keep[:, 1 : n + 1]
    keep_quadratic = tf.gather(keep, pair_columns(n + 1)[1:, 1:], axis=1)
    Q_diagonal = tf.linalg.diag_part(Q)

    if constraints.lossless:
        H = _masked_lossless(field.H, keep_quadratic, Q_diagonal)
    else:
        H = field.H * keep_quadratic
    field = field._replace(H=H)

    if constraints.damping == "zero":
        A = field.A * keep_linear * transpose(keep_linear)
        return field._replace(A=A).about(-center)
    if constraints.damping == "semidefinite":
        A = _masked_semidefinite(field.A, keep_linear, Q_diagonal)
        return field._replace(A=A).about(-center)

    # Strict damping can repair any mask of `A` and `B`, so these are masked about the origin.
    A, _, B = field.about(-center)
    if constraints.damping == "free":
        return Field(A * keep_linear, H, B * keep[:, 0])
    masked = Field(A * tf.maximum(keep_linear, np.eye(n)), H, B * keep[:, 0])
    field = _strictly_damped(masked, Q, Q_diagonal, center, constraints.equilibrium)
    if constraints.equilibrium:
        rates_at_center = field._replace(b=0 * B).about(center).b
        return field._replace(b=-rates_at_center)
    return field


def _strictly_damped(
    field: Field, Q: Tensor, Q_diagonal: Tensor, center: Tensor, equilibrium: bool
) -> Field:
    """Add to a `field` about the origin the least damping that gives the class its margin."""
    root = tf.sqrt(Q_diagonal)
    whitened_jacobian = field.about(center).A * (root[:, None] / root)
    growth = tf.linalg.eigvalsh(symmetric(whitened_jacobian))[-1]
    # The margin depends on the operators' size, both before and after the damping.
    damped = field.damped(tf.nn.relu(growth))
    margin_before = margin([field.about(center)], Q, center, equilibrium)
    margin_after = margin([damped.about(center)], Q, center, equilibrium)
    return field.damped(tf.nn.relu(growth + tf.maximum(margin_before, margin_after)))


def _masked_semidefinite(A: Tensor, keep: Tensor, Q_diagonal: Tensor) -> Tensor:
    """Return `A` masked, with `sym(Q A) ⪯ 0`.

    The states that keep their diagonal term form a block, which is shifted by its largest
    eigenvalue. Any other state cannot be damped, so it has only skew pairs.
    """
    root = tf.sqrt(Q_diagonal)
    is_damped = tf.linalg.diag_part(keep)
    whitening = root[:, None] / root
    in_block = is_damped[:, None] * is_damped

    whitened = A * whitening
    block = whitened * keep * in_block
    growth = tf.linalg.eigvalsh(symmetric(block))[-1]
    skew_pairs = skew(whitened) / 2 * keep * transpose(keep) * (1 - in_block)
    damping = tf.linalg.diag(tf.nn.relu(growth) * is_damped)
    return (block - damping + skew_pairs) / whitening


def _masked_lossless(H: Tensor, keep: Tensor, Q_diagonal: Tensor) -> Tensor:
    """Return `H` masked and lossless: each triad's sum is taken evenly from its kept terms."""
    QH = H * keep * Q_diagonal[:, None, None]
    kept_in_triad = tf.maximum(triad_sums(keep), 1)
    # The second pass removes the first one's rounding, which matters if little is left.
    for _ in range(2):
        QH = symmetric(QH - keep * triad_sums(QH) / kept_in_triad)
    return QH / Q_diagonal[:, None, None]
