"""Convert whatever holds numbers to float64 copies, or to lazy matrices where it is large."""

import math
from numbers import Integral
from typing import Any

import numpy as np

from quadkeras.data.streaming.fields import is_dask, is_dataset, is_stored, lazy_runs
from quadkeras.data.streaming.lazy import Lazy, frozen
from quadkeras.utils import limits
from quadkeras.utils.memory import check_room
from quadkeras.utils.typing import Array

_FLOAT_BYTES = 8


def to_runs(value: Any, what: str, axis: int | None) -> list[Any]:
    """Return the runs in `value`, each a float64 array or a lazy matrix with time down the rows.

    Args:
        value: one array, a list of arrays, or a `(runs, T, N)` array.
        what: its name in a message.
        axis: if given, each array is one run, with time along this axis.
    """
    is_list = isinstance(value, list | tuple)
    for item in value if is_list else [value]:
        if is_dataset(item) and not item:
            raise ValueError(f"The {what} are in a closed HDF5 file. Give them while it is open.")

    # A list of rows is one run, and a list of matrices is several.
    is_list_of_runs = is_list and any(_ndim(item) >= 2 for item in value)
    items = [frozen(item) for item in (value if is_list_of_runs else [value])]
    if any(is_dask(item) and math.isnan(item.size) for item in items):
        raise ValueError(f"The {what} have an unknown shape. Call compute_chunk_sizes() first.")
    stored_values = sum(item.size or 0 for item in items if is_stored(item))
    is_large = _FLOAT_BYTES * stored_values > limits.LOADED_BYTES

    runs: list[Any] = []
    for item in items:
        ndim = _ndim(item)
        if axis is not None and not (isinstance(axis, Integral) and -ndim <= axis < ndim):
            raise ValueError(f"time_axis is {axis!r}. Give one of the {what}' {ndim} axes, from 0.")
        is_batch = ndim == 3 and axis is None and not is_list_of_runs

        if isinstance(item, Lazy):
            runs.append(item.T if axis in (1, -1) else item)
            continue
        lazy = _lazy_runs(item, what, axis, is_batch) if is_large else []
        runs += lazy or _loaded_runs(item, what, axis, is_batch)
    return runs


def _lazy_runs(item: Any, what: str, axis: int | None, is_batch: bool) -> list[Any]:
    """Return the runs of a stored array without reading it, or none if it cannot be streamed."""
    ndim = _ndim(item)
    has_known_layout = is_batch or ndim in (1, 2) or axis is not None
    if not (is_stored(item) and item.size and has_known_layout):
        return []
    if item.dtype.kind not in "iuf":
        raise _wrong_kind(item.dtype.kind, what)
    if is_batch:
        return lazy_runs(item, 1, 0) or []  # Axis 0 counts the runs, and axis 1 is time.
    return lazy_runs(item, (axis or 0) % ndim, None) or []


def _loaded_runs(item: Any, what: str, axis: int | None, is_batch: bool) -> list[Array]:
    """Return the runs of one array as float64 copies."""
    array = numbers(item, what, axis)
    if axis is not None and array.size:
        array = array.reshape(len(array), -1)
    if is_batch and len(array):
        return list(array)
    return [array]


def split(value: Any, ndim: int, what: str) -> list[Array]:
    """Return the runs in `value` as float64 copies. A single run has at most `ndim` dimensions."""
    if isinstance(value, list | tuple) and any(_ndim(item) >= ndim for item in value):
        return [numbers(item, what) for item in value]
    array = numbers(value, what)
    if array.ndim == ndim + 1 and len(array):
        return list(array)
    return [array]


def _ndim(value: Any) -> int:
    """Return the number of dimensions, without converting. Nested lists may be ragged."""
    if isinstance(value, list | tuple):
        return 1 + _ndim(value[0]) if value else 1
    return value.ndim if hasattr(value, "ndim") else np.ndim(value)


def numbers(value: Any, what: str, first: int | None = None) -> Array:
    """Return a read-only float64 copy, so that later changes to the user's array change nothing.

    Args:
        value: anything that NumPy takes for an array. Masked values become NaN.
        what: its name in a message.
        first: an axis to move to the front.
    """
    size = getattr(value, "size", None)
    if isinstance(size, int):
        check_room(_FLOAT_BYTES * size, f"A copy of the {what}", limits.STREAM)
    try:
        given = np.asanyarray(value.compute() if is_dask(value) else value)
        if first is not None:
            given = np.moveaxis(given, first, 0)
        # Integers, floats, or objects that may turn out to be numbers.
        if given.dtype.kind in "iufO":
            return _read_only_copy(given)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The {what} are not a rectangular array of numbers. Give rows of equal length, with "
            "NaN for a missing value, and a list of such arrays for several runs."
        ) from error
    raise _wrong_kind(given.dtype.kind, what)


def _read_only_copy(given: Array) -> Array:
    array = np.array(given, dtype=np.float64, order="C")
    if np.ma.isMaskedArray(given):
        array[np.ma.getmaskarray(given)] = np.nan
    array.flags.writeable = False
    return array


def _wrong_kind(kind: str, what: str) -> ValueError:
    """Return the error for an array whose `dtype.kind` is not that of real numbers."""
    by_kind = {
        "c": "are complex. Give the real and imaginary parts as separate states",
        "M": "are dates. Give numbers, such as seconds since the start",
        "m": "are durations. Give numbers, such as seconds",
    }
    otherwise = "are not numbers. Give an array of numbers, or load a file with `read(path)`"
    return ValueError(f"The {what} {by_kind.get(kind, otherwise)}.")
