"""Matrices whose values are elsewhere, and plans for getting some of them."""

from abc import ABC, abstractmethod
from numbers import Integral
from typing import Any

import numpy as np

from quadkeras.utils.typing import Array

Index = range | Array
# An array, a Dask array, or a list of a function and the plans of its arguments. Dask finds its
# own arrays in such a list, and can send the rest to any worker.
Plan = Any
# The number of values that are read at a time.
STRIP = 1 << 22


class Source(ABC):
    """Where the values of a `View` matrix come from.

    Attributes:
        shape: the numbers of rows and of columns.
        name: the file, for messages.
        grain: how many rows, and how many columns, can only be read together.
        in_dask: whether plans hold Dask arrays.
    """

    shape: tuple[int, int]
    name = ""
    grain = (1, 1)
    in_dask = False

    @abstractmethod
    def plan(self, rows: Index, columns: Index) -> Plan:
        """Return the plan that gets these `rows` and `columns` as a float64 array."""

    def places(self, columns: Array) -> Array:
        """Return a key for each of the `columns`, by which they sort into the stored order."""
        return columns


class View:
    """Some rows and columns of a source.

    Args:
        source: where the values are.
        index: the source's rows and its columns; by default all.
    """

    def __init__(self, source: Source, index: tuple[Index, Index] | None = None) -> None:
        self._source = source
        self._index = index or (range(source.shape[0]), range(source.shape[1]))
        rows, columns = self._index
        self.shape = (len(rows), len(columns))
        self.size = self.shape[0] * self.shape[1]
        self.nbytes = 8 * self.size

    def __len__(self) -> int:
        return self.shape[0]


def plan(x: Array | View, rows: Index, columns: Index) -> Plan:
    """Return the plan that gets these `rows` and `columns` of `x`. For an array, that is them."""
    if isinstance(x, View):
        source_rows, source_columns = x._index
        return x._source.plan(within(source_rows, rows), within(source_columns, columns))
    return x[compact(rows)][:, compact(columns)]


def places(x: Array | View, columns: Array) -> Array:
    """Return `Source.places` for these `columns` of any matrix `x`."""
    if isinstance(x, View):
        _, source_columns = x._index
        return x._source.places(numbered(within(source_columns, columns)))
    return columns


def evaluate(steps: Plan) -> Any:
    """Carry out the plan `steps`, and return its result."""
    if not isinstance(steps, list):
        return np.asarray(steps)
    function, *arguments = steps
    return function(*map(evaluate, arguments))


def numbered(index: Index) -> Array:
    """Return `index` as an array."""
    return np.arange(index.start, index.stop, index.step) if isinstance(index, range) else index


def compact(index: Index) -> slice | Array:
    """Return `index` as a slice if it has no holes, since a slice copies nothing."""
    if len(index) and _is_consecutive(index):
        return slice(int(index[0]), int(index[-1]) + 1)
    return numbered(index)


def within(index: Index, key: Any) -> Index:
    """Return `index[key]`, without spelling out a long range.

    Args:
        index: a range or an array.
        key: a slice, a range, a whole number, a list of those numbers, or a mask.

    Returns:
        A range or an array, even for a single number.
    """
    if isinstance(key, range):
        key = compact(key)
    if isinstance(key, slice):
        return index[key]

    count = len(index)
    key = np.array([key] if isinstance(key, Integral) else key, ndmin=1)
    if key.dtype == bool and len(key) == count:
        key = np.flatnonzero(key)
    if key.size and (key.dtype.kind not in "iu" or key.min() < -count or key.max() >= count):
        raise IndexError(f"Give whole numbers below {count}, or a mask of that length.")
    positions = key.astype(np.intp) % max(count, 1)  # Negative ones count from the end.
    if isinstance(index, range):
        return index.start + index.step * positions
    return index[positions]


def _is_consecutive(index: Index) -> bool:
    if isinstance(index, range):
        return index.step == 1
    return bool((np.diff(index) == 1).all())
