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
    """Put variables side by side, with a row for each time.

    Args:
        variables: xarray's variables, decoded.
        along: the dimension of time, or `None` for a single snapshot.
        path: the file that they lie in, if any.
        stream: whether to leave the values where they are until they are needed.
        close: closes that file, after each read of streamed values.

    Returns:
        The matrix of times by values: an array, or a `Lazy` if it is streamed.
    """
    if any(variable.dtype.kind not in "biuf" for variable in variables):
        raise limits.Refusal("The values are not real numbers. Split complex ones into two fields.")
    value_count = sum(variable.size for variable in variables)
    if path:
        limits.check_written(value_count, on_disk(path))
    if not stream:
        limits.check_room(24 * value_count)  # three copies as floats
    blocks = []
    for variable in variables:
        time_axis = variable.get_axis_num(along) if along else None
        if stream and variable.size and time_axis is not None:
            blocks.append(_streamed_rows(variable, time_axis, path, close))
        else:
            blocks.append(_loaded_rows(variable, time_axis))
    return side_by_side(blocks)


def _loaded_rows(variable: Any, time_axis: int | None) -> Array:
    values = loaded(variable)
    values = values[None] if time_axis is None else np.moveaxis(values, time_axis, 0)
    return values.reshape(len(values), math.prod(values.shape[1:]))


def _streamed_rows(
    variable: Any, time_axis: int, path: Path | None, close: Callable[[], None] | None
) -> Any:
    if variable.chunks and is_dask(variable.data):
        masked = variable.data.map_blocks(marks_of(variable).masked, dtype=np.float64)
        runs = lazy_runs(masked, time_axis, None) or []
        return runs[0]
    return Lazy(StoredRun(_Unpacked(variable, path, close), time_axis))


def loaded(variable: Any) -> Array:
    """Load the values as float64, with NaN for those that are missing."""
    return marks_of(variable).masked(variable.values)


class _Unpacked(Store):
    """A variable that xarray reads and unpacks a box at a time."""

    def __init__(self, variable: Any, path: Path | None, close: Callable[[], None] | None) -> None:
        super().__init__(path, variable.shape, np.float64, "NetCDF")
        self.variable = variable
        # Closing leaves the file free to be replaced. xarray opens it again when it has to.
        self.close = close
        self.marks = marks_of(variable)
        chunks = variable.encoding.get("preferred_chunks") or {}
        self.chunks = tuple(chunks.get(name, 1) for name in variable.dims)

    def _fill(self, out: Array, box: Sequence[slice]) -> None:
        with _LOCK:
            out[...] = self.marks.masked(self.variable[tuple(box)].values)
            if self.close:
                self.close()
