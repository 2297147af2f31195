"""Runs that are not loaded, on which code that was written for arrays still works."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from quadkeras.data.streaming import plans
from quadkeras.data.streaming.passes import strips
from quadkeras.data.streaming.plans import (
    Index,
    Plan,
    Source,
    View,
    compact,
    evaluate,
    plan,
    within,
)
from quadkeras.utils.memory import check_room
from quadkeras.utils.typing import Array


class Lazy(View, NDArrayOperatorsMixin):
    """A read-only float64 matrix that stays in its file or in Dask.

    Slices and lists of rows or of columns are lazy too. A single row or column is an array.
    `np.asarray`, arithmetic and the other members of an array load the values.
    """

    ndim, dtype, itemsize = 2, np.dtype(np.float64), 8

    @property
    def T(self) -> Any:
        """The transpose."""
        return Lazy(_Transposed(self))

    def __getitem__(self, key: Any) -> Any:
        if not (keys := _two_keys(key)):
            return self._values()[key]
        rows, columns = map(within, self._index, keys)
        single = [not (isinstance(k, slice) or k.ndim) for k in keys]
        part = (_Copy if _lists(keys) else Lazy)(self._source, (rows, columns))
        if any(single):
            return part._values()[tuple(0 if one else slice(None) for one in single)]
        return part

    def __setitem__(self, key: Any, value: Any) -> None:
        self._writable()[key] = value

    def __contains__(self, value: Any) -> bool:
        return value in self._values()

    def __copy__(self, _memo: Any = None) -> Array:
        return np.array(self)

    __deepcopy__ = __copy__

    def __iter__(self) -> Iterator[Array]:
        step = max(plans.STRIP // max(self.shape[1], 1), 1)
        for k in range(0, len(self), step):
            yield from np.asarray(self[k : k + step])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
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
        if out := options.get("out"):
            options["out"] = tuple(x._writable() if isinstance(x, Lazy) else x for x in out)
        if method == "at" and isinstance(inputs[0], Lazy):
            inputs[0]._writable()
        arrays = (x._values() if isinstance(x, Lazy) else x for x in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"Neither lazy states nor arrays have {name!r}.")
        if not callable(getattr(np.ndarray, name)):
            return getattr(self._values(), name)
        return lambda *args, **options: getattr(self._values(), name)(*args, **options)

    def _values(self) -> Array:
        """Read-only, or a change such as `sort()` would be lost without a word."""
        values = np.asarray(self)
        values.flags.writeable = False
        return values

    def _writable(self) -> Array:
        if not isinstance(self, _Copy):
            raise ValueError("These states are read-only. Change a copy: np.array(states).")
        return self._values()

    def __repr__(self) -> str:
        return f"Lazy({self.shape[0]} × {self.shape[1]}, in {self._source.name or 'Dask'})"


class _Copy(Lazy):
    """Listed rows or columns. NumPy would copy them, so they can be written to.

    Further lists stay lazy. Any other use loads the values once, and works on that array.
    """

    _held: Array | None = None

    @property
    def T(self) -> Any:
        return self._values().T

    def __getitem__(self, key: Any) -> Any:
        lazily = self._held is None and (keys := _two_keys(key)) and _lists(keys)
        return super().__getitem__(key) if lazily else self._values()[key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._values(), dtype, copy=copy)

    def _values(self) -> Array:
        if self._held is None:
            self._held = super().__array__()
        return self._held


def frozen(x: Any) -> Any:
    """`x`, such that no index of a lazy one loads it whole."""
    if not isinstance(x, _Copy):
        return x
    return Lazy(x._source, x._index) if x._held is None else x._held


class _Transposed(Source):
    def __init__(self, x: Lazy) -> None:
        self.x, self.shape, self.grain = x, x.shape[::-1], x._source.grain[::-1]
        self.name, self.in_dask = x._source.name, x._source.in_dask

    def plan(self, rows: Index, columns: Index) -> Plan:
        return [np.transpose, plan(self.x, columns, rows)]


def _two_keys(key: Any) -> tuple[Any, ...]:
    """An index as one for the rows and one for the columns, or nothing if it mixes the two."""
    keys = list(key) if isinstance(key, tuple) else [key]
    if len(dots := [k for k, each in enumerate(keys) if each is ...]) == 1:
        keys[dots[0] : dots[0] + 1] = [slice(None)] * (3 - len(keys))
    keys += [slice(None)] * (2 - len(keys))
    keys = [k if isinstance(k, slice) else np.asarray(k) for k in keys]
    arrays = [k for k in keys if not isinstance(k, slice)]
    # `None` and a lone truth value add an axis.
    adds = any(k.dtype.kind in "Ob" and not k.ndim for k in arrays)
    return () if adds or len(keys) > 2 or sum(k.ndim for k in arrays) > 1 else tuple(keys)


def _lists(keys: tuple[Any, ...]) -> bool:
    return any(np.ndim(k) for k in keys)
