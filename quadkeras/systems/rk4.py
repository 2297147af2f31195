"""The classical Runge–Kutta method of order 4. Every back end steps by this tableau."""

from collections.abc import Callable
from typing import Any

# Stage s is taken at x + NODES[s] h k[s − 1], and the step ends at x + h Σ WEIGHTS[s] k[s].
NODES = (0.0, 0.5, 0.5, 1.0)
WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
# Drives are given at a step's start, middle and end. Stage s takes those at this place.
DRIVE_PLACES = (0, 1, 1, 2)


def rk4_step(rates: Callable[[Any, int], Any], x: Any, h: Any) -> Any:
    """Return the state after one step, for NumPy arrays or tensors alike.

    Args:
        rates: the time derivative, from a state and the number of the stage.
        x: the state at the step's start.
        h: the step's length, which broadcasts against `x`.
    """
    slope = rates(x, 0)
    mean_slope = WEIGHTS[0] * slope
    for stage in range(1, len(NODES)):
        slope = rates(x + NODES[stage] * h * slope, stage)
        mean_slope = mean_slope + WEIGHTS[stage] * slope
    return x + h * mean_slope
