"""Arrays with about 23 bits more than float64, and a bound on their own error.

A proof's terms cancel: by 1e12 when `Q` has condition 1e8. The worst-case error of a plain product
would swamp what is left, so the leading bits are multiplied exactly and only the rest is rounded.
The splitting is that of Ozaki, Ogita, Oishi and Rump, Numerical Algorithms 59, 2012.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import norm

from quadkeras.utils.typing import Array

EPS = float(np.finfo(np.float64).eps)
# The least normal number. Below it, an operation's error is absolute, and far less than this.
TINY = float(np.finfo(np.float64).tiny)


def size(array: Array) -> float:
    """The Frobenius norm, safe from overflow and underflow in the squares."""
    return float(norm(array.ravel(), check_finite=False))


@dataclass(frozen=True)
class Enclosure:
    """An exact array that lies within `radius` of `high + low`, entry by entry."""

    high: Array
    low: Array
    radius: Array

    @classmethod
    def exact(cls, array: Array) -> "Enclosure":
        zero = np.zeros_like(array)
        return cls(array, zero, zero)

    @property
    def error(self) -> float:
        """A bound on the Frobenius distance from `high` to the exact array."""
        return size(self.low) + size(self.radius)

    def arranged(self, move: Callable[[Array], Array]) -> "Enclosure":
        """The result of `move`, which only reorders or reshapes entries."""
        return Enclosure(move(self.high), move(self.low), move(self.radius))

    @property
    def T(self) -> "Enclosure":
        return self.arranged(np.transpose)

    def reshape(self, *shape: int) -> "Enclosure":
        return self.arranged(lambda array: array.reshape(shape))

    def transpose(self, *axes: int) -> "Enclosure":
        return self.arranged(lambda array: array.transpose(axes))

    def __getitem__(self, index: Any) -> "Enclosure":
        return self.arranged(lambda array: array[index])

    def __neg__(self) -> "Enclosure":
        return Enclosure(-self.high, -self.low, self.radius)

    def halved(self) -> "Enclosure":
        """Half of it, which is exact unless it underflows."""
        underflow = TINY if self._least_exponent() < -1000 else 0.0
        return Enclosure(self.high / 2, self.low / 2, self.radius / 2 + underflow)

    def _least_exponent(self) -> int:
        """The binary exponent of the smallest number that it holds, if that is negative."""
        parts = (self.high, self.low, self.radius)
        return min(int(np.frexp(part)[1].min(initial=0)) for part in parts)

    def __add__(self, other: "Enclosure") -> "Enclosure":
        high, lost = _two_sum(self.high, other.high)
        rounding = 2 * EPS * (np.abs(lost) + np.abs(self.low) + np.abs(other.low))
        radius = (self.radius + other.radius + rounding) * (1 + 2 * EPS)
        return Enclosure(*_two_sum(high, lost + self.low + other.low), radius)

    def __matmul__(self, other: "Enclosure") -> "Enclosure":
        inner = len(other.high)
        # Moving a power of two between the factors is exact, and evens out the states' units.
        peak = np.abs(other.high).max(axis=1)
        balance = np.ldexp(1.0, np.frexp(peak)[1])
        bits = (52 - inner.bit_length()) // 2
        left = _leading(self.high * (balance * (peak > 0)), bits, axis=1) / balance
        right = _leading(other.high / balance[:, None], bits, axis=0) * balance[:, None]
        left_rest, right_rest = self.high - left + self.low, other.high - right + other.low
        rest = left @ right_rest + left_rest @ other.high

        rounding = (inner + 4) * EPS
        radius = np.abs(left) @ (rounding * np.abs(right_rest) + other.radius)
        radius += (rounding * np.abs(left_rest) + self.radius) @ np.abs(other.high)
        radius += (np.abs(left_rest) + self.radius) @ (np.abs(other.low) + other.radius)
        if self._may_underflow_with(other):
            radius += inner * TINY * (1 + np.abs(self.high).max() + peak.max())
        return Enclosure(*_two_sum(left @ right, rest), radius * (1 + rounding))

    def _may_underflow_with(self, other: "Enclosure") -> bool:
        """Whether a product of their smallest parts, or its rounding error, may underflow."""
        if self._least_exponent() + other._least_exponent() > -800:
            return False
        return all(each.high.any() or each.error > 0 for each in (self, other))


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum and exactly what the rounding lost (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _leading(array: Array, bits: int, axis: int) -> Array:
    """Entries cut to `bits` bits below the largest along `axis`, so that products sum exactly."""
    exponent = np.frexp(np.abs(array).max(axis=axis, keepdims=True))[1]
    unit = np.ldexp(1.0, np.maximum(exponent - bits, -1000))
    return np.rint(array / unit) * unit
