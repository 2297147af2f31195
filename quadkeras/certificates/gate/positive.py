"""The gate for positive certificates, in exact arithmetic.

With `W = weightsᵀ x` and `x ≥ 0`, terms of `W'` that are not positive can be dropped. What is left
must be `c + Σ (a_i y_i − q_i y_i²)`, in the shares `y_i = weights_i x_i` of `W`.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np

from quadkeras.certificates.claim import Claim
from quadkeras.certificates.gate.outward import Unproven, root_above, round_up
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.positive import CANCELLED, inflows
from quadkeras.systems.terms import pairs, term_count
from quadkeras.utils.typing import Array

# With more bilinear inputs than this, the worst of each term takes the place of their corners.
_FEW_INPUTS = 6


def verified_positive(claim: Claim) -> Claim:
    """Check the signs, and then raise or drop a level that does not hold."""
    assert claim.system is not None
    tables = list(_corner_tables(claim.system))
    must_not_be_negative = inflows(layout_of(claim.system))
    if any((table[must_not_be_negative] < 0).any() for table, _ in tables):
        raise Unproven("a term can take a state below 0")

    signs_alone = replace(claim, level=None, weights=None, _drift=None)
    weights = claim.weights
    if weights is None or claim.level is None or not ((weights > 0) & (weights < np.inf)).all():
        return signs_alone
    level = claim.level
    drift = np.zeros(3, object)
    for table, unit in tables:
        for rates, sizes in _rates_of_the_sum(table, unit, claim):
            # What is left of terms that cancel to rounding is stated as a drift.
            is_residue = (rates > 0) & (rates <= Fraction(CANCELLED) * sizes)
            residues = _by_degree(np.where(is_residue, rates, 0), len(weights))
            drift = np.maximum(drift, [each.max() for each in residues])
            level = max(_level(np.where(is_residue, 0, rates), len(weights)), level)
    if not level < math.inf:
        return signs_alone
    return replace(claim, level=level, _drift=tuple(round_up(each) for each in drift))


def _integers(array: Array) -> tuple[Array, Fraction]:
    """Return Python integers, and the power of two that they are to be multiplied by."""
    mantissas, exponents = np.frexp(array)
    least = int(exponents.min())
    digits = np.ldexp(mantissas, 53).astype(np.int64).astype(object)
    return digits << (exponents - least).astype(object), Fraction(2) ** (least - 53)


def _corner_tables(system: System) -> Iterator[tuple[Array, Fraction]]:
    """Yield the coefficients `(n, width)` at each corner of the parameters' box, as `_integers`."""
    layout = layout_of(system)
    coefficients, coefficient_unit = _integers(system.coefficients)
    blocks = coefficients.reshape(layout.n, layout.blocks, -1).swapaxes(1, 2)
    for parameters in layout.corners:
        table = blocks
        unit = coefficient_unit
        for value in parameters:  # The lowest bit of a block's number is the first parameter's.
            factors, factor_unit = _integers(np.array([1.0, value]))
            table = table.reshape(-1, 2) @ factors
            unit *= factor_unit
        yield table.reshape(layout.n, -1), unit


def _rates_of_the_sum(table: Array, unit: Fraction, claim: Claim) -> Iterator[tuple[Array, Array]]:
    """Yield the coefficients of `W'` in the monomials of `y`, and the sizes of their summands.

    One pair comes for each corner of the inputs' box that can be the worst.
    """
    assert claim.weights is not None
    n = len(table)
    count = term_count(n)
    weights, weight_unit = _integers(claim.weights)
    both = np.array([weights @ table, weights @ abs(table)]) * (unit * weight_unit)
    bound = np.array([Fraction(each) for each in claim.input_bound or ()], object)
    k = len(bound)

    own = both[:, :count]
    own[:, 0] += both[:, count : count + k] @ bound  # The signs show that no input drains W.
    factors = np.array([Fraction(1), *(weights * weight_unit)])
    i, j = pairs(n + 1)
    monomials = factors[i] * factors[j]

    bilinear = both[:, count + k :]
    if not bilinear.size:
        yield tuple(own / monomials)
        return
    bilinear = bilinear.reshape(2, k, n)
    corners = list(product(*((0, size) for size in bound))) if k <= _FEW_INPUTS else [bound]
    if k > _FEW_INPUTS:
        bilinear = np.maximum(bilinear, 0)
    for inputs in corners:
        case = own.copy()
        case[:, 1 : n + 1] += np.array(inputs, object) @ bilinear
        yield tuple(case / monomials)


def _by_degree(rates: Array, n: int) -> list[Array]:
    return np.split(rates, [1, n + 1])


def _level(rates: Array, n: int) -> float:
    """Return a level from which on `W' ≤ 0`, or infinity.

    For any `λ > 0`, maximising over each `y_i` gives `W' + λ W ≤ M(λ)`, and so the level `M / λ`.
    """
    if (rates <= 0).all():
        return 0.0
    (constant,), a, products = _by_degree(rates, n)
    q = -products[np.equal(*pairs(n))]
    # A state with no square must decay at least at the rate λ.
    ceiling = min(-a[q == 0], default=math.inf)
    if (products > 0).any() or ceiling <= 0:
        return math.inf
    squared = sorted(zip(a[q > 0], q[q > 0], strict=True), reverse=True)

    # M / λ is convex. As λ grows, the states begin to count in turn, until the slope reaches 0.
    best = ceiling
    numerator = 4 * constant
    denominator = Fraction(0)
    for a_i, q_i in squared:
        if -a_i >= best:
            break
        numerator += a_i**2 / q_i
        denominator += 1 / q_i
        best = min(root_above(numerator / denominator), ceiling)
    if best == 0:
        return math.inf
    peak = constant + sum(max(a_i + best, 0) ** 2 / (4 * q_i) for a_i, q_i in squared)
    return round_up(peak / best)
