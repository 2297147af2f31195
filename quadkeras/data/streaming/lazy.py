"""A matrix whose values are read when they are needed."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from quadkeras.data.memory import check_room
from quadkeras.typing import Array

Index = range | Array
# An array, a Dask array, or a list of a function and the plans of its arguments. Dask finds its
# own arrays in such a list, and can send the rest to any worker.
Plan = Any
# The number of values that are read at a time.
STRIP = 1 << 22


class Source(ABC):
    """Where the values of a `Lazy` matrix come from.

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


class Lazy(NDArrayOperatorsMixin):
    """A read-only float64 matrix that stays in its file or in Dask.

    Slices and lists of rows or of columns are lazy too. A single row or column is an array.
    `np.asarray`, arithmetic and the methods of an array load the values.
    """

    ndim, dtype = 2, np.dtype(np.float64)

    def __init__(self, source: Source, index: tuple[Index, Index] | None = None) -> None:
        self._source = source
        self._index = index or (range(source.shape[0]), range(source.shape[1]))
        self.shape = len(self._index[0]), len(self._index[1])
        self.size = self.shape[0] * self.shape[1]
        self.nbytes = 8 * self.size
        # Which rows have a missing value, once the values have been checked.
        self._incomplete: Array | None = None

    @property
    def T(self) -> "Lazy":
        """The transpose."""
        return Lazy(_Transposed(self))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        keys = key if isinstance(key, tuple) else (key,)
        keys += (slice(None),) * (2 - len(keys))
        depths = [np.ndim(k) for k in keys]
        if len(keys) > 2 or sum(depths) > 1 or any(k is None or k is ... for k in keys):
            return np.asarray(self)[key]
        single = [
            not (depth or isinstance(k, slice)) for k, depth in zip(keys, depths, strict=True)
        ]
        rows, columns = map(_within, self._index, keys)
        part = Lazy(self._source, (rows, columns))
        if any(single):
            return np.asarray(part)[tuple(0 if one else slice(None) for one in single)]
        return part

    def __iter__(self) -> Iterator[Array]:
        step = max(STRIP // max(self.shape[1], 1), 1)
        for k in range(0, len(self), step):
            yield from np.asarray(self[k : k + step])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        from quadkeras.data.streaming.passes import strips

        check_room(
            self.nbytes,
            f"Loading {self.shape[0]:,} × {self.shape[1]:,} values",
            "Take some rows or columns, or reduce the states with basis=POD(20) (--rank 20).",
        )
        out = np.empty(self.shape, dtype)
        for strip in strips([self]) if self.size else ():
            out[strip.rows, compact(strip.columns)] = evaluate(strip.plan([self]))
        return out

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(x, Lazy) for x in options.get("out", ())):
            raise ValueError("These states are read-only. Change a copy: np.array(states).")
        arrays = (np.asarray(x) if isinstance(x, Lazy) else x for x in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not callable(getattr(np.ndarray, name, None)):
            raise AttributeError(f"Lazy states have no {name!r}. Load them with np.asarray.")
        return lambda *args, **options: getattr(np.asarray(self), name)(*args, **options)

    def __repr__(self) -> str:
        return f"Lazy({self.shape[0]} × {self.shape[1]}, in {self._source.name or 'Dask'})"


class _Transposed(Source):
    def __init__(self, x: Lazy) -> None:
        self.x, self.shape, self.grain = x, x.shape[::-1], x._source.grain[::-1]
        self.name, self.in_dask = x._source.name, x._source.in_dask

    def plan(self, rows: Index, columns: Index) -> Plan:
        return [np.transpose, plan(self.x, columns, rows)]


def plan(x: Array | Lazy, rows: Index, columns: Index) -> Plan:
    """How to get some rows and columns of `x`."""
    if isinstance(x, Lazy):
        return x._source.plan(*map(_within, x._index, (rows, columns)))
    return x[compact(rows)][:, compact(columns)]


def places(x: Array | Lazy, columns: Array) -> Array:
    """`Source.places` for any matrix."""
    if isinstance(x, Lazy):
        return x._source.places(numbered(_within(x._index[1], columns)))
    return columns


def evaluate(steps: Plan) -> Any:
    """Carry out a plan."""
    return steps[0](*map(evaluate, steps[1:])) if isinstance(steps, list) else np.asarray(steps)


def numbered(index: Index) -> Array:
    """An index as an array."""
    return np.arange(index.start, index.stop, index.step) if isinstance(index, range) else index


def compact(index: Index) -> slice | Array:
    """An index as a slice if it has no holes, since a slice copies nothing."""
    if len(index) and (index.step == 1 if isinstance(index, range) else all_next(index)):
        return slice(int(index[0]), int(index[-1]) + 1)
    return numbered(index)


def all_next(index: Array) -> bool:
    """Whether each number is one more than the last."""
    return bool((np.diff(index) == 1).all())


def _within(index: Index, key: Any) -> Index:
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
