"""Stored arrays and Dask arrays as matrices of times by states."""

import math
import os
import sys
from collections.abc import Sequence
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
    """One run of a store. The axes other than the time's and the runs' are flattened."""

    def __init__(self, store: Store, time: int, run: int | None = None, index: int = 0) -> None:
        rest = [k for k in range(len(store.shape)) if k not in (time, run)]
        self.store, self.name, self.index = store, store.path, index
        self.axes = [store.axes[k] for k in (time, *rest)]
        self.grid = [store.shape[k] for k in self.axes[1:]]
        self.chunks = [store.chunks[k] for k in self.axes]
        self.shape = store.shape[self.axes[0]], math.prod(self.grid)
        self.grain = self.chunks[0], math.prod(self.chunks[1:])

    def plan(self, rows: Index, columns: Index) -> Plan:
        return [partial(self._read, rows, columns)]

    def places(self, columns: Array) -> Array:
        found, spots = np.zeros_like(columns), self._spots(columns)
        for k in np.argsort(self.axes[1:]):
            found = found * self.grid[k] + spots[k] // self.chunks[k + 1]
        return found

    def _spots(self, columns: Array) -> tuple[Array, ...]:
        return np.unravel_index(columns, self.grid) if self.grid else ()

    def _read(self, rows: Index, columns: Index) -> Array:
        return np.asarray(self.values(numbered(rows), numbered(columns)).real, np.float64)

    def values(self, rows: Array, columns: Array) -> Array:
        """Read the box round the wanted values, in halves if most of it is not wanted."""
        spots = [rows, *self._spots(columns)]
        lows = [int(spot.min()) for spot in spots]
        sizes = [int(spot.max()) + 1 - low for spot, low in zip(spots, lows, strict=True)]
        if math.prod(sizes) > 2 * len(rows) * len(columns) + _SLACK:
            cells = [spot // chunk for spot, chunk in zip(spots, self.chunks, strict=True)]
            waste = [((np.ptp(cell) + 1) / len(np.unique(cell)), np.ptp(cell)) for cell in cells]
            axis = waste.index(max(waste))
            if not (first := cells[axis] <= (cells[axis].min() + cells[axis].max()) // 2).all():
                parts = [
                    self.values(rows, columns[half]) if axis else self.values(rows[half], columns).T
                    for half in (first, ~first)
                ]
                both = _interleaved([first, ~first], *parts)
                return both if axis else both.T
        box = [slice(self.index, self.index + 1)] * len(self.store.shape)
        for axis, low, size in zip(self.axes, lows, sizes, strict=True):
            box[axis] = slice(low, low + size)
        block = np.moveaxis(self.store.read(box), self.axes, range(len(sizes))).reshape(
            sizes[0], -1
        )
        flat = np.zeros_like(columns)
        for spot, low, size in zip(spots[1:], lows[1:], sizes[1:], strict=True):
            flat = flat * size + spot - low
        return plan(block, rows - lows[0], flat)


class InDask(Source):
    """A Dask array of two axes."""

    in_dask = True

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.grain = array, array.shape, array.chunksize

    def plan(self, rows: Index, columns: Index) -> Plan:
        return self.array[compact(rows)][:, compact(columns)].map_blocks(_floats, dtype=np.float64)


def _floats(block: Array) -> Array:
    return np.ma.filled(block.astype(np.float64, copy=False), np.nan)


class Stacked(Source):
    """Matrices side by side."""

    def __init__(self, parts: Sequence[Array | Lazy]) -> None:
        self.parts, self.starts = parts, np.cumsum([0, *(x.shape[1] for x in parts)])
        self.shape = len(parts[0]), int(self.starts[-1])
        sources = [x._source for x in parts if isinstance(x, Lazy)]
        self.name, self.grain = sources[0].name, max(source.grain for source in sources)
        self.in_dask = any(source.in_dask for source in sources)

    def plan(self, rows: Index, columns: Index) -> Plan:
        masks, parts, own = zip(*self._split(numbered(columns)), strict=True)
        return [partial(_interleaved, masks), *map(plan, parts, [rows] * len(own), own)]

    def places(self, columns: Array) -> Array:
        found = np.empty_like(columns)
        for mask, x, own in self._split(columns):
            found[mask] = columns[mask] - own + places(x, own)
        return found

    def _split(self, columns: Array) -> list[tuple[Array, Array | Lazy, Array]]:
        owners = np.searchsorted(self.starts, columns, side="right") - 1
        masks = {k: owners == k for k in np.unique(owners)}
        return [(mask, self.parts[k], columns[mask] - self.starts[k]) for k, mask in masks.items()]


def _interleaved(masks: Sequence[Array], *parts: Array) -> Array:
    """The matrix that has each part in the columns of its mask."""
    if len(parts) == 1:
        return parts[0]
    out = np.empty((len(parts[0]), len(masks[0])), parts[0].dtype)
    for mask, part in zip(masks, parts, strict=True):
        out[:, compact(np.flatnonzero(mask))] = part
    return out


def side_by_side(parts: Sequence[Array | Lazy]) -> Any:
    """`np.hstack` that loads nothing."""
    if len(parts) == 1:
        return parts[0]
    return Lazy(Stacked(parts)) if any(isinstance(x, Lazy) for x in parts) else np.hstack(parts)


def end_to_end(parts: Sequence[Array | Lazy]) -> Any:
    """`np.vstack` that loads nothing."""
    return parts[0] if len(parts) == 1 else side_by_side([x.T for x in parts]).T


def is_stored(value: Any) -> bool:
    """Whether `value` is an HDF5 dataset, a memory-mapped array or a Dask array."""
    while type(value) is np.ndarray and value.base is not None:
        value = value.base
    return isinstance(value, np.memmap) or is_dataset(value) or is_dask(value)


def is_dataset(value: Any) -> bool:
    """Whether `value` is an `h5py.Dataset`."""
    return _is(value, "h5py", "Dataset")


def is_dask(value: Any) -> bool:
    """Whether `value` is a Dask array."""
    return _is(value, "dask.array", "Array")


def lazy_runs(value: Any, time: int, run: int | None) -> list[Lazy] | None:
    """The runs in an array for which `is_stored` holds, or None if it has to be loaded."""
    count = 1 if run is None else value.shape[run]
    if is_dask(value):
        parts = [value] if run is None else [value[k] for k in range(count)]
        moved = [np.moveaxis(x, time - (run is not None), 0) for x in parts]
        return [Lazy(InDask(x.reshape(len(x), -1))) for x in moved]
    if isinstance(value, np.ndarray):
        store = stores.of_mapped(value)
    elif (
        value.file.driver in ("sec2", "windows")
        and value.name
        and os.path.isfile(value.file.filename)
    ):
        if writable := value.file.mode != "r":
            value.file.flush()
        store = stores.of_dataset(value)
        if writable:  # merely closing the file changes it
            store.stamp = ()
    else:
        store = None
    if store is None:
        return None
    if isinstance(value, np.ndarray) or not (value.is_virtual or value.external):
        limits.check_written(value.size, store.packed)
    return [Lazy(StoredRun(store, time, run, k)) for k in range(count)]


def _is(value: Any, module: str, name: str) -> bool:
    """Whoever has such a value has imported its module."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


__getattr__ = moved_from(__name__)
