"""Changes of coordinates and of the unit of time."""

from typing import Any, TypeVar

import numpy as np

from quadkeras.systems.field import OFFSET, VectorField
from quadkeras.systems.layout import Layout
from quadkeras.systems.system import QuadraticSystem
from quadkeras.utils.typing import Array

AnySystem = TypeVar("AnySystem", bound=Any)  # plain or driven


def transform(
    system: AnySystem,
    matrix: Array | float = 1.0,
    offset: Array | float = 0.0,
    time_scale: float = 1.0,
    layout: Layout | None = None,
) -> AnySystem:
    """The system that `offset + matrix @ x` obeys when each time `t` is called `time_scale * t`.

    `matrix` may be a number or a diagonal, which keep zero terms exactly zero when `offset` is 0.
    The hints move along, so that `V` keeps its values. Names are dropped. Where `offset` is far
    larger than `matrix`, the result's `rhs` and `simulate` keep the digits that its operators lose.
    `layout` gives any drives other units: it has the same `normalised()` as the system's.
    """
    field = system._field
    forward: Array = np.asarray(matrix, dtype=np.float64)
    inverse: Array
    if forward.ndim < 2:
        diagonal = np.broadcast_to(forward, system.n)
        forward, inverse = np.diag(diagonal), np.diag(1 / diagonal)
    else:
        inverse = np.linalg.inv(forward)
    layout = layout if layout and not field.layout.is_plain else field.layout
    units = 1.0 if layout.is_plain else field.layout.term_scales / layout.term_scales
    shift, rate = offset + forward @ field.origin, forward / time_scale
    origin = np.where(abs(shift) > OFFSET * abs(forward).max(axis=1), shift, 0.0)
    table = field.moved(rate, inverse, shift) * units
    local = field.moved(rate, inverse, shift - origin) * units if origin.any() else table
    Q = None if system.Q is None else inverse.T @ system.Q @ inverse
    hints = {
        "Q": None if Q is None else (Q + Q.T) / 2,
        "center": None if system.center is None else offset + forward @ system.center,
    }
    moved: Any
    if layout.is_plain:
        moved = QuadraticSystem.from_coefficients(table, **hints)
    else:
        moved = type(system)(table, layout, **hints)
    moved._field = VectorField(local, layout, origin)
    return moved
