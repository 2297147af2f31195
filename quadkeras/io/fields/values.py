"""The values of xarray variables as a matrix of times by states, in memory or streamed."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from quadkeras.data.streaming.fields import StoredRun, is_dask, lazy_runs, side_by_side
from quadkeras.data.streaming.lazy import Lazy
from quadkeras.data.streaming.stores import Store, on_disk
from quadkeras.io.fields.marks import marks_of
from quadkeras.utils import limits
from quadkeras.utils.typing import Array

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
            marked = x.data.map_blocks(marks_of(x).masked, dtype=np.float64)
            return (lazy_runs(marked, axis, None) or [])[0]
        return Lazy(StoredRun(_Unpacked(x, path, close), axis))

    return side_by_side([rows(x) for x in variables])


def loaded(variable: Any) -> Array:
    """The values as float64, with NaN for those that are missing."""
    return marks_of(variable).masked(variable.values)


class _Unpacked(Store):
    """A variable that xarray reads and unpacks a box at a time."""

    def __init__(self, variable: Any, path: Path | None, close: Callable[[], None] | None) -> None:
        super().__init__(path, variable.shape, np.float64, "NetCDF")
        # Closing leaves the file free to be replaced. xarray opens it again when it has to.
        self.variable, self.close = variable, close
        self.marks = marks_of(variable)
        chunks = variable.encoding.get("preferred_chunks") or {}
        self.chunks = tuple(chunks.get(name, 1) for name in variable.dims)

    def _fill(self, out: Array, box: Sequence[slice]) -> None:
        with _LOCK:
            out[...] = self.marks.masked(self.variable[tuple(box)].values)
            if self.close:
                self.close()
