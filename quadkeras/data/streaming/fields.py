"""Stored arrays and Dask arrays as matrices of times by states."""

import math
import os
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from quadkeras.data.streaming import stores
from quadkeras.data.streaming.lazy import Lazy
from quadkeras.data.streaming.plans import Index, Plan, Source, compact, numbered, places, plan
from quadkeras.data.streaming.stores import Store
from quadkeras.utils import limits
from quadkeras.utils.moved import moved_from
from quadkeras.utils.typing import Array

# Reading this many values too many is cheaper than a second read.
_SLACK = 1 << 15


class StoredRun(Source):
    """One run of a store, as a matrix. The axes other than the time's and the runs' are flattened.

    Args:
        store: the array.
        time: its axis of time, as the user sees it.
        run: likewise its axis of runs, if it has one.
        index: which of those runs this is.

    Attributes:
        axes: the stored axis of the time, and then those of the grid.
        grid: the shape that is flattened into the columns.
        chunks: the length of a chunk along each of `axes`.
    """

    def __init__(self, store: Store, time: int, run: int | None = None, index: int = 0) -> None:
        self.store = store
        self.name = store.path
        self.index = index
        grid_axes = [axis for axis in range(len(store.shape)) if axis not in (time, run)]
        self.axes = [store.axes[axis] for axis in (time, *grid_axes)]
        self.grid = [store.shape[axis] for axis in self.axes[1:]]
        self.chunks = [store.chunks[axis] for axis in self.axes]
        self.shape = (store.shape[self.axes[0]], math.prod(self.grid))
        self.grain = (self.chunks[0], math.prod(self.chunks[1:]))

    def plan(self, rows: Index, columns: Index) -> Plan:
        return [partial(self._read, rows, columns)]

    def places(self, columns: Array) -> Array:
        indices = self._grid_indices(columns)
        keys = np.zeros_like(columns)
        for axis in np.argsort(self.axes[1:]):  # the slowest in the file first
            chunk_numbers = indices[axis] // self.chunks[axis + 1]
            keys = keys * self.grid[axis] + chunk_numbers
        return keys

    def values(self, rows: Array, columns: Array) -> Array:
        """Read the bounding box of some values, in halves if most of it is not wanted.

        Args:
            rows: the times' indices.
            columns: the states' indices.

        Returns:
            The matrix of those values, in the type that the store gives.
        """
        indices = [rows, *self._grid_indices(columns)]
        lows = [int(index.min()) for index in indices]
        sizes = [int(index.max()) + 1 - low for index, low in zip(indices, lows, strict=True)]
        if math.prod(sizes) > 2 * len(rows) * len(columns) + _SLACK:
            axis, in_first_half = self._bisection(indices)
            if not in_first_half.all():
                halves = [in_first_half, ~in_first_half]
                if axis == 0:
                    parts = [self.values(rows[half], columns).T for half in halves]
                    return _interleaved(halves, *parts).T
                parts = [self.values(rows, columns[half]) for half in halves]
                return _interleaved(halves, *parts)

        columns_in_box = np.zeros_like(columns)
        for index, low, size in zip(indices[1:], lows[1:], sizes[1:], strict=True):
            columns_in_box = columns_in_box * size + index - low
        return plan(self._read_box(lows, sizes), rows - lows[0], columns_in_box)

    def _grid_indices(self, columns: Array) -> tuple[Array, ...]:
        """Return the index of each of the `columns` along each axis of the grid."""
        return np.unravel_index(columns, self.grid) if self.grid else ()

    def _read(self, rows: Index, columns: Index) -> Array:
        values = self.values(numbered(rows), numbered(columns))
        return np.asarray(values.real, np.float64)

    def _bisection(self, indices: list[Array]) -> tuple[int, Array]:
        """Choose where to cut the bounding box of `indices`, between two chunks.

        Returns:
            The axis along which the box has the most chunks for each wanted one, or among equals
            the most chunks; and a mask of the indices along it that lie in the first half.
        """
        chunk_numbers = [index // chunk for index, chunk in zip(indices, self.chunks, strict=True)]
        wastes = []
        for numbers in chunk_numbers:
            spanned = np.ptp(numbers) + 1
            wastes.append((spanned / len(np.unique(numbers)), spanned))
        axis = wastes.index(max(wastes))
        numbers = chunk_numbers[axis]
        middle = (numbers.min() + numbers.max()) // 2
        return axis, numbers <= middle

    def _read_box(self, lows: list[int], sizes: list[int]) -> Array:
        """Read a box, given along `axes`, as a matrix with a row for each time."""
        # Only the axis of the runs keeps this slice.
        box = [slice(self.index, self.index + 1)] * len(self.store.shape)
        for axis, low, size in zip(self.axes, lows, sizes, strict=True):
            box[axis] = slice(low, low + size)
        block = np.moveaxis(self.store.read(box), self.axes, range(len(sizes)))
        return block.reshape(sizes[0], -1)


class InDask(Source):
    """A Dask array of two axes."""

    in_dask = True

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape = array.shape
        self.grain = array.chunksize

    def plan(self, rows: Index, columns: Index) -> Plan:
        part = self.array[compact(rows)][:, compact(columns)]
        return part.map_blocks(_as_floats, dtype=np.float64)


def _as_floats(block: Array) -> Array:
    """Return `block` in float64, with NaN for its masked values."""
    return np.ma.filled(block.astype(np.float64, copy=False), np.nan)


class Stacked(Source):
    """Matrices side by side, of which at least one is lazy.

    Attributes:
        parts: the matrices.
        starts: the first column of each, and at the end the number of columns.
    """

    def __init__(self, parts: Sequence[Array | Lazy]) -> None:
        self.parts = parts
        self.starts = np.cumsum([0, *(part.shape[1] for part in parts)])
        self.shape = (len(parts[0]), int(self.starts[-1]))
        sources = [part._source for part in parts if isinstance(part, Lazy)]
        self.name = sources[0].name
        self.grain = max(source.grain for source in sources)
        self.in_dask = any(source.in_dask for source in sources)

    def plan(self, rows: Index, columns: Index) -> Plan:
        masks = []
        part_plans = []
        for mask, part, part_columns in self._by_part(numbered(columns)):
            masks.append(mask)
            part_plans.append(plan(part, rows, part_columns))
        return [partial(_interleaved, tuple(masks)), *part_plans]

    def places(self, columns: Array) -> Array:
        keys = np.empty_like(columns)
        for mask, part, part_columns in self._by_part(columns):
            part_start = columns[mask] - part_columns
            keys[mask] = part_start + places(part, part_columns)
        return keys

    def _by_part(self, columns: Array) -> Iterator[tuple[Array, Array | Lazy, Array]]:
        """Yield for each part with some `columns`: their mask, the part, and its own numbers."""
        owners = np.searchsorted(self.starts, columns, side="right") - 1
        for owner in np.unique(owners):
            mask = owners == owner
            yield mask, self.parts[owner], columns[mask] - self.starts[owner]


def _interleaved(masks: Sequence[Array], *parts: Array) -> Array:
    """Return the matrix that has each part in the columns of its mask."""
    if len(parts) == 1:
        return parts[0]
    out = np.empty((len(parts[0]), len(masks[0])), parts[0].dtype)
    for mask, part in zip(masks, parts, strict=True):
        out[:, compact(np.flatnonzero(mask))] = part
    return out


def side_by_side(parts: Sequence[Array | Lazy]) -> Any:
    """Return `np.hstack(parts)`, which is lazy if any part is."""
    if len(parts) == 1:
        return parts[0]
    if any(isinstance(part, Lazy) for part in parts):
        return Lazy(Stacked(parts))
    return np.hstack(parts)


def end_to_end(parts: Sequence[Array | Lazy]) -> Any:
    """Return `np.vstack(parts)`, which is lazy if any part is."""
    if len(parts) == 1:
        return parts[0]
    return side_by_side([part.T for part in parts]).T


def is_stored(value: Any) -> bool:
    """Return whether `value` is an HDF5 dataset, a memory-mapped array or a Dask array."""
    while type(value) is np.ndarray and value.base is not None:
        value = value.base
    return isinstance(value, np.memmap) or is_dataset(value) or is_dask(value)


def is_dataset(value: Any) -> bool:
    """Return whether `value` is an `h5py.Dataset`."""
    return _is_instance(value, "h5py", "Dataset")


def is_dask(value: Any) -> bool:
    """Return whether `value` is a Dask array."""
    return _is_instance(value, "dask.array", "Array")


def lazy_runs(value: Any, time: int, run: int | None) -> list[Lazy] | None:
    """Make lazy runs of a stored array.

    Args:
        value: an array for which `is_stored` holds.
        time: its axis of time.
        run: its axis of runs, or None if it is a single run. In a Dask array it must be the first.

    Returns:
        A matrix of times by states for each run, or None if the array has to be loaded.
    """
    if is_dask(value):
        return _dask_runs(value, time, run)
    is_mapped = isinstance(value, np.ndarray)
    store = stores.of_mapped(value) if is_mapped else _store_of_open_dataset(value)
    if store is None:
        return None
    if is_mapped or not (value.is_virtual or value.external):  # The values are in this very file.
        limits.check_written(value.size, store.packed)
    count = 1 if run is None else value.shape[run]
    return [Lazy(StoredRun(store, time, run, index)) for index in range(count)]


def _dask_runs(array: Any, time: int, run: int | None) -> list[Lazy]:
    if run is None:
        runs = [np.moveaxis(array, time, 0)]
    else:
        runs = [np.moveaxis(array[index], time - 1, 0) for index in range(array.shape[run])]
    return [Lazy(InDask(x.reshape(len(x), -1))) for x in runs]


def _store_of_open_dataset(dataset: Any) -> Store | None:
    """Return the store of a user's `h5py.Dataset`, or None if no path leads to it."""
    file = dataset.file
    if not (file.driver in ("sec2", "windows") and dataset.name and os.path.isfile(file.filename)):
        return None
    is_writable = file.mode != "r"
    if is_writable:
        file.flush()
    store = stores.of_dataset(dataset)
    if is_writable:  # merely closing the file changes it
        store.stamp = ()
    return store


def _is_instance(value: Any, module: str, name: str) -> bool:
    """Test for the class `module.name` without an import: whoever has one has imported it."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


__getattr__ = moved_from(__name__)
