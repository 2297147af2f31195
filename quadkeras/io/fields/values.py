"""The values of xarray variables as a matrix of times by states, in memory or streamed."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from quadkeras.data.streaming.fields import StoredRun, is_dask, lazy_runs, side_by_side
from quadkeras.data.streaming.lazy import Lazy
from quadkeras.data.streaming.stores import Store, on_disk
from quadkeras.utils import limits
from quadkeras.utils.typing import Array

# What NetCDF leaves in floats that were never written.
UNWRITTEN = 9.969209968386869e36
# The NetCDF library is not safe in threads.
_LOCK = Lock()


def matrix(
    variables: Sequence[Any],
    along: str | None,
    path: Path | None,
    stream: bool,
    close: Callable[[], None] | None = None,
) -> Any:
    """The variables side by side, with a row for each step `along` the time's dimension."""
    if any(x.dtype.kind not in "biuf" for x in variables):
        raise limits.Refusal("The values are not real numbers. Split complex ones into two fields.")
    count = sum(x.size for x in variables)
    if path:
        limits.check_written(count, on_disk(path))
    if not stream:
        limits.check_room(24 * count)

    def rows(x: Any) -> Any:
        axis = x.get_axis_num(along) if along else None
        if not stream or not x.size or axis is None:
            values = loaded(x)[None] if axis is None else np.moveaxis(loaded(x), axis, 0)
            return values.reshape(len(values), math.prod(values.shape[1:]))
        if x.chunks and is_dask(x.data):
            marked = x.data.map_blocks(partial(_marked, _valid_range(x)), dtype=np.float64)
            return (lazy_runs(marked, axis, None) or [])[0]
        return Lazy(StoredRun(_Unpacked(x, path, close), axis))

    return side_by_side([rows(x) for x in variables])


def loaded(variable: Any) -> Array:
    """The values as float64, with NaN for those that are missing."""
    return _marked(_valid_range(variable), variable.values)


def _marked(valid: tuple[float, float], values: Array) -> Array:
    """xarray masks the fill values that a file declares, but not the other marks that CF allows."""
    x = np.array(values, np.float64)
    x[(x < valid[0]) | (x > valid[1]) | (x == UNWRITTEN)] = np.nan
    return x


def _valid_range(variable: Any) -> tuple[float, float]:
    attrs, packing = variable.attrs, variable.encoding
    ends = [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
    ends = list(np.ravel(attrs.get("valid_range", ends)) if "valid_range" in attrs else ends)
    if len(ends) != 2 or any(np.asarray(end).dtype.kind not in "iuf" for end in ends):
        return -np.inf, np.inf
    scale, offset = float(packing.get("scale_factor", 1)), float(packing.get("add_offset", 0))
    if not {"scale_factor", "add_offset"} & set(packing):
        return float(ends[0]), float(ends[1])
    # A range in whole numbers is of the packed values. Half a step allows for rounding.
    if any(np.asarray(end).dtype.kind in "iu" for end in ends):
        if str(packing.get("_Unsigned")).lower() == "true":
            ends = [end % 256**end.itemsize if end < 0 < end + np.inf else end for end in ends]
        ends = sorted(offset + scale * float(end) for end in ends)
    return float(ends[0]) - abs(scale) / 2, float(ends[1]) + abs(scale) / 2


class _Unpacked(Store):
    """A variable that xarray reads and unpacks a box at a time."""

    def __init__(self, variable: Any, path: Path | None, close: Callable[[], None] | None) -> None:
        super().__init__(path, variable.shape, np.float64, "NetCDF")
        # Closing leaves the file free to be replaced. xarray opens it again when it has to.
        self.variable, self.close = variable, close
        chunks = variable.encoding.get("preferred_chunks") or {}
        self.chunks = tuple(chunks.get(name, 1) for name in variable.dims)

    def _fill(self, out: Array, box: Sequence[slice]) -> None:
        with _LOCK:
            out[...] = loaded(self.variable[tuple(box)])
            if self.close:
                self.close()
