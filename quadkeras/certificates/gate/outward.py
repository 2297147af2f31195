"""Bounds on norms and eigenvalues, as rational numbers that err on the safe side."""

import math
import sys
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from quadkeras.certificates.enclosure import EPS, Enclosure, size
from quadkeras.utils.typing import Array

# No norm but 0 counts as less, so that a few roundings of it also cover any underflow.
_SMALLEST_NORM = 1e-290


class Unproven(Exception):
    """A claim has failed the gate. The text is a clause that says why."""


def rational(value: float) -> Fraction:
    """Return the exact value of a float, which must not have overflowed."""
    if not math.isfinite(value):
        raise Unproven("its numbers overflow")
    return Fraction(value)


def round_up(value: Fraction) -> float:
    """Return the least float that is at least `value`, which is not negative."""
    if value > sys.float_info.max:
        return math.inf
    nearest = float(value)
    return nearest if nearest >= value else math.nextafter(nearest, math.inf)


def round_down(value: Fraction) -> float:
    """Return the greatest float that is at most `value`, which is not negative."""
    nearest = float(min(value, Fraction(sys.float_info.max)))
    return nearest if nearest <= value else math.nextafter(nearest, 0)


def root_above(value: Fraction) -> Fraction:
    """Return an upper bound on the square root, good to 64 bits."""
    if value == 0:
        return value
    half_exponent = (value.numerator.bit_length() - value.denominator.bit_length()) // 2
    unit = Fraction(2) ** (half_exponent - 64)
    return (math.isqrt(math.floor(value / unit**2)) + 1) * unit


def roundings(count: int) -> Fraction:
    """Return a bound on the relative error that `count` operations in float64 can make."""
    return count * Fraction(EPS)


def norm_above(array: Array | Enclosure) -> Fraction:
    """Return an upper bound on the Frobenius norm."""
    if isinstance(array, Enclosure):
        return norm_above(array.high) + error_above(array)
    if not array.any():
        return Fraction(0)
    return rational(max(size(array), _SMALLEST_NORM)) * (1 + roundings(array.size + 2))


def error_above(array: Enclosure) -> Fraction:
    """Return an upper bound on the Frobenius distance from `array.high` to the exact array."""
    return norm_above(array.low) + norm_above(array.radius)


def distance_above(matrix: Enclosure, target: Array) -> Fraction:
    """Return an upper bound on the Frobenius distance between the two."""
    return norm_above(matrix + Enclosure.exact(-target))


def stretch_of(gram: Enclosure) -> Fraction:
    """Return a `κ` with `|z| / κ ≤ √(zᵀ gram z) ≤ κ |z|`, for a `gram` near the identity."""
    distance = distance_above(gram, np.eye(len(gram.high)))
    if distance >= Fraction(1, 2):
        raise Unproven("Q is not positive definite beyond its rounding")
    return 1 + distance / 2 + distance**2


@dataclass(frozen=True)
class Spectrum:
    """For a symmetric `M`, `axesᵀ M axes` lies within `doubt` of `diag(values)`.

    Attributes:
        values: in rising order.
        axes: orthogonal but for rounding, which changes no length by more than `stretch`.
    """

    values: Array
    axes: Array
    doubt: Fraction
    stretch: Fraction

    @classmethod
    def of(cls, matrix: Enclosure) -> "Spectrum":
        values, axes = np.linalg.eigh(matrix.high)
        U = Enclosure.exact(axes)
        stretch = stretch_of(U.T @ U)
        residual = distance_above(U.T @ Enclosure.exact(matrix.high) @ U, np.diag(values))
        return cls(values, axes, residual + error_above(matrix) * stretch**2, stretch)

    @property
    def greatest(self) -> Fraction:
        """An upper bound on the greatest eigenvalue, or 0 if that is more."""
        return max(rational(self.values[-1]) + self.doubt, Fraction(0)) * self.stretch**2


def form_above(tensor: Array) -> Fraction:
    """Return an upper bound on `tensor(a, b, c)` for unit vectors, from two of its unfoldings."""
    scale = size(tensor)
    if scale == 0:
        return Fraction(0)
    n = len(tensor)
    unit = tensor / scale
    unfoldings = [np.moveaxis(unit, axis, 0).reshape(n, -1) for axis in (0, 1)]
    grams = [unfolding @ unfolding.T for unfolding in unfoldings]
    gram = min(grams, key=lambda each: np.linalg.eigvalsh(each)[-1])
    # Each entry sums n² products, of entries that the division has rounded.
    rounding = roundings(n * n + 2) * norm_above(unit) ** 2
    return rational(scale) * root_above(Spectrum.of(Enclosure.exact(gram)).greatest + rounding)
