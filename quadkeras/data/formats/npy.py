"""NumPy's `.npy` and `.npz` files. Pickles are never loaded."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy

from quadkeras.data.formats import limits
from quadkeras.data.formats.stored import Stored
from quadkeras.typing import Array


@contextmanager
def open_npy(path: Path) -> Iterator[Stored]:
    """One array without a name."""
    file = Stored(path, ".npy")
    with limits.parsing(".npy"):
        _declare(file, "", lambda: path.open("rb"), path.stat().st_size)
    yield file


@contextmanager
def open_npz(path: Path) -> Iterator[Stored]:
    """An archive of named arrays."""
    file = Stored(path, ".npz")
    with limits.parsing(".npz"):
        archive = ZipFile(path)
    with archive:
        with limits.parsing(".npz"):
            limits.check_zip(archive, limits.unpacked_limit(path.stat().st_size))
            for member in archive.infolist():
                if member.filename.endswith(".npy"):
                    name = member.filename.removesuffix(".npy")
                    _declare(file, name, partial(archive.open, member), member.file_size)
        yield file


def _declare(file: Stored, name: str, opener: Callable[[], IO[bytes]], size: int) -> None:
    def load() -> Array:
        with opener() as stream:
            return npy.read_array(stream, allow_pickle=False)

    with opener() as stream:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if not np.dtype(dtype).hasobject and math.prod(shape) * dtype.itemsize > size:
        limits.check_values(math.prod(shape))
        raise ValueError(f"too few bytes for the shape {shape}")
    file.add(name, shape, dtype, load)
