"""Time stepping for periodic fields, whose stiff linear part is diagonal in Fourier space."""

from collections.abc import Callable

import numpy as np

from quadkeras.utils.typing import Array

# The weights are means over this many points on a circle, which avoids their cancellation near 0.
_CONTOUR_POINTS = 32


class ExponentialSteps:
    """Steps of `v' = linear · v + nonlinear(v)`, by the fourth-order method ETDRK4.

    See Kassam and Trefethen, SIAM J. Sci. Comput. 26 (2005).

    Args:
        linear: the real growth rate of each Fourier coefficient.
        nonlinear: the other rates, for coefficients with any leading axes.
        step: the length of a step.
    """

    def __init__(self, linear: Array, nonlinear: Callable[[Array], Array], step: float) -> None:
        circle = np.exp(2j * np.pi * (np.arange(_CONTOUR_POINTS) + 0.5) / _CONTOUR_POINTS)
        z = step * linear[..., None] + circle

        def weight(values: Array) -> Array:
            return step * values.mean(axis=-1).real

        self._nonlinear = nonlinear
        self._whole = np.exp(step * linear)
        self._half = np.exp(step * linear / 2)
        self._inner = weight((np.exp(z / 2) - 1) / z)
        self._first = weight((np.exp(z) * (4 - 3 * z + z**2) - 4 - z) / z**3)
        self._middle = 2 * weight((np.exp(z) * (z - 2) + 2 + z) / z**3)
        self._last = weight((np.exp(z) * (4 - z) - 4 - 3 * z - z**2) / z**3)

    def after(self, v: Array, steps: int) -> Array:
        """Return the coefficients `v` after so many `steps`."""
        for _ in range(steps):
            at_start = self._nonlinear(v)
            halfway = self._half * v + self._inner * at_start
            at_half = self._nonlinear(halfway)
            at_half_again = self._nonlinear(self._half * v + self._inner * at_half)
            end = self._half * halfway + self._inner * (2 * at_half_again - at_start)
            v = self._whole * v + self._first * at_start + self._last * self._nonlinear(end)
            v += self._middle * (at_half + at_half_again)
        return v

    def sampled(self, v: Array, samples: int, stride: int) -> Array:
        """Return `(runs, samples, ...)`: a batch `v`, and then its value every `stride` steps."""
        found = [v]
        for _ in range(samples - 1):
            found.append(self.after(found[-1], stride))
        return np.stack(found, axis=1)
