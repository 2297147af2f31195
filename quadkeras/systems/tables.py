"""Formulas with constants as a system: a layout of terms, and a table of their coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quadkeras.systems.driven import System, system_from
from quadkeras.systems.expressions import tree
from quadkeras.systems.expressions.expansion import expanded, factors_of, monomial_of
from quadkeras.systems.expressions.primitives import derivatives
from quadkeras.systems.expressions.program import evaluated
from quadkeras.systems.expressions.tree import ONE, VARIED, Expression
from quadkeras.systems.layout import HIGHEST_DEGREE, Layout
from quadkeras.systems.library import Term
from quadkeras.utils.typing import Array


class Table(NamedTuple):
    """The system of some formulas, and how it changes with their constants.

    A constant inside a function has a column for the function's derivative by it, whose coefficient
    is 0. So any small change of the constants is a change of the coefficients alone.

    Attributes:
        layout: its terms.
        coefficients: `(n, terms)`.
        keep: a mask of those that depend on a constant.
        slopes: `(kept, constants)`, their derivatives.
    """

    layout: Layout
    coefficients: Array
    keep: Array
    slopes: Array

    @property
    def system(self) -> System:
        """The system itself."""
        return system_from(self.coefficients, self.layout)


class _Summand(NamedTuple):
    """`coefficient × the parameters at some places × factor`, in the rate of a `state`."""

    state: int
    coefficient: Expression
    parameters: Term
    factor: Expression


def table_of(rates: Sequence[Expression], values: Mapping[str, float], quadratic: Layout) -> Table:
    """Multiply out the `rates`, with these `values` of their constants.

    Args:
        rates: one for each state.
        values: in the order that the columns of the `slopes` are to have.
        quadratic: gives the states, and the ranges of the drives.
    """
    numbers = {tree.constant(name): tree.number(value) for name, value in values.items()}
    place_of = {name: place for place, name in enumerate(values)}
    own: list[_Summand] = []
    by_constant: list[tuple[int, _Summand]] = []
    for summand in _summands(rates, quadratic):
        at_values = summand._replace(factor=_with_numbers(summand.factor, numbers))
        own.append(at_values)
        for name in sorted(summand.coefficient.constants):
            (slope,) = derivatives([summand.coefficient], tree.constant(name))
            by_constant.append((place_of[name], at_values._replace(coefficient=slope)))
        for name in sorted(summand.factor.constants):
            varied = _with_numbers(summand.factor, {**numbers, tree.constant(name): VARIED})
            derivative = Expression("derivative", (varied, tree.number(values[name])))
            by_constant.append((place_of[name], summand._replace(factor=derivative)))

    summands = [*own, *(summand for _, summand in by_constant)]
    layout = layout_with([summand.factor for summand in summands], quadratic)
    places = np.array([_flat_place(summand, layout) for summand in summands], int)
    sizes = evaluated([summand.coefficient for summand in summands], np.zeros(1), values)

    coefficients = np.zeros(layout.n * layout.size)
    np.add.at(coefficients, places[: len(own)], sizes[: len(own)])
    kept, rows = np.unique(places[len(own) :], return_inverse=True)
    slopes = np.zeros((len(kept), len(values)))
    np.add.at(slopes, (rows, np.array([k for k, _ in by_constant], int)), sizes[len(own) :])
    keep = np.isin(np.arange(coefficients.size), kept)
    return Table(layout, coefficients.reshape(layout.n, -1), keep.reshape(layout.n, -1), slopes)


def layout_with(factors: Sequence[Expression], quadratic: Layout) -> Layout:
    """Return the `quadratic` layout, with those of the `factors` that it lacks."""
    monomials = {factor: _polynomial(factor, quadratic) for factor in factors}
    products = {term for term in monomials.values() if term is not None}
    has_bilinear = any(len(term) == 2 and term[0] < quadratic.n <= term[1] for term in products)
    layout = replace(quadratic, bilinear=quadratic.bilinear or has_bilinear)
    extra = sorted(products - set(layout.library.terms), key=lambda term: (len(term), term))
    functions = tuple(factor for factor, term in monomials.items() if term is None)
    return replace(layout, extra_terms=tuple(extra), functions=functions)


def _summands(rates: Sequence[Expression], layout: Layout) -> list[_Summand]:
    """Split each term into its distinct parameters, which pick its block, and the rest."""
    first_parameter = layout.n + len(layout.inputs)
    summands = []
    for state, rate in enumerate(rates):
        for term, coefficient in expanded(rate).items():
            factors = [] if term is ONE else factors_of(term)
            variables = {factor.value for factor in factors if factor.operation == "variable"}
            parameters = tuple(sorted(place for place in variables if place >= first_parameter))
            for place in parameters:
                factors.remove(tree.variable(place))
            summands.append(_Summand(state, coefficient, parameters, tree.product(factors)))
    return summands


def _with_numbers(factor: Expression, numbers: Mapping[Expression, Expression]) -> Expression:
    return tree.substituted([factor], numbers)[0] if factor.constants else factor


def _polynomial(factor: Expression, layout: Layout) -> Term | None:
    """Return a factor's places, if it is a product of few enough states and inputs."""
    term = monomial_of(factor)
    if term is None or len(term) > HIGHEST_DEGREE:
        return None
    return term if all(place < layout.n + len(layout.inputs) for place in term) else None


def _flat_place(summand: _Summand, layout: Layout) -> int:
    library = layout.library
    term = _polynomial(summand.factor, layout)
    if term is None:
        term = (layout.n + library.drives + layout.functions.index(summand.factor),)
    column = library.columns[tuple(sorted((*term, *summand.parameters)))]
    return summand.state * layout.size + column
