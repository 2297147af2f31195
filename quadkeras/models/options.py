"""The model's options: their checks, and the rule for the working precision."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.layers import CLASSES
from quadkeras.systems.system import checked_metric, checked_operator
from quadkeras.typing import Array

# From this many states on, the products dominate a step; benchmarks/adam_step.py shows it.
FLOAT32_STATES = 16


class Option:
    """A checked attribute that traced steps depend on, so that changing it retraces them."""

    def __init__(self, check: Callable[[str, Any], Any]) -> None:
        self.check = check

    def __set_name__(self, owner: type, name: str) -> None:
        self.name, self.slot = name, f"_{name}_option"

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        return self if model is None else getattr(model, self.slot)

    def __set__(self, model: Any, value: Any) -> None:
        value = self.check(self.name, value)
        if value != getattr(model, self.slot, None):
            setattr(model, self.slot, value)
            model._retrace()


def precision_name(name: str, value: Any) -> str:
    """`value`, if it names a precision."""
    if value not in ("auto", "float32", "float64"):
        raise ValueError(f"{name} must be 'auto', 'float32' or 'float64', but got {value!r}.")
    return str(value)


def class_name(stability: Any) -> str:
    """`stability`, if it names a stability class."""
    if not isinstance(stability, str) or stability not in CLASSES:
        raise ValueError(f"Unknown stability {stability!r}. Choose from {', '.join(CLASSES)}.")
    return stability


def checked_hint(hint: Any, n: int) -> tuple[Array, Array] | tuple[None, None]:
    """The `Q` and the centre of a hint, which may be None."""
    if hint is None:
        return None, None
    if not isinstance(hint, tuple | list) or len(hint) != 2:
        raise ValueError(f"hint must be None or a pair (Q, center), but got {hint!r}.")
    return checked_metric(hint[0], n), checked_operator("center", hint[1], (n,))


def working_precision(precision: str, n: int) -> str:
    """The precision of the right-hand side in training roll-outs of `n` states."""
    if precision != "auto":
        return precision
    return "float32" if n >= FLOAT32_STATES else "float64"


def per_state(name: str, value: ArrayLike, n: int) -> Array:
    """A number or a vector, as a read-only `(n,)` array."""
    array = np.array(value, dtype=np.float64)
    if array.shape not in ((), (n,)) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be one finite number, or {n} of them, but got {value!r}.")
    return np.broadcast_to(array, n)
