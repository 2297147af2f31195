"""A file's named arrays, known by their shapes until they are needed."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.data.streaming.fields import StoredRun
from quadkeras.data.streaming.lazy import Lazy
from quadkeras.data.streaming.passes import Strip, strips, total
from quadkeras.data.streaming.plans import Plan, numbered
from quadkeras.data.streaming.stores import Store
from quadkeras.data.trajectories import listed
from quadkeras.io.clock import is_time_array
from quadkeras.io.formats.stamps import in_seconds
from quadkeras.utils import limits
from quadkeras.utils.typing import Array

_LONGEST_TEXT = 40_000  # bytes


class Stored:
    """What a reader of arrays fills. The one array of a `.npy` file has the name `""`.

    Attributes:
        shapes: the shapes of the arrays of numbers.
        others: for every other entry, why it is not read.
        notes: what was decided, for the user.
    """

    def __init__(self, path: Path, kind: str, loaded: bool = False) -> None:
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.others: dict[str, str] = {}
        self.notes: list[str] = []
        self._kind, self._limit = kind, limits.unpacked_limit(path.stat().st_size)
        self._in_memory = loaded  # The reader has loaded its arrays already.
        self._loaders: dict[str, tuple[Callable[[], Any], int]] = {}
        self._texts: dict[tuple[str, int], Callable[[], Any]] = {}  # by name and size
        self._loaded: dict[str, Array] = {}
        self._stores: dict[str, Callable[[], Store]] = {}
        self._streamed: Sequence[str] = ()

    def add(
        self, name: str, shape: Sequence[int], dtype: Any, load: Callable[[], Any], item: int = 0
    ) -> None:
        """Declare an array. The fields of a record array become arrays of their own."""
        limits.check_count(len(self.shapes) + len(self.others) + 1)
        item = max(item, dtype.itemsize, 8)
        if dtype.hasobject:
            self.others[name] = "Python objects or references, which are never loaded"
        elif dtype.names:
            for key in dtype.names:
                if not dtype[key].shape:
                    part = partial(lambda key: load()[key], key)
                    self.add(f"{name}.{key}" if name else key, shape, dtype[key], part, item)
        elif dtype.kind in "Mm" and len(shape) == 1 and shape[0] and is_time_array(name):
            self.add(name, shape, np.dtype(float), lambda: in_seconds(load()), item)
        elif dtype.kind not in "biufc" or min(shape, default=1) < 1:
            self.others[name] = "no numbers"
            if dtype.kind in "SU" and dtype.itemsize <= _LONGEST_TEXT:
                self._texts[name, math.prod(shape)] = load
        else:
            self.shapes[name], self._loaders[name] = tuple(map(int, shape)), (load, item)

    def view(self, names: dict[str, str], stacks: dict[str, list[str]] | None = None) -> "Stored":
        """Some arrays under new `names`, and `stacks` of others along a new first axis."""
        view = copy.copy(self)
        view.shapes = {new: self.shapes[old] for new, old in names.items()}
        view._loaders = {new: self._loaders[old] for new, old in names.items()}
        view._stores = {new: self._stores[old] for new, old in names.items() if old in self._stores}
        view._loaded, view.notes = {}, list(self.notes)
        for new, parts in (stacks or {}).items():
            if len(shapes := {self.shapes[k] for k in parts}) > 1:
                raise ValueError(f"The steps {self.describe(parts)} differ in their shapes.")
            load = partial(lambda parts: [self._loaders[k][0]() for k in parts], parts)
            view.add(new, (len(parts), *shapes.pop()), np.dtype(float), load)
        return view

    def allow_streaming(self, name: str, store: Callable[[], Store]) -> None:
        """Say how a declared array is read a part at a time."""
        self._stores[name] = store

    def expect(self, states: Sequence[str], files: int) -> None:
        """Leave the states in the file if, with as much from the other files, they are large."""
        if 8 * sum(map(self.size, states)) * files > limits.LOADED_BYTES:
            self._streamed = [k for k in states if k in self._stores and self.shapes[k]]

    def runs(self, name: str, time: int, run: int | None, copies: int) -> list[Any]:
        """An array's runs as matrices of times by values. If loaded, it needs room for `copies`."""
        if name not in self._streamed:
            array = np.atleast_1d(self.load(name, copies))
            array = array[None] if run is None else np.moveaxis(array, run, 0)
            array = np.moveaxis(array, time + (run is None or time < run), 1)
            return list(array.reshape(*array.shape[:2], -1))
        with limits.parsing(self._kind):
            store = self._stores[name]()
        limits.check_written(self.size(name), store.packed)
        if self.size(name) <= limits.MAX_VALUES:
            limits.check_unpacked(8 * self.size(name), self._limit)
        count = 1 if run is None else self.shapes[name][run]
        fields = [StoredRun(store, time, run, k) for k in range(count)]
        if store.dtype.kind == "c" or store.dtype.names:
            peaks = reduce(np.maximum, map(_streamed_peaks, fields))
            _drop_imaginary(peaks, self.describe([name]), self.notes)
        return [Lazy(field) for field in fields]

    def size(self, name: str) -> int:
        """The number of values in an array."""
        return math.prod(self.shapes[name])

    def is_vector(self, name: str) -> bool:
        """Whether an array is a row or a column of several values."""
        return sum(n > 1 for n in self.shapes[name]) == 1

    def describe(self, names: Sequence[str] | None = None) -> str:
        """Some arrays with their shapes, or everything in the file."""
        shown = [
            f"{repr(k) if k else 'the array'} ({'×'.join(map(str, self.shapes[k])) or 1})"
            for k in (self.shapes if names is None else names)
        ]
        if names is None:
            shown += [f"{k or 'an array'} ({why})" for k, why in self.others.items()]
        return listed(shown) or "nothing"

    def find(self, name: str | int, option: str) -> str:
        """The array that an option names."""
        if name not in self.shapes:
            raise ValueError(
                f"There is no array of numbers {name!r} for {option}. The file holds "
                f"{self.describe()}."
            )
        return str(name)

    def texts(self, name: str, count: int) -> list[str]:
        """The strings of an array that holds `count` of them, and otherwise none."""
        with limits.parsing(self._kind):
            found = np.ravel(self._texts.get((name, count), list)()).tolist()
        return [x.decode("utf-8", "replace") if isinstance(x, bytes) else x for x in found]

    def load(self, name: str, copies: int = 1) -> Array:
        """An array as float64, after a check of all that has been asked for so far."""
        if name not in self._loaded:
            wanted = [*self._loaded, name]
            limits.check_values(sum(map(self.size, wanted)))
            load, item = self._loaders[name]
            held = sum(array.nbytes for array in self._loaded.values())
            if not self._in_memory:
                limits.check_unpacked(held + item * self.size(name), self._limit)
            # The old .mat reader has loaded its arrays too, but widening them counts as unpacking.
            fresh = item * (not self._in_memory and self._kind != ".mat")
            limits.check_room((fresh + 8 * copies) * self.size(name))
            with limits.parsing(self._kind):
                array = np.asarray(load()).reshape(self.shapes[name])
            self._loaded[name] = real(array, self.describe([name]), self.notes)
        return self._loaded[name]


def real(array: Array, what: str, notes: list[str]) -> Array:
    """The values as float64. An imaginary part may be dropped only if it is rounding."""
    if array.dtype.kind == "c":
        _drop_imaginary(_peaks(array), what, notes)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(array.real, dtype=np.float64)


def _peaks(array: Array) -> Array:
    """The sizes of the largest real part and of the largest imaginary part."""
    size = np.max(abs(array.real), where=np.isfinite(array.real), initial=0)
    return np.array([size, np.max(abs(array.imag), where=~np.isnan(array.real), initial=0)])


def _streamed_peaks(field: StoredRun) -> Array:
    def job(strip: Strip) -> Plan:
        return [
            _peaks,
            [partial(field.values, numbered(strip.pieces[0][1]), numbered(strip.columns))],
        ]

    return total([Lazy(field)], strips([Lazy(field)]), job, np.maximum)


def _drop_imaginary(peaks: Array, what: str, notes: list[str]) -> None:
    size, rest = peaks
    # Spectral solvers gather rounding over many steps: allow half of the digits.
    if not rest <= np.sqrt(np.finfo(peaks.dtype).eps) * size:
        raise ValueError(
            f"The values of {what} are complex, with imaginary parts up to {rest:.3g} beside "
            f"real parts up to {size:.3g}. Save the real part, or both as separate states."
        )
    notes.append(f"dropped the imaginary part of {what}, which is at most {rest:.2g}")
