"""A system whose further terms are bounded, seen as a quadratic one with further inputs.

Whatever the states do, `sin(x)` is some signal of size at most 1. So a proof for every input signal
within that bound is a proof for the whole system.
"""

from typing import NamedTuple

import numpy as np

from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.systems.expressions.intervals import ANYTHING, enclosures
from quadkeras.systems.layout import Layout
from quadkeras.utils.typing import Array


class QuadraticView(NamedTuple):
    """The quadratic system that stands for another.

    Attributes:
        system: its inputs are the other's own, and then the functions.
        functions: which of the other's `layout.functions` those are.
        sizes: a bound on the size of each of them.
        columns: for each term of the other, its column in `system`, or −1 if it has none.
    """

    system: System
    functions: list[int]
    sizes: Array
    columns: Array


def quadratic_view(system: System) -> QuadraticView | None:
    """Return the view of `system`, or None if it uses a term neither quadratic nor bounded."""
    layout = layout_of(system)
    if layout.is_quadratic:
        return QuadraticView(system, [], np.zeros(0), np.arange(layout.size))
    library = layout.library
    used = system.coefficients.any(axis=0)
    first_parameter = layout.n + len(layout.inputs)
    first_function = layout.n + library.drives

    in_use = {place for column in np.flatnonzero(used) for place in library.terms[column]}
    functions = sorted(place - first_function for place in in_use if place >= first_function)
    ranges = enclosures([layout.functions[k] for k in functions], [ANYTHING] * first_function)
    sizes = abs(np.reshape(ranges, (-1, 2))).max(axis=1)
    if not np.isfinite(sizes).all():
        return None

    inputs = layout.inputs + tuple((-size, size) for size in sizes.tolist())
    quadratic = Layout(layout.n, inputs, layout.parameters, layout.bilinear)
    new_places = {place: place for place in range(first_parameter)}
    for place in range(first_parameter, first_function):
        new_places[place] = place + len(functions)
    for rank, function in enumerate(functions):
        new_places[first_function + function] = first_parameter + rank

    moved_terms = [sorted(new_places.get(place, -1) for place in term) for term in library.terms]
    columns = np.array([quadratic.library.columns.get(tuple(term), -1) for term in moved_terms])
    if (columns[used] < 0).any():
        return None
    table = np.zeros((layout.n, quadratic.size))
    table[:, columns[used]] = system.coefficients[:, used]
    view = system_from(table, quadratic, names=system.names, Q=system.Q, center=system.center)
    return QuadraticView(view, functions, sizes, columns)
