"""The damping that keeps a proof true after rounding."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import tensorflow as tf

from quadkeras.layers.algebra import TF, Field
from quadkeras.utils.typing import Tensor

RATE = 1e-6
# Twice the share of the linear term below which a certificate reads damping as conservation.
SHARE = 2e-10
# Off the origin, a certificate must locate the equilibrium, so A must be well conditioned.
OFF_ORIGIN_SHARE = 1e-7
# Covers the rounding in building the operators, and again in checking them.
ROUNDING = 64 * float(np.finfo(np.float64).eps)


@np.errstate(all="ignore")
def margin(
    fields: Sequence[Field], Q: Tensor, center: Tensor, equilibrium: bool, gain: float = 1.0
) -> Tensor:
    """The least decay rate for `fields` about `center`: `RATE`, plus what rounding can cost.

    It also serves any mean of them whose rounding is `gain` times the usual.
    Sizes are taken where `Q` has a unit diagonal, since rounding is blind to each state's unit.
    """
    if Q.dtype == tf.float32:
        # No proof rests on a float32 table, and that precision could not invert every Q.
        return tf.constant(RATE, tf.float32)
    # It has no gradient, and its hundred small operations are far quicker in NumPy than eagerly.
    xp: Any = np if tf.executing_eagerly() else TF
    held: Any = np.asarray if xp is np else tf.stop_gradient
    Q, center, rounding, norm = held(Q), held(center), ROUNDING * gain, xp.linalg.norm
    root = xp.sqrt(xp.diagonal(Q))
    area = root[:, None] * root
    Q = Q / area
    inverse = xp.linalg.inv(Q)
    condition = xp.max(xp.sum(xp.abs(Q), axis=1)) * xp.max(xp.sum(xp.abs(inverse), axis=1))
    error, reach = rounding * (Q.shape[0] + 2) * condition, norm(center * root)

    def sizes(field: Field) -> list[Tensor]:
        A, H, b = map(held, field)
        A = A * (root[:, None] / root)
        factor = A @ inverse
        parts = A, factor, H * (root[:, None, None] / area), b * root
        return [*map(norm, parts), xp.sqrt(xp.abs(xp.sum((Q @ A) * factor)))]

    linear, factor, bend, force, size = (
        reduce(xp.maximum, each) for each in zip(*map(sizes, fields), strict=True)
    )
    # J − R = A Q⁻¹ may be far larger than A, and moving the origin adds 2 H center to A.
    drift = error * (linear + factor / xp.sqrt(condition) + 2 * bend * reach)
    if equilibrium:
        # Rounding leaves a constant b, and an equilibrium survives it if rate² > 4 ‖b‖ ‖H‖.
        threat = rounding * (linear + bend * reach) * reach * bend * xp.sqrt(condition)
    else:
        # A cubic defect d in V' leaves a trapping region if rate² > 4 ‖b‖ d.
        threat = (force + drift * reach) * error * bend
    share = SHARE + equilibrium * OFF_ORIGIN_SHARE * xp.sign(reach)
    return RATE + share * size + drift + xp.sqrt(4 * threat)
