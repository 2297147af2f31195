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

    ndim = 2
    dtype = np.dtype(np.float64)
    itemsize = 8

    @property
    def T(self) -> Any:
        """The transpose."""
        return Lazy(_Transposed(self))

    def __getitem__(self, key: Any) -> Any:
        keys = _row_and_column_keys(key)
        if keys is None:
            return self._values()[key]
        rows, columns = map(within, self._index, keys)
        kind = _Copy if _has_list(keys) else Lazy
        part = kind(self._source, (rows, columns))

        is_number = [not isinstance(each, slice) and each.ndim == 0 for each in keys]
        if any(is_number):  # A number drops its axis.
            return part._values()[tuple(0 if drops else slice(None) for drops in is_number)]
        return part

    def __setitem__(self, key: Any, value: Any) -> None:
        self._writable()[key] = value

    def __contains__(self, value: Any) -> bool:
        return value in self._values()

    def __copy__(self, _memo: Any = None) -> Array:
        return np.array(self)

    __deepcopy__ = __copy__

    def __iter__(self) -> Iterator[Array]:
        rows_a_read = max(plans.STRIP // max(self.shape[1], 1), 1)
        for first in range(0, len(self), rows_a_read):
            yield from np.asarray(self[first : first + rows_a_read])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        check_room(
            self.nbytes,
            f"Loading {self.shape[0]:,} × {self.shape[1]:,} values",
            "Take some rows or columns, or reduce the states with basis=POD(20) (--rank 20).",
        )
        out = np.empty(self.shape, dtype)
        if self.size:
            for strip in strips([self]):
                out[strip.rows, compact(strip.columns)] = evaluate(strip.plan([self]))
        return out

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        outputs = options.get("out")
        if outputs:
            options["out"] = tuple(x._writable() if isinstance(x, Lazy) else x for x in outputs)
        if method == "at" and isinstance(inputs[0], Lazy):
            inputs[0]._writable()  # `at` writes to its first input.
        arrays = [x._values() if isinstance(x, Lazy) else x for x in inputs]
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        """Return any other public member of an array. A method loads the values when called."""
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"Neither lazy states nor arrays have {name!r}.")
        if not callable(getattr(np.ndarray, name)):
            return getattr(self._values(), name)

        def method(*args: Any, **options: Any) -> Any:
            return getattr(self._values(), name)(*args, **options)

        return method

    def _values(self) -> Array:
        """Load the values read-only, or a change such as `sort()` would be lost without a word."""
        values = np.asarray(self)
        values.flags.writeable = False
        return values

    def _writable(self) -> Array:
        """Return the values to write to. Only a `_Copy` has any."""
        raise ValueError("These states are read-only. Change a copy: np.array(states).")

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
        if self._held is None:
            keys = _row_and_column_keys(key)
            if keys is not None and _has_list(keys):
                return super().__getitem__(key)
        return self._values()[key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._values(), dtype, copy=copy)

    def _values(self) -> Array:
        if self._held is None:
            self._held = super().__array__()
        return self._held

    def _writable(self) -> Array:
        return self._values()


def frozen(x: Any) -> Any:
    """Return the matrix `x` in a form that a slice does not load whole, as it would a `_Copy`."""
    if not isinstance(x, _Copy):
        return x
    return Lazy(x._source, x._index) if x._held is None else x._held


class _Transposed(Source):
    """The transpose of the lazy matrix `x`."""

    def __init__(self, x: Lazy) -> None:
        self.x = x
        self.shape = x.shape[::-1]
        self.grain = x._source.grain[::-1]
        self.name = x._source.name
        self.in_dask = x._source.in_dask

    def plan(self, rows: Index, columns: Index) -> Plan:
        return [np.transpose, plan(self.x, columns, rows)]


def _row_and_column_keys(key: Any) -> tuple[Any, ...] | None:
    """Split an index into one for the rows and one for the columns, each a slice or an array.

    Returns:
        The pair, or None if the index mixes the two axes or adds one.
    """
    keys = list(key) if isinstance(key, tuple) else [key]
    ellipses = [position for position, each in enumerate(keys) if each is ...]
    if len(ellipses) == 1:
        position = ellipses[0]
        other_keys = len(keys) - 1
        keys[position : position + 1] = [slice(None)] * (2 - other_keys)
    keys += [slice(None)] * (2 - len(keys))
    keys = [each if isinstance(each, slice) else np.asarray(each) for each in keys]

    arrays = [each for each in keys if not isinstance(each, slice)]
    # `None` and a lone truth value add an axis.
    adds_axis = any(array.dtype.kind in "Ob" and array.ndim == 0 for array in arrays)
    mixes_axes = sum(array.ndim for array in arrays) > 1
    if adds_axis or mixes_axes or len(keys) > 2:
        return None
    return tuple(keys)


def _has_list(keys: tuple[Any, ...]) -> bool:
    """Return whether one of the `keys` is a list or a mask, rather than a slice or a number."""
    return any(np.ndim(key) > 0 for key in keys)
