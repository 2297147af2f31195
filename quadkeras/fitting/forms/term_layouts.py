"""The argument `terms` as a layout, for whatever fits a table of coefficients."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from quadkeras.fitting.forms.candidates import monomial_count, polynomials
from quadkeras.fitting.forms.plan import AUTO, checked_terms, listed_terms
from quadkeras.fitting.forms.reading import Variables, mentions_time
from quadkeras.systems.expressions import tree
from quadkeras.systems.layout import MOST_GENERAL_TERMS, Layout
from quadkeras.systems.library import Term
from quadkeras.systems.naming import all_names
from quadkeras.systems.tables import table_of
from quadkeras.utils.typing import Array


def higher_terms(quadratic: Layout, degree: int) -> tuple[Term, ...]:
    """Return the products of states and inputs, up to a `degree` above 2, that a layout lacks."""
    if degree <= 2:
        return ()
    count = monomial_count(quadratic, degree)
    if count > MOST_GENERAL_TERMS:
        raise ValueError(
            f"Degree {degree} would give each equation {count:,} terms, and the limit is "
            f"{MOST_GENERAL_TERMS:,}. Choose a lower degree, a list of terms, or fewer states."
        )
    places = range(quadratic.n + len(quadratic.inputs))
    degrees = range(2, degree + 1)
    products = (term for each in degrees for term in combinations_with_replacement(places, each))
    return tuple(term for term in products if term not in quadratic.library.columns)


def layout_of_terms(
    terms: Any, quadratic: Layout, names: Sequence[str] | None, drive_names: Sequence[str] | None
) -> tuple[Layout, Array]:
    """Return a layout that has the `terms`, and a mask `(size,)` of those among its own."""
    terms = checked_terms(terms)
    if isinstance(terms, str):
        raise ValueError(
            f'terms="{AUTO}" chooses by the data, so it needs `Problem` and `solve`. '
            "Give a degree or a list."
        )
    if isinstance(terms, int) and terms >= 2:
        layout = replace(quadratic, extra_terms=higher_terms(quadratic, terms))
        return layout, np.ones(layout.size, bool)

    if isinstance(terms, int):
        formulas = polynomials(quadratic, terms)
    else:
        variables = Variables.of(quadratic, all_names(names, quadratic, drive_names))
        if mentions_time(terms, "the terms", variables.names):
            raise ValueError(
                "A Keras model sees only its inputs, and not the time t. Give that as an input, "
                "with a name in drive_names."
            )
        formulas = listed_terms(terms, variables, quadratic)
    # Each term has a constant of its own, so that none cancels another.
    summands = [tree.multiply(tree.constant(str(k)), term) for k, term in enumerate(formulas)]
    values = {str(k): 1.0 for k in range(len(formulas))}
    table = table_of([tree.total(summands)], values, quadratic)
    return table.layout, table.keep[0]
