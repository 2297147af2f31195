"""The model's options: their checks, and the rule for the working precision."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.layers.drives import checked_layout
from quadkeras.systems.layout import Layout
from quadkeras.systems.system import checked_metric, checked_operator
from quadkeras.utils.arguments import non_negative, one_of
from quadkeras.utils.typing import Array

# From this many states on, the products dominate a step; benchmarks/adam_step.py shows it.
FLOAT32_STATES = 16
# The options that traced steps depend on, with their checks.
TRACED: dict[str, Callable[[str, Any], Any]] = {
    "l1": non_negative,
    "perturbation": non_negative,
    "precision": partial(one_of, choices=("auto", "float32", "float64")),
}


def checked_units(layout: Any, own: Layout) -> Layout:
    """`layout`, if it is the layer's `own` with the drives in other units, or None for it."""
    if layout is None:
        return own
    if isinstance(layout, Layout):
        layout = checked_layout(**asdict(layout))
        a, b = layout.normalised(), own.normalised()
        forms = [(each.library.terms, len(each.inputs), each.blocks) for each in (a, b)]
        if forms[0] == forms[1] and np.allclose(
            a.inputs + a.parameters, b.inputs + b.parameters, rtol=1e-14, atol=0
        ):
            return layout
    raise ValueError(
        f"layout must be the layer's, {own}, up to each drive's unit, but got {layout!r}. "
        "Build the layer from layout.normalised()."
    )


def checked_names(names: Any, count: int, what: str) -> tuple[str, ...] | None:
    """`count` names, or None."""
    if names is not None and len(names := tuple(map(str, names))) != count:
        raise ValueError(f"Got {len(names)} names for {count} {what}. Give one name each.")
    return names


def checked_hint(hint: Any, n: int) -> tuple[Array, Array] | None:
    """The `Q` and the centre of a hint, which may be None."""
    if hint is None:
        return None
    if not isinstance(hint, tuple | list) or len(hint) != 2:
        raise ValueError(f"hint must be None or a pair (Q, center), but got {hint!r}.")
    return checked_metric(hint[0], n), checked_operator("center", hint[1], (n,))


def working_precision(precision: str, n: int, weights: str = "float64") -> str:
    """The precision of the right-hand side in training roll-outs of `n` states."""
    if weights == "float32":
        if precision == "float64":
            raise ValueError(
                "Float32 weights train in float32. Leave out precision, or else weight_dtype."
            )
        return weights
    if precision != "auto":
        return precision
    return "float32" if n >= FLOAT32_STATES else "float64"


def per_state(name: str, value: ArrayLike, n: int) -> Array:
    """A number or a vector, as a read-only `(n,)` array."""
    array = np.array(value, dtype=np.float64)
    if array.shape not in ((), (n,)) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be one finite number, or {n} of them, but got {value!r}.")
    return np.broadcast_to(array, n)
