"""Checks of what a figure is given."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.plots.figure import plain
from quadkeras.utils.typing import Array


def labelled(series: Any) -> dict[str, Any]:
    """Return a mapping from labels to series. A lone one gets the empty label, which is hidden."""
    if not isinstance(series, Mapping):
        return {"": series}
    if not series:
        raise ValueError("There is nothing to draw. Give at least one series.")
    return {plain(str(label)): values for label, values in series.items()}


def named(names: Sequence[str] | None, n: int) -> list[str]:
    """Return a label for each of `n` states: its name, or else `x1`, `x2` and so on."""
    if names is None:
        return [f"x{k + 1}" for k in range(n)]
    if len(names) != n:
        raise ValueError(f"Got {len(names)} names for {n} states. Give one name a state.")
    return [plain(names[k]) for k in range(n)]


def shaped(name: str, value: ArrayLike, *shape: int | str) -> Array:
    """Return `value` as a real, non-empty array, or raise an error.

    Args:
        name: what the error calls it.
        value: what the user gave.
        *shape: for each axis its length, or a letter if any length will do.
    """
    wanted = str(shape).replace("'", "")
    array = _as_real_array(value)
    if array is None:
        raise ValueError(f"{name} must be an array of real numbers, shaped {wanted}.")
    if array.size == 0 or not _has_shape(array, shape):
        raise ValueError(f"{name} must be non-empty and shaped {wanted}, but got {array.shape}.")
    return array


def _as_real_array(value: ArrayLike) -> Array | None:
    try:
        return None if np.iscomplexobj(value) else np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        return None


def _has_shape(array: Array, shape: tuple[int | str, ...]) -> bool:
    if array.ndim != len(shape):
        return False
    pairs = zip(array.shape, shape, strict=True)
    return all(length == wanted for length, wanted in pairs if isinstance(wanted, int))


def increasing(name: str, value: ArrayLike, length: int | str = "T") -> Array:
    """Return `value` as finite, increasing positions along an axis, or raise an error."""
    array = shaped(name, value, length)
    if not (np.isfinite(array).all() and (np.diff(array) > 0).all()):
        raise ValueError(f"{name} must be finite and increasing. Sort them, and drop repeats.")
    return array
