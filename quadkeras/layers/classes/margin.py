"""The stability margin: the extra damping that keeps a proof true after rounding."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from quadkeras.layers.algebra import TF, Field
from quadkeras.utils.typing import Tensor

# The least margin, as a decay rate in scaled time.
RATE = 1e-6
# Twice the share of the linear term below which a certificate reads damping as conservation.
SHARE = 2e-10
# Off the origin, a certificate must locate the equilibrium, so A must be well conditioned.
OFF_ORIGIN_SHARE = 1e-7
# Covers the rounding in building the operators, and again in checking them.
ROUNDING = 64 * float(np.finfo(np.float64).eps)


class _Norms(NamedTuple):
    """The Frobenius norms of a field's operators, in units where `Q` has a unit diagonal."""

    A: Tensor
    J_minus_R: Tensor  # which is A Q⁻¹
    H: Tensor
    b: Tensor
    A_in_metric: Tensor  # in coordinates where Q is the identity


@np.errstate(all="ignore")
def margin(
    fields: Sequence[Field], Q: Tensor, center: Tensor, equilibrium: bool, gain: float = 1.0
) -> Tensor:
    """Return the decay rate to add to `fields`: `RATE`, plus a bound on what rounding can cost.

    Norms are taken where `Q` has a unit diagonal, since rounding is blind to each state's unit.

    Args:
        fields: the operators about `center`. One rate serves them all, and any mean of them.
        Q: the matrix of the Lyapunov function.
        center: its centre.
        equilibrium: whether the centre must be an equilibrium, or only a trapping region exist.
        gain: how many times the usual rounding error the operators will suffer.
    """
    if Q.dtype == tf.float32:
        # No proof rests on a float32 table, and that precision could not invert every Q.
        return tf.constant(RATE, tf.float32)
    # It has no gradient, and its hundred small operations are far quicker in NumPy than eagerly.
    xp: Any = np if tf.executing_eagerly() else TF
    constant: Any = np.asarray if xp is np else tf.stop_gradient
    Q = constant(Q)
    center = constant(center)

    scales = xp.sqrt(xp.diagonal(Q))
    scale_products = scales[:, None] * scales
    unit_Q = Q / scale_products
    inverse = xp.linalg.inv(unit_Q)
    condition = _infinity_norm(xp, unit_Q) * _infinity_norm(xp, inverse)

    def norms_of(field: Field) -> _Norms:
        A = constant(field.A) * (scales[:, None] / scales)
        H = constant(field.H) * (scales[:, None, None] / scale_products)
        b = constant(field.b) * scales
        J_minus_R = A @ inverse
        return _Norms(
            A=xp.linalg.norm(A),
            J_minus_R=xp.linalg.norm(J_minus_R),
            H=xp.linalg.norm(H),
            b=xp.linalg.norm(b),
            A_in_metric=xp.sqrt(xp.abs(xp.sum((unit_Q @ A) * J_minus_R))),
        )

    # Each norm's largest value among the fields.
    by_operator = zip(*map(norms_of, fields), strict=True)
    norm = _Norms(*(reduce(xp.maximum, values) for values in by_operator))

    rounding = ROUNDING * gain
    relative_error = rounding * (unit_Q.shape[0] + 2) * condition
    offset = xp.linalg.norm(center * scales)
    # J − R may be far larger than A, and moving the origin adds 2 H center to A.
    linear_size = norm.A + norm.J_minus_R / xp.sqrt(condition) + 2 * norm.H * offset
    linear_error = relative_error * linear_size

    if equilibrium:
        # Rounding leaves a constant b, and an equilibrium survives it if rate² > 4 ‖b‖ ‖H‖.
        constant_error = rounding * (norm.A + norm.H * offset) * offset
        product = constant_error * norm.H * xp.sqrt(condition)
        share = SHARE + OFF_ORIGIN_SHARE * xp.sign(offset)
    else:
        # A cubic defect d in V' leaves a trapping region if rate² > 4 ‖b‖ d.
        constant_size = norm.b + linear_error * offset
        product = constant_size * relative_error * norm.H
        share = SHARE
    return RATE + share * norm.A_in_metric + linear_error + xp.sqrt(4 * product)


def _infinity_norm(xp: Any, matrix: Tensor) -> Tensor:
    return xp.max(xp.sum(xp.abs(matrix), axis=1))
