"""Changes of coordinates and of the unit of time."""

from typing import TypeVar, cast

import numpy as np

from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.systems.field import OFFSET, VectorField
from quadkeras.systems.layout import Layout
from quadkeras.utils.typing import Array

AnySystem = TypeVar("AnySystem", bound=System)


def transform(
    system: AnySystem,
    matrix: Array | float = 1.0,
    offset: Array | float = 0.0,
    time_scale: float = 1.0,
    layout: Layout | None = None,
) -> AnySystem:
    """Return the system that `offset + matrix @ x` obeys, when a time `t` is `time_scale * t`.

    The hints move along, so that `V` keeps its values. Names are dropped.

    Args:
        system: that of `x`.
        matrix: a matrix, a diagonal or a number. The last two keep zero terms exactly zero when
            `offset` is 0.
        offset: where it is far larger than `matrix`, the result's `rhs` and `simulate` keep the
            digits that its coefficients lose.
        time_scale: the old unit of time, in the new one.
        layout: gives any drives other units, by their ranges in it.
    """
    field = system._field
    forward, inverse = _with_inverse(matrix, system.n)
    old_layout = layout_of(system)
    drive_units: Array | float = 1.0
    if layout is None or old_layout.is_plain:
        layout = old_layout
    else:
        layout = old_layout.with_ranges(layout.inputs, layout.parameters)
        drive_units = old_layout.term_scales / layout.term_scales

    shift = offset + forward @ field.origin
    rate = forward / time_scale
    table = field.moved(rate, inverse, shift) * drive_units
    origin = np.where(abs(shift) > OFFSET * abs(forward).max(axis=1), shift, 0.0)
    about_origin = table
    if origin.any():
        about_origin = field.moved(rate, inverse, shift - origin) * drive_units

    layout = layout.rescaled(forward.diagonal())
    hints = {}
    if system.Q is not None:
        Q = inverse.T @ system.Q @ inverse
        hints["Q"] = (Q + Q.T) / 2
    if system.center is not None:
        hints["center"] = offset + forward @ system.center
    moved = system_from(table, layout, None, **hints)
    moved._field = VectorField(layout.library, about_origin, origin)
    return cast(AnySystem, moved)


def _with_inverse(matrix: Array | float, n: int) -> tuple[Array, Array]:
    """Return a number, a diagonal or a matrix as a matrix, and its inverse."""
    given = np.asarray(matrix, dtype=np.float64)
    if given.ndim == 2:
        return given, np.linalg.inv(given)
    diagonal = np.broadcast_to(given, n)
    return np.diag(diagonal), np.diag(1 / diagonal)
