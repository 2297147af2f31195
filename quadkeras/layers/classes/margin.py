"""The damping that keeps a proof true after rounding."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import tensorflow as tf

from quadkeras.layers.algebra import Field
from quadkeras.utils.typing import Tensor

RATE = 1e-6
# Twice the share of the linear term below which a certificate reads damping as conservation.
SHARE = 2e-10
# Off the origin, a certificate must locate the equilibrium, so A must be well conditioned.
OFF_ORIGIN_SHARE = 1e-7
# Covers the rounding in building the operators, and again in checking them.
ROUNDING = 64 * float(np.finfo(np.float64).eps)


def margin(
    field: Field,
    Q: Tensor,
    center: Tensor,
    equilibrium: bool,
    others: Sequence[Field] = (),
    gain: float = 1.0,
) -> Tensor:
    """The least decay rate for a `field` about `center`: `RATE`, plus what rounding can cost.

    It also serves any mean of the field and `others` whose rounding is `gain` times the usual.
    Sizes are taken where `Q` has a unit diagonal, since rounding is blind to each state's unit.
    """
    if Q.dtype == tf.float32:
        # No proof rests on a float32 table, and that precision could not invert every Q.
        return tf.constant(RATE, tf.float32)
    Q, center, rounding = tf.stop_gradient(Q), tf.stop_gradient(center), ROUNDING * gain
    root = tf.sqrt(tf.linalg.diag_part(Q))
    area = root[:, None] * root
    Q = Q / area
    inverse = tf.linalg.inv(Q)
    condition = _row_norm(Q) * _row_norm(inverse)
    error, reach = rounding * (Q.shape[0] + 2) * condition, tf.norm(center * root)

    def sizes(field: Field) -> list[Tensor]:
        A, H, b = map(tf.stop_gradient, field)
        A = A * (root[:, None] / root)
        factor = A @ inverse
        parts = A, factor, H * (root[:, None, None] / area), b * root
        return [*map(tf.norm, parts), tf.sqrt(tf.abs(tf.reduce_sum((Q @ A) * factor)))]

    linear, factor, bend, force, size = (
        reduce(tf.maximum, each) for each in zip(*map(sizes, (field, *others)), strict=True)
    )
    # J − R = A Q⁻¹ may be far larger than A, and moving the origin adds 2 H center to A.
    drift = error * (linear + factor / tf.sqrt(condition) + 2 * bend * reach)
    if equilibrium:
        # Rounding leaves a constant b, and an equilibrium survives it if rate² > 4 ‖b‖ ‖H‖.
        threat = rounding * (linear + bend * reach) * reach * bend * tf.sqrt(condition)
    else:
        # A cubic defect d in V' leaves a trapping region if rate² > 4 ‖b‖ d.
        threat = (force + drift * reach) * error * bend
    share = SHARE + equilibrium * OFF_ORIGIN_SHARE * tf.sign(reach)
    return RATE + share * size + drift + tf.sqrt(4 * threat)


def _row_norm(matrix: Tensor) -> Tensor:
    return tf.reduce_max(tf.reduce_sum(tf.abs(matrix), axis=1))
