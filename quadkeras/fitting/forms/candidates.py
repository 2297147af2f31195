"""The terms that a search may choose from: a degree, the user's list, or ever wider libraries."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np

from quadkeras.fitting.forms.form import Unknown
from quadkeras.systems.expressions import tree
from quadkeras.systems.expressions.expansion import expanded
from quadkeras.systems.expressions.tree import ONE, VARIED, Expression, add, call, multiply
from quadkeras.systems.layout import HIGHEST_DEGREE, Layout
from quadkeras.utils.typing import Array

# The most coefficients that one library may have, in all equations together.
MOST_CANDIDATES = 3000
# `"auto"` leaves out a library that has more than this, beside the quadratic terms.
_MOST_AUTOMATIC = 1200
# A constant inside a term is tried at this many values, and then fitted. They span these multiples
# of the variable's size, or of its inverse.
_GRID = 10
_SCALES = (0.03, 3.0)
_RATES = (0.4, 12.0)
_EXPONENTS = (0.25, 0.75, 1.25, 1.5, 1.75, 2.5)
# Its fit may go this many times beyond those.
_BEYOND = 5.0
# A variable is an amount if it stays above minus this share of its largest value, for its noise.
_NEARLY_POSITIVE = 0.02


class Candidate(NamedTuple):
    """A term: a `template` with `VARIED` for any `inner` constant."""

    template: Expression
    inner: Unknown | None = None


class Library(NamedTuple):
    """Some candidates, and what progress calls them."""

    name: str
    candidates: list[Candidate]


def canonical(term: Expression) -> Expression:
    """Return a product with its factors in the usual order, and a sum as it is."""
    summands = expanded(term)
    if len(summands) == 1 and ONE in summands.values():
        return next(iter(summands))
    return term


def monomial_count(layout: Layout, degree: int) -> int:
    """Return how many terms `polynomials` gives."""
    if degree == 2:
        return layout.size
    return layout.blocks * math.comb(layout.n + len(layout.inputs) - layout.timed + degree, degree)


def polynomials(layout: Layout, degree: int) -> list[Expression]:
    """Return the terms up to a `degree`. Inputs multiply each other only from degree 3 on."""
    if degree == 2:
        time = layout.n + len(layout.inputs) - 1
        return [t for t in layout.library.formulas if not (layout.timed and time in t.places)]
    products = [term for each in range(degree + 1) for term in _monomials(layout, each)]
    return with_parameters(layout, products)


def with_parameters(layout: Layout, terms: Sequence[Expression]) -> list[Expression]:
    """Return `terms` times each product of distinct parameters, as a layout has them."""
    first = layout.n + len(layout.inputs)
    found = list(terms)
    for place in range(first, first + len(layout.parameters)):
        found += [multiply(term, tree.variable(place)) for term in found]
    return list(map(canonical, found))


def widening(layout: Layout, points: Array) -> list[Library]:
    """Return the libraries of `"auto"`, in the order in which they are tried.

    Args:
        layout: the quadratic terms.
        points: `(samples, variables)`, which show where each function is of use.
    """
    quadratic = polynomials(layout, 2)
    variables = [(x, points[:, x.value]) for x in _monomials(layout, 1)]
    variables = [(x, values) for x, values in variables if np.ptp(values) > 0]
    factors = [x for x, _ in variables]
    cancelling = {multiply(x, call("inverse", x)) for x in factors}

    def library(name: str, *choices: Sequence[Candidate]) -> Iterator[Library]:
        """Yield the first of the `choices` that is not too large."""
        for choice in choices:
            if layout.n * layout.blocks * len(choice) <= _MOST_AUTOMATIC:
                candidates = [
                    Candidate(term, inner)
                    for template, inner in choice
                    for term in with_parameters(layout, [template])
                    if term not in quadratic
                ]
                yield Library(name, candidates)
                return

    def with_and_without_factors(name: str, alone: list[Candidate]) -> Iterator[Library]:
        products = [
            each._replace(template=multiply(x, each.template)) for each in alone for x in factors
        ]
        products = [each for each in products if each.template not in cancelling]
        return library(name, alone + products, alone)

    libraries = [Library("quadratic terms", list(map(Candidate, quadratic)))]
    for degree in range(2 if layout.inputs else 3, HIGHEST_DEGREE + 1):
        if layout.n * monomial_count(layout, degree) <= _MOST_AUTOMATIC:
            products = [term for each in range(degree + 1) for term in _monomials(layout, each)]
            libraries += library(f"degree {degree}", list(map(Candidate, products)))

    waves = [call(name, x) for x in factors for name in ("sin", "cos")]
    pairs = [multiply(a, b) for a, b in combinations_with_replacement(waves, 2)]
    pairs += [multiply(x, wave) for x in factors for wave in waves]
    libraries += library("sines and cosines", *_plain(waves + pairs, waves))

    signed = [x for x, values in variables if not _is_amount(values) and not _is_amount(-values)]
    jumps = [call(name, x) for x in signed for name in ("abs", "sign")]
    bends = [multiply(w, call("abs", x)) for x in signed for w in factors]
    bends += [multiply(w, call("sign", x)) for x, w in _ordered_pairs(factors) if x in signed]
    libraries += library("abs and sign", *_plain(jumps + bends, jumps))

    amounts = [(x, values) for x, values in variables if _is_amount(values)]
    fixed = [term for x, values in amounts for term in _of_an_amount(x, values)]
    libraries += with_and_without_factors("roots and logarithms", list(map(Candidate, fixed)))
    with_waves = [multiply(term, wave) for term in fixed for wave in waves]
    libraries += library("those times sines and cosines", *_plain(waves + fixed + with_waves))
    saturating = [each for x, values in variables for each in _saturating(x, values)]
    libraries += with_and_without_factors("saturating terms", saturating)
    growing = [each for x, values in variables for each in _growing(x, values)]
    libraries += with_and_without_factors("exponentials and powers", growing)
    return [each for each in libraries if each.candidates]


def _monomials(layout: Layout, degree: int) -> list[Expression]:
    """Return the products of exactly so many states and inputs. The time is none of those."""
    variables = map(tree.variable, range(layout.n + len(layout.inputs) - layout.timed))
    return list(map(tree.product, combinations_with_replacement(variables, degree)))


def _plain(*choices: list[Expression]) -> list[list[Candidate]]:
    return [list(map(Candidate, terms)) for terms in choices]


def _ordered_pairs(factors: list[Expression]) -> list[tuple[Expression, Expression]]:
    return [pair for a, b in combinations(factors, 2) for pair in ((a, b), (b, a))]


def _is_amount(values: Array) -> bool:
    return bool(values.min() >= -_NEARLY_POSITIVE * values.max())


def _of_an_amount(x: Expression, values: Array) -> list[Expression]:
    root = tree.power(x, tree.number(0.5))
    return [root, call("log", x), call("inverse", x)] if values.min() > 0 else [root]


def _saturating(x: Expression, values: Array) -> list[Candidate]:
    """Return `tanh(k x)` and `x² / (k + x²)`, and for an amount `x / (k + x)`."""
    size = abs(values).max()
    scales = size * np.geomspace(*_SCALES, _GRID)
    square = multiply(x, x)
    found = _on_grid(call("tanh", multiply(VARIED, x)), np.geomspace(*_RATES, _GRID) * 2 / size)
    found += _on_grid(multiply(square, call("inverse", add(VARIED, square))), scales**2)
    if _is_amount(values):
        found += _on_grid(multiply(x, call("inverse", add(VARIED, x))), scales)
    return found


def _growing(x: Expression, values: Array) -> list[Candidate]:
    """Return `exp(k x)` for either sign of `k`, and for an amount `log(k + x)` and `x^k`."""
    size = abs(values).max()
    rates = np.geomspace(*_RATES, _GRID) / max(np.ptp(values), size / 5)
    exponential = call("exp", multiply(VARIED, x))
    found = _on_grid(exponential, rates) + _on_grid(exponential, -rates)
    if _is_amount(values):
        found += _on_grid(call("log", add(VARIED, x)), size * np.geomspace(*_SCALES, _GRID // 2))
        found += _on_grid(tree.power(x, VARIED), np.array(_EXPONENTS))
    return found


def _on_grid(template: Expression, grid: Array) -> list[Candidate]:
    low, high = sorted([grid[0] / _BEYOND, grid[-1] * _BEYOND])
    return [Candidate(template, Unknown("", value, low, high)) for value in grid.tolist()]
