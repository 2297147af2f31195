"""A file's named arrays, known by their shapes until they are needed."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from pathlib import Path
from typing import Any, NamedTuple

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

_MAX_STRING_BYTES = 40_000
_FLOAT_BYTES = 8


class _Loader(NamedTuple):
    """Reads a whole array, which takes `value_bytes` of memory for each value."""

    load: Callable[[], Any]
    value_bytes: int


class Stored:
    """The arrays of one file. A reader declares them, and each is loaded when it is asked for.

    The one array of a `.npy` file has the name `""`.

    Args:
        path: the file, whose size limits how much may be unpacked from it.
        kind: its format, as messages name it.
        loaded: whether the reader has loaded its arrays already.

    Attributes:
        shapes: the shapes of the arrays of numbers.
        others: for every other entry, why it is not read.
        notes: what was decided, for the user.
    """

    def __init__(self, path: Path, kind: str, loaded: bool = False) -> None:
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.others: dict[str, str] = {}
        self.notes: list[str] = []
        self._kind = kind
        self._unpacked_limit = limits.unpacked_limit(path.stat().st_size)
        self._in_memory = loaded
        self._loaders: dict[str, _Loader] = {}
        self._string_loaders: dict[tuple[str, int], Callable[[], Any]] = {}  # by name and size
        self._loaded: dict[str, Array] = {}
        self._stores: dict[str, Callable[[], Store]] = {}
        self._streamed: Sequence[str] = ()

    def add(
        self,
        name: str,
        shape: Sequence[int],
        dtype: Any,
        load: Callable[[], Any],
        value_bytes: int = 0,
    ) -> None:
        """Declare an array. The fields of a record array become arrays of their own.

        Args:
            name: what the user calls it.
            shape: its shape.
            dtype: the NumPy type of what `load` returns.
            load: reads the whole array.
            value_bytes: the memory that `load` takes for each value, if more than `dtype` says.
        """
        limits.check_count(len(self.shapes) + len(self.others) + 1)
        value_bytes = max(value_bytes, dtype.itemsize, _FLOAT_BYTES)
        if dtype.hasobject:
            self.others[name] = "Python objects or references, which are never loaded"
        elif dtype.names:
            for key in dtype.names:
                if not dtype[key].shape:
                    field_name = f"{name}.{key}" if name else key
                    load_field = partial(_load_field, load, key)
                    self.add(field_name, shape, dtype[key], load_field, value_bytes)
        elif dtype.kind in "Mm" and len(shape) == 1 and shape[0] and is_time_array(name):
            self.add(name, shape, np.dtype(float), lambda: in_seconds(load()), value_bytes)
        elif dtype.kind not in "biufc" or min(shape, default=1) < 1:
            self.others[name] = "no numbers"
            if dtype.kind in "SU" and dtype.itemsize <= _MAX_STRING_BYTES:
                self._string_loaders[name, math.prod(shape)] = load
        else:
            self.shapes[name] = tuple(map(int, shape))
            self._loaders[name] = _Loader(load, value_bytes)

    def view(self, names: dict[str, str], stacks: dict[str, list[str]] | None = None) -> "Stored":
        """Show some of the arrays as a file of their own.

        Args:
            names: for each new name, the array that it stands for.
            stacks: for each further name, the arrays that it stacks along a new first axis.

        Returns:
            The view, of which nothing is loaded yet.
        """
        view = copy.copy(self)
        view.shapes = {new: self.shapes[old] for new, old in names.items()}
        view._loaders = {new: self._loaders[old] for new, old in names.items()}
        view._stores = {new: self._stores[old] for new, old in names.items() if old in self._stores}
        view._loaded = {}
        view.notes = list(self.notes)
        for new, steps in (stacks or {}).items():
            shapes = {self.shapes[step] for step in steps}
            if len(shapes) > 1:
                raise ValueError(f"The steps {self.describe(steps)} differ in their shapes.")
            shape = (len(steps), *shapes.pop())
            view.add(new, shape, np.dtype(float), partial(self._load_each, steps))
        return view

    def _load_each(self, names: list[str]) -> list[Any]:
        return [self._loaders[name].load() for name in names]

    def allow_streaming(self, name: str, store: Callable[[], Store]) -> None:
        """Say how a declared array is read a part at a time."""
        self._stores[name] = store

    def expect(self, states: Sequence[str], files: int) -> None:
        """Decide to stream these arrays if, with as much from each of `files`, they are large."""
        total_bytes = _FLOAT_BYTES * sum(map(self.size, states)) * files
        if total_bytes > limits.LOADED_BYTES:
            self._streamed = [name for name in states if name in self._stores and self.shapes[name]]

    def runs(self, name: str, time: int, run: int | None, copies: int) -> list[Any]:
        """Split an array into runs.

        Args:
            name: the array.
            time: its axis of time.
            run: its axis of runs, or `None` if it holds one run.
            copies: how many copies of it must fit in memory, if it is loaded.

        Returns:
            For each run, a matrix of times by values: an array, or a `Lazy` if it is streamed.
        """
        if name in self._streamed:
            return self._streamed_runs(name, time, run)
        array = np.atleast_1d(self.load(name, copies))
        array = array[None] if run is None else np.moveaxis(array, run, 0)
        if run is None or time < run:  # the axis of runs has come in front of it
            time += 1
        array = np.moveaxis(array, time, 1)
        return list(array.reshape(*array.shape[:2], -1))

    def _streamed_runs(self, name: str, time: int, run: int | None) -> list[Lazy]:
        with limits.parsing(self._kind):
            store = self._stores[name]()
        size = self.size(name)
        limits.check_written(size, store.packed)
        if size <= limits.MAX_VALUES:
            limits.check_unpacked(_FLOAT_BYTES * size, self._unpacked_limit)
        run_count = 1 if run is None else self.shapes[name][run]
        runs = [StoredRun(store, time, run, k) for k in range(run_count)]
        if store.dtype.kind == "c" or store.dtype.names:  # MATLAB's complex numbers are records
            peaks = reduce(np.maximum, map(_streamed_peaks, runs))
            _check_imaginary(peaks, self.describe([name]), self.notes)
        return [Lazy(each) for each in runs]

    def size(self, name: str) -> int:
        """The number of values in an array."""
        return math.prod(self.shapes[name])

    def is_vector(self, name: str) -> bool:
        """Whether an array is a row or a column of several values."""
        long_axes = [length for length in self.shapes[name] if length > 1]
        return len(long_axes) == 1

    def describe(self, names: Sequence[str] | None = None) -> str:
        """List some arrays with their shapes, or everything in the file, for a message."""
        shown = []
        for name in self.shapes if names is None else names:
            label = repr(name) if name else "the array"
            shape = "×".join(map(str, self.shapes[name])) or "1"
            shown.append(f"{label} ({shape})")
        if names is None:
            shown += [f"{name or 'an array'} ({why})" for name, why in self.others.items()]
        return listed(shown) or "nothing"

    def find(self, name: str | int, option: str) -> str:
        """Return the name that an option gives, after checking that there is such an array."""
        if name not in self.shapes:
            raise ValueError(
                f"There is no array of numbers {name!r} for {option}. The file holds "
                f"{self.describe()}."
            )
        return str(name)

    def texts(self, name: str, count: int) -> list[str]:
        """The strings of an array that holds `count` of them, and otherwise none."""
        load = self._string_loaders.get((name, count))
        if load is None:
            return []
        with limits.parsing(self._kind):
            strings = np.ravel(load()).tolist()
        return [x.decode("utf-8", "replace") if isinstance(x, bytes) else x for x in strings]

    def load(self, name: str, copies: int = 1) -> Array:
        """Return an array as float64, after checking that `copies` of it fit in memory."""
        if name not in self._loaded:
            self._check_limits(name, copies)
            with limits.parsing(self._kind):
                array = np.asarray(self._loaders[name].load()).reshape(self.shapes[name])
            self._loaded[name] = real(array, self.describe([name]), self.notes)
        return self._loaded[name]

    def _check_limits(self, name: str, copies: int) -> None:
        """Refuse an array that is too large, together with those that are loaded already."""
        size = self.size(name)
        limits.check_values(size + sum(map(self.size, self._loaded)))
        reading_bytes = self._loaders[name].value_bytes * size
        if not self._in_memory:
            held_bytes = sum(array.nbytes for array in self._loaded.values())
            limits.check_unpacked(held_bytes + reading_bytes, self._unpacked_limit)
        new_bytes = _FLOAT_BYTES * copies * size
        # The old .mat reader has loaded its arrays too, but widening them counts as unpacking.
        if not self._in_memory and self._kind != ".mat":
            new_bytes += reading_bytes
        limits.check_room(new_bytes)


def _load_field(load: Callable[[], Any], key: str) -> Array:
    return load()[key]


def real(array: Array, what: str, notes: list[str]) -> Array:
    """Return the values as float64. An imaginary part may be dropped only if it is rounding."""
    if array.dtype.kind == "c":
        _check_imaginary(_peaks(array), what, notes)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(array.real, dtype=np.float64)


def _peaks(array: Array) -> Array:
    """The sizes of the largest real part and of the largest imaginary part."""
    real_peak = np.max(abs(array.real), where=np.isfinite(array.real), initial=0)
    imaginary_peak = np.max(abs(array.imag), where=~np.isnan(array.real), initial=0)
    return np.array([real_peak, imaginary_peak])


def _streamed_peaks(run: StoredRun) -> Array:
    """The `_peaks` of a run that is read a part at a time."""

    def plan(strip: Strip) -> Plan:
        rows = strip.pieces[0][1]
        read = partial(run.values, numbered(rows), numbered(strip.columns))
        return [_peaks, [read]]

    return total([Lazy(run)], strips([Lazy(run)]), plan, np.maximum)


def _check_imaginary(peaks: Array, what: str, notes: list[str]) -> None:
    """Refuse an imaginary part that is more than rounding, and otherwise note that it is lost."""
    real_peak, imaginary_peak = peaks
    # Spectral solvers gather rounding over many steps: allow half of the digits.
    tolerance = np.sqrt(np.finfo(peaks.dtype).eps) * real_peak
    if not imaginary_peak <= tolerance:  # NaN is refused too
        raise ValueError(
            f"The values of {what} are complex, with imaginary parts up to {imaginary_peak:.3g} "
            f"beside real parts up to {real_peak:.3g}. Save the real part, or both as separate "
            "states."
        )
    notes.append(f"dropped the imaginary part of {what}, which is at most {imaginary_peak:.2g}")
