"""Three numbers that bound how fast `r = √V` falls.

Wherever the bracket is not negative,

    r' ≤ −rate (r − push − gain r²).

They come from coordinates `z` in which the damping is at least `q = Σ rates_i z_i²`. There the
constant term of `V' / 2` is at most `push q / |z|`, and the cubic term at most `gain |z| q`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy.optimize import minimize_scalar

from quadkeras.certificates.enclosure import Enclosure
from quadkeras.certificates.gate.outward import (
    Spectrum,
    Unproven,
    error_above,
    form_above,
    norm_above,
    rational,
    root_above,
    round_down,
    roundings,
    stretch_of,
)
from quadkeras.certificates.gate.terms import Terms, Whitening
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class Decay:
    """The numbers in `r' ≤ −rate (r − push − gain r²)`."""

    rate: Fraction
    push: Fraction
    gain: Fraction

    @classmethod
    def worst(cls, found: Sequence["Decay"]) -> "Decay":
        """Return the bound that holds wherever any of `found` does."""
        return cls(
            min(each.rate for each in found),
            max(each.push for each in found),
            max(each.gain for each in found),
        )


def decay_of(terms: Terms, frame: Whitening) -> Decay:
    """Return the bound at one corner of the parameters' box, for all inputs."""
    found = []
    for damping, constants in terms.cases:
        spectrum = Spectrum.of(damping)
        lowered = [rational(value) - spectrum.doubt for value in spectrum.values]
        if not (lowered[0] > 0 and round_down(lowered[0]) > 0):
            raise Unproven("the linear term does not damp V in every direction")
        rates = np.array([round_down(value) for value in lowered])
        axes = Enclosure.exact(spectrum.axes)
        stretch = stretch_of(axes.T @ frame.gram @ axes)
        push = max(_push(constant, spectrum, rates) for constant in constants)
        gain = _gain(terms, spectrum, rates)
        found.append(Decay(rational(rates[0]) / stretch**2, push * stretch, gain * stretch))
    return Decay.worst(found)


def _push(constant: Enclosure, spectrum: Spectrum, rates: Array) -> Fraction:
    """Return a bound on `|z|` where the constant term `gᵀ z` is at least the damping `q`.

    For any multiplier `μ > 1 / rates[0]`, the maximum of `|z|² + μ (gᵀ z − q)` over all `z` bounds
    `|z|²` there (the S-procedure). An optimiser chooses `μ`, and the sum is then taken exactly.
    """
    g = Enclosure.exact(spectrum.axes.T) @ Enclosure.exact(constant.high)
    least = rational(rates[0])
    doubt = (error_above(g) + error_above(constant) * spectrum.stretch) / least
    entries = g.high[:, 0]
    if not entries.any():
        return doubt
    squares = np.square(entries / abs(entries).max())
    ratios = np.minimum(rates / rates[0], 1e200)

    def maximum(log_excess: float) -> float:
        excess = np.exp(log_excess)
        return float((1 + excess) ** 2 * np.sum(squares / (ratios - 1 + excess * ratios)))

    best = minimize_scalar(maximum, bounds=(-35, 0.1), method="bounded", options={"xatol": 1e-8})
    multiplier = (1 + rational(np.exp(best.x))) / least
    total = Fraction(0)
    for entry, rate in zip(entries, rates, strict=True):
        total += (multiplier * rational(entry)) ** 2 / (4 * (multiplier * rational(rate) - 1))
    return root_above(total) + doubt


def _gain(terms: Terms, spectrum: Spectrum, rates: Array) -> Fraction:
    """Return a `gain` for which the cubic term is at most `gain |z| q`.

    Any tensor with the right symmetric part gives one, if its last two indices are weighted by the
    damping. The best of three such tensors is taken.
    """
    slowness = np.maximum(rates[0] / rates, 1e-100)
    weights = np.sqrt(np.outer(slowness, slowness))
    # The slowest factor of a monomial takes most of it, which leaves the well-damped ones to q.
    first = slowness[:, None, None]
    shares = first / (first + slowness[:, None] + slowness)
    cubic, cubic_error = _rotated(terms.cubic, spectrum)
    quadratic, quadratic_error = _rotated(terms.quadratic, spectrum)
    best = min(
        form_above(cubic * shares * weights) + cubic_error,
        (form_above(cubic * weights) + cubic_error) / 3,
        form_above(quadratic * weights) + quadratic_error,
    )
    return best / rational(rates[0])


def _rotated(tensor: Enclosure, spectrum: Spectrum) -> tuple[Array, Fraction]:
    """Return the tensor in the coordinates `z`, and its error even after it is weighted."""
    rotated = tensor.high
    for _ in range(3):
        rotated = np.tensordot(rotated, spectrum.axes, (0, 0))
    n = len(rotated)
    products = 3 * roundings(n) * norm_above(spectrum.axes)
    weighting = roundings(8)
    error = error_above(tensor) + (products + weighting) * norm_above(tensor.high)
    return rotated, error * spectrum.stretch**3
