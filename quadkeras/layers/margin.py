"""The damping that keeps a proof true after rounding."""

import numpy as np
import tensorflow as tf

from quadkeras.layers.algebra import Field
from quadkeras.typing import Tensor

RATE = 1e-6
# Twice the share of the linear term below which a certificate reads damping as conservation.
SHARE = 2e-10
# Off the origin, a certificate must locate the equilibrium, so A must be well conditioned.
OFF_ORIGIN_SHARE = 1e-7
# Covers the rounding in building the operators, and again in checking them.
ROUNDING = 64 * float(np.finfo(np.float64).eps)


def margin(field: Field, Q: Tensor, center: Tensor, equilibrium: bool) -> Tensor:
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
    factor = A @ inverse
    drift = error * (tf.norm(A) + tf.norm(factor) / tf.sqrt(condition) + 2 * bend * reach)
    if equilibrium:
        # Rounding leaves a constant b, and an equilibrium survives it if rate² > 4 ‖b‖ ‖H‖.
        threat = ROUNDING * (tf.norm(A) + bend * reach) * reach * bend * tf.sqrt(condition)
    else:
        # A cubic defect d in V' leaves a trapping region if rate² > 4 ‖b‖ d.
        threat = (tf.norm(b * root) + drift * reach) * error * bend
    share = SHARE + equilibrium * OFF_ORIGIN_SHARE * tf.sign(reach)
    size = tf.sqrt(tf.abs(tf.reduce_sum((Q @ A) * factor)))
    return RATE + share * size + drift + tf.sqrt(4 * threat)


def _row_norm(matrix: Tensor) -> Tensor:
    return tf.reduce_max(tf.reduce_sum(tf.abs(matrix), axis=1))
