"""Changes of coordinates and of the unit of time."""

from typing import Any

import numpy as np

from quadkeras.systems.field import OFFSET, VectorField
from quadkeras.systems.system import QuadraticSystem
from quadkeras.utils.typing import Array


def transform(
    system: QuadraticSystem,
    matrix: Array | float = 1.0,
    offset: Array | float = 0.0,
    time_scale: float = 1.0,
) -> QuadraticSystem:
    """The system that `offset + matrix @ x` obeys when each time `t` is called `time_scale * t`.

    `matrix` may be a number or a diagonal, which keep zero terms exactly zero when `offset` is 0.
    The hints move along, so that `V` keeps its values. Names are dropped. Where `offset` is far
    larger than `matrix`, the result's `rhs` and `simulate` keep the digits that its operators lose.
    """
    table, field, hints = transformed(system, matrix, offset, time_scale)
    moved = QuadraticSystem.from_coefficients(table, **hints)
    moved._field = field
    return moved


def transformed(
    system: Any, matrix: Array | float, offset: Array | float, time_scale: float
) -> tuple[Array, VectorField, dict[str, Any]]:
    """The coefficients, the field and the hints of either kind of system after `transform`."""
    n, field = system.n, system._field
    forward: Array = np.asarray(matrix, dtype=np.float64)
    inverse: Array
    if forward.ndim < 2:
        diagonal = np.broadcast_to(forward, n)
        forward, inverse = np.diag(diagonal), np.diag(1 / diagonal)
    else:
        inverse = np.linalg.inv(forward)
    shift, rate = offset + forward @ field.origin, forward / time_scale
    origin = np.where(abs(shift) > OFFSET * abs(forward).max(axis=1), shift, 0.0)
    table = field.moved(rate, inverse, shift)
    local = field.moved(rate, inverse, shift - origin) if origin.any() else table
    Q = None if system.Q is None else inverse.T @ system.Q @ inverse
    hints = {
        "Q": None if Q is None else (Q + Q.T) / 2,
        "center": None if system.center is None else offset + forward @ system.center,
    }
    return table, VectorField(local, field.layout, origin), hints
