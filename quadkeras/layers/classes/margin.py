"""The damping that keeps a proof true after rounding."""

from collections.abc import Sequence
from functools import reduce
from types import SimpleNamespace
from typing import Any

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
# TensorFlow under NumPy's names.
_TF = SimpleNamespace(
    asarray=tf.stop_gradient,
    diagonal=tf.linalg.diag_part,
    max=tf.reduce_max,
    sum=tf.reduce_sum,
    **{name: getattr(tf, name) for name in ("abs", "linalg", "maximum", "sign", "sqrt")},
)


@np.errstate(all="ignore")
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
    # It has no gradient, and its hundred small operations are far quicker in NumPy than eagerly.
    xp: Any = np if tf.executing_eagerly() else _TF
    Q, center, rounding, norm = xp.asarray(Q), xp.asarray(center), ROUNDING * gain, xp.linalg.norm
    root = xp.sqrt(xp.diagonal(Q))
    area = root[:, None] * root
    Q = Q / area
    inverse = xp.linalg.inv(Q)
    condition = xp.max(xp.sum(xp.abs(Q), axis=1)) * xp.max(xp.sum(xp.abs(inverse), axis=1))
    error, reach = rounding * (Q.shape[0] + 2) * condition, norm(center * root)

    def sizes(field: Field) -> list[Tensor]:
        A, H, b = map(xp.asarray, field)
        A = A * (root[:, None] / root)
        factor = A @ inverse
        parts = A, factor, H * (root[:, None, None] / area), b * root
        return [*map(norm, parts), xp.sqrt(xp.abs(xp.sum((Q @ A) * factor)))]

    linear, factor, bend, force, size = (
        reduce(xp.maximum, each) for each in zip(*map(sizes, (field, *others)), strict=True)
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
