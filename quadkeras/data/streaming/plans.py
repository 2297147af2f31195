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
        """How to get these values as float64."""

    def places(self, columns: Array) -> Array:
        """Numbers that are close for columns that are stored close together."""
        return columns


class View:
    """Some rows and columns of a source."""

    def __init__(self, source: Source, index: tuple[Index, Index] | None = None) -> None:
        self._source = source
        self._index = index or (range(source.shape[0]), range(source.shape[1]))
        self.shape = len(self._index[0]), len(self._index[1])
        self.size = self.shape[0] * self.shape[1]
        self.nbytes = 8 * self.size

    def __len__(self) -> int:
        return self.shape[0]


def plan(x: Array | View, rows: Index, columns: Index) -> Plan:
    """How to get some rows and columns of `x`."""
    if isinstance(x, View):
        return x._source.plan(*map(within, x._index, (rows, columns)))
    return x[compact(rows)][:, compact(columns)]


def places(x: Array | View, columns: Array) -> Array:
    """`Source.places` for any matrix."""
    if isinstance(x, View):
        return x._source.places(numbered(within(x._index[1], columns)))
    return columns


def evaluate(steps: Plan) -> Any:
    """Carry out a plan."""
    return steps[0](*map(evaluate, steps[1:])) if isinstance(steps, list) else np.asarray(steps)


def numbered(index: Index) -> Array:
    """An index as an array."""
    return np.arange(index.start, index.stop, index.step) if isinstance(index, range) else index


def compact(index: Index) -> slice | Array:
    """An index as a slice if it has no holes, since a slice copies nothing."""
    if len(index) and (
        index.step == 1 if isinstance(index, range) else (np.diff(index) == 1).all()
    ):
        return slice(int(index[0]), int(index[-1]) + 1)
    return numbered(index)


def within(index: Index, key: Any) -> Index:
    """`index[key]`, without spelling out a long range."""
    if isinstance(key, range):
        key = compact(key)
    if isinstance(key, slice):
        return index[key]
    key = np.array([key] if isinstance(key, Integral) else key, ndmin=1)
    if key.dtype == bool and len(key) == len(index):
        key = np.flatnonzero(key)
    if key.size and (
        key.dtype.kind not in "iu" or key.min() < -len(index) or key.max() >= len(index)
    ):
        raise IndexError(f"Give whole numbers below {len(index)}, or a mask of that length.")
    key = key.astype(np.intp) % max(len(index), 1)
    return index.start + index.step * key if isinstance(index, range) else index[key]
