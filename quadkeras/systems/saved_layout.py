"""The terms beyond the quadratic ones, as a file or a layer's config gives them."""

from dataclasses import replace
from typing import Any

import numpy as np

from quadkeras.systems.expressions import storage
from quadkeras.systems.expressions.tree import Expression
from quadkeras.systems.layout import Layout


def with_general_terms(
    quadratic: Layout,
    extra_terms: Any = (),
    functions: Any = (),
    units: Any = (),
    timed: Any = False,
) -> Layout:
    """Add the `GENERAL_FIELDS` to a `quadratic` layout, and refuse any that do not suit it."""
    variables = quadratic.n + len(quadratic.inputs) + len(quadratic.parameters)
    is_built = isinstance(functions, tuple) and all(isinstance(f, Expression) for f in functions)
    if not is_built:
        functions = storage.from_json(functions, variables)
    sizes = np.array(units, np.float64)
    if sizes.shape not in ((0,), (variables,)) or not (np.isfinite(sizes).all() and sizes.all()):
        raise ValueError(f"A layout's units must be {variables} finite numbers, and none 0.")
    if timed and not quadratic.inputs:
        raise ValueError("A layout that depends on the time must have it as its last input.")
    return replace(
        quadratic,
        extra_terms=extra_terms,
        functions=functions,
        units=tuple(sizes.tolist()),
        timed=bool(timed),
    )
