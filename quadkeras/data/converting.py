"""From whatever holds numbers to float64 copies, or to lazy matrices where those are large."""

import math
from numbers import Integral
from typing import Any

import numpy as np

from quadkeras.data.streaming.fields import is_dask, is_dataset, is_stored, lazy_runs
from quadkeras.data.streaming.lazy import Lazy, frozen
from quadkeras.utils import limits
from quadkeras.utils.memory import check_room
from quadkeras.utils.typing import Array


def to_runs(value: Any, what: str, axis: int | None) -> list[Any]:
    """The runs in `value`. With an `axis` of time, each array is one run."""
    for item in value if isinstance(value, list | tuple) else [value]:
        if is_dataset(item) and not item:
            raise ValueError(f"The {what} are in a closed HDF5 file. Give them while it is open.")
    several = isinstance(value, list | tuple) and any(_depth(item) >= 2 for item in value)
    items = [frozen(item) for item in (value if several else [value])]
    if any(is_dask(item) and math.isnan(item.size) for item in items):
        raise ValueError(f"The {what} have an unknown shape. Call compute_chunk_sizes() first.")
    large = 8 * sum(item.size or 0 for item in items if is_stored(item)) > limits.LOADED_BYTES
    runs: list[Any] = []
    for item in items:
        ndim = _depth(item)
        if axis is not None and not (isinstance(axis, Integral) and -ndim <= axis < ndim):
            raise ValueError(f"time_axis is {axis!r}. Give one of the {what}' {ndim} axes, from 0.")
        batch = ndim == 3 and axis is None and not several
        if isinstance(item, Lazy):
            runs.append(item.T if axis in (1, -1) else item)
            continue
        if (
            large
            and is_stored(item)
            and item.size
            and (batch or ndim in (1, 2) or axis is not None)
        ):
            if item.dtype.kind not in "iuf":
                raise _wrong_kind(item.dtype.kind, what)
            if found := lazy_runs(item, (axis or 0) % ndim + batch, 0 if batch else None):
                runs += found
                continue
        array = numbers(item, what, axis)
        if axis is not None and array.size:
            array = array.reshape(len(array), -1)
        runs += list(array) if batch and len(array) else [array]
    return runs


def split(value: Any, ndim: int, what: str) -> list[Array]:
    """The runs in `value`, where a single run has at most `ndim` dimensions."""
    if isinstance(value, list | tuple) and any(_depth(item) >= ndim for item in value):
        return [numbers(item, what) for item in value]
    array = numbers(value, what)
    return list(array) if array.ndim == ndim + 1 and len(array) else [array]


def _depth(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 0)
    return value.ndim if hasattr(value, "ndim") else np.ndim(value)


def numbers(value: Any, what: str, first: int | None = None) -> Array:
    """A read-only float64 copy, so that later changes to the user's array change nothing."""
    if isinstance(size := getattr(value, "size", None), int):
        check_room(8 * size, f"A copy of the {what}", limits.STREAM)
    try:
        given = np.asanyarray(value.compute() if is_dask(value) else value)
        given = given if first is None else np.moveaxis(given, first, 0)
        if (kind := given.dtype.kind) in "iufO":
            array = np.array(given, dtype=np.float64, order="C")
            if np.ma.isMaskedArray(given):
                array[np.ma.getmaskarray(given)] = np.nan
            array.flags.writeable = False
            return array
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The {what} are not a rectangular array of numbers. Give rows of equal length, with "
            "NaN for a missing value, and a list of such arrays for several runs."
        ) from error
    raise _wrong_kind(kind, what)


def _wrong_kind(kind: str, what: str) -> ValueError:
    fix = {
        "c": "are complex. Give the real and imaginary parts as separate states",
        "M": "are dates. Give numbers, such as seconds since the start",
        "m": "are durations. Give numbers, such as seconds",
    }.get(kind, "are not numbers. Give an array of numbers, or load a file with `read(path)`")
    return ValueError(f"The {what} {fix}.")
