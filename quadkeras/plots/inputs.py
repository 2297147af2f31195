"""Checks of what a figure is given."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.plots.figure import plain
from quadkeras.utils.typing import Array


def labelled(series: Any) -> dict[str, Any]:
    """A mapping from labels to series. A lone series gets the empty label, which is not shown."""
    if not isinstance(series, Mapping):
        return {"": series}
    if not series:
        raise ValueError("There is nothing to draw. Give at least one series.")
    return {plain(str(label)): values for label, values in series.items()}


def named(names: Sequence[str] | None, n: int) -> list[str]:
    """A label for each of `n` states."""
    if names is not None and len(names) != n:
        raise ValueError(f"Got {len(names)} names for {n} states. Give one name a state.")
    return [f"x{k + 1}" if names is None else plain(names[k]) for k in range(n)]


def shaped(name: str, value: ArrayLike, *shape: int | str) -> Array:
    """`value` as a real, non-empty array of this `shape`, in which a letter is any length."""
    wanted = str(shape).replace("'", "")
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of real numbers, shaped {wanted}.") from None
    if array.ndim != len(shape) or any(
        length == 0 or (isinstance(goal, int) and length != goal)
        for length, goal in zip(array.shape, shape, strict=True)
    ):
        raise ValueError(f"{name} must be non-empty and shaped {wanted}, but got {array.shape}.")
    return array


def increasing(name: str, value: ArrayLike, length: int | str = "T") -> Array:
    """`value` as the positions along an axis."""
    array = shaped(name, value, length)
    if not (np.isfinite(array).all() and (np.diff(array) > 0).all()):
        raise ValueError(f"{name} must be finite and increasing. Sort them, and drop repeats.")
    return array
