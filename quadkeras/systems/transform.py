"""Changes of coordinates and of the unit of time."""

import numpy as np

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
    The hints move along, so that `V` keeps its values. Names are dropped.
    """
    n = system.n
    forward: Array = np.asarray(matrix, dtype=np.float64)
    inverse: Array
    if forward.ndim < 2:
        diagonal = np.broadcast_to(forward, n)
        forward, inverse = np.diag(diagonal), np.diag(1 / diagonal)
    else:
        inverse = np.linalg.inv(forward)
    shift = np.broadcast_to(offset, n)
    origin = -inverse @ shift
    rate = forward / time_scale
    Q = None if system.Q is None else inverse.T @ system.Q @ inverse
    return QuadraticSystem(
        rate @ system.jacobian(origin) @ inverse,
        inverse.T @ (rate @ system.H).reshape(n, n, n) @ inverse,
        rate @ system.rhs(origin),
        Q=None if Q is None else (Q + Q.T) / 2,
        center=None if system.center is None else shift + forward @ system.center,
    )
