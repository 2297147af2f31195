"""The damping that keeps a proof true after rounding."""

import numpy as np
import tensorflow as tf

from quadkeras.layers.algebra import Field
from quadkeras.typing import Tensor

RATE = 1e-6
# Covers the rounding in building the operators, and again in checking them.
ROUNDING = 64 * float(np.finfo(np.float64).eps)


def margin(field: Field, Q: Tensor, center: Tensor) -> Tensor:
    """The least decay rate for a `field` about `center`: `RATE`, plus what rounding can cost.

    Sizes are taken where `Q` has a unit diagonal, since rounding is blind to each state's unit.
    """
    A, H, b, Q, center = map(tf.stop_gradient, (*field, Q, center))
    root = tf.sqrt(tf.linalg.diag_part(Q))
    area = root[:, None] * root
    Q, A = Q / area, A * (root[:, None] / root)
    inverse = tf.linalg.inv(Q)
    condition = _row_norm(Q) * _row_norm(inverse)
    error = ROUNDING * (Q.shape[0] + 2) * condition
    bend, reach = tf.norm(H * (root[:, None, None] / area)), tf.norm(center * root)
    # J − R = A Q⁻¹ may be far larger than A, and moving the origin adds 2 H center to A.
    linear = tf.norm(A) + tf.norm(A @ inverse) / tf.sqrt(condition) + 2 * bend * reach
    # A cubic defect d in V' leaves a trapping region only if rate² > 4 ‖b‖ d.
    forcing = tf.norm(b * root) + error * linear * reach
    return RATE + error * linear + tf.sqrt(4 * forcing * error * bend)


def _row_norm(matrix: Tensor) -> Tensor:
    return tf.reduce_max(tf.reduce_sum(tf.abs(matrix), axis=1))
