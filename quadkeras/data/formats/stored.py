"""A file's named arrays, known by their shapes until they are needed."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.data.formats import limits
from quadkeras.data.trajectories import listed
from quadkeras.typing import Array


class Stored:
    """What a reader of arrays fills. The one array of a `.npy` file has the name `""`.

    Attributes:
        shapes: the shapes of the arrays of numbers.
        others: for every other entry, why it is not read.
        notes: what was decided, for the user.
    """

    def __init__(self, path: Path, kind: str) -> None:
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.others: dict[str, str] = {}
        self.notes: list[str] = []
        self._kind, self._limit = kind, limits.unpacked_limit(path.stat().st_size)
        self._loaders: dict[str, tuple[Callable[[], Any], int]] = {}
        self._loaded: dict[str, Array] = {}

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
        elif dtype.kind not in "biufc" or min(shape, default=1) < 1:
            self.others[name] = "no numbers"
        else:
            self.shapes[name], self._loaders[name] = tuple(map(int, shape)), (load, item)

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

    def load(self, name: str) -> Array:
        """An array as float64, after a check of all that has been asked for so far."""
        if name not in self._loaded:
            wanted = [*self._loaded, name]
            limits.check_values(sum(map(self.size, wanted)))
            load, item = self._loaders[name]
            held = sum(array.nbytes for array in self._loaded.values())
            limits.check_unpacked(held + item * self.size(name), self._limit)
            with limits.parsing(self._kind):
                array = np.asarray(load()).reshape(self.shapes[name])
            self._loaded[name] = real(array, self.describe([name]), self.notes)
        return self._loaded[name]


def real(array: Array, what: str, notes: list[str]) -> Array:
    """The values as float64. An imaginary part may be dropped only if it is rounding."""
    if array.dtype.kind == "c":
        size = np.max(abs(array.real), where=np.isfinite(array.real), initial=0)
        rest = np.max(abs(array.imag), where=~np.isnan(array.real), initial=0)
        # Spectral solvers gather rounding over many steps: allow half of the digits.
        if not rest <= np.sqrt(np.finfo(array.dtype).eps) * size:
            raise ValueError(
                f"The values of {what} are complex, with imaginary parts up to {rest:.3g} beside "
                f"real parts up to {size:.3g}. Save the real part, or both as separate states."
            )
        notes.append(f"dropped the imaginary part of {what}, which is at most {rest:.2g}")
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(array.real, dtype=np.float64)
