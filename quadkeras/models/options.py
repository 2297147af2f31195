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


def checked_units(layout: Any, own: Layout, scale: Array) -> Layout:
    """Check that a model's layout is its layer's, up to the units of the drives.

    Args:
        layout: the model's argument, or None for the layer's.
        own: the layer's.
        scale: the layer's unit of each state.

    Returns:
        The model's layout.
    """
    if layout is None:
        return own.rescaled(scale)
    if isinstance(layout, Layout):
        layout = checked_layout(**asdict(layout))
        if _are_alike(layout.normalised(), own.normalised()):
            return own.with_ranges(layout.inputs, layout.parameters).rescaled(scale)
    raise ValueError(
        f"layout must be the layer's, {own}, up to each drive's unit, but got {layout!r}. "
        "Build the layer from layout.normalised()."
    )


def _are_alike(first: Layout, second: Layout) -> bool:
    """Return whether two layouts have the same terms and, to rounding, the same ranges."""
    has_same_terms = (
        first.library.terms == second.library.terms
        and len(first.inputs) == len(second.inputs)
        and first.blocks == second.blocks
        and (first.functions, first.timed) == (second.functions, second.timed)
    )
    if not has_same_terms:
        return False
    first_ranges = first.inputs + first.parameters
    second_ranges = second.inputs + second.parameters
    return np.allclose(first_ranges, second_ranges, rtol=1e-14, atol=0)


def checked_names(names: Any, count: int, what: str) -> tuple[str, ...] | None:
    """Return `names` as `count` strings, or None for None. An error says `what` they name."""
    if names is None:
        return None
    names = tuple(map(str, names))
    if len(names) != count:
        raise ValueError(f"Got {len(names)} names for {count} {what}. Give one name each.")
    return names


def checked_hint(hint: Any, n: int) -> tuple[Array, Array] | None:
    """Return the `Q` and the centre of a `hint` for `n` states as arrays, or None for None."""
    if hint is None:
        return None
    if not isinstance(hint, tuple | list) or len(hint) != 2:
        raise ValueError(f"hint must be None or a pair (Q, center), but got {hint!r}.")
    Q, center = hint
    return checked_metric(Q, n), checked_operator("center", center, (n,))


def working_precision(precision: str, n: int, weights: str = "float64") -> str:
    """Choose the precision of the right-hand side in training roll-outs.

    Args:
        precision: the model's option: `"auto"`, `"float32"` or `"float64"`.
        n: the number of states.
        weights: the dtype of the layer's weights.

    Returns:
        `"float32"` or `"float64"`.
    """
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
    """Return the argument `name`, a number or one a state, as a read-only `(n,)` array."""
    array = np.array(value, dtype=np.float64)
    if array.shape not in ((), (n,)) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be one finite number, or {n} of them, but got {value!r}.")
    return np.broadcast_to(array, n)
