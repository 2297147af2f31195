"""NumPy's `.npy` and `.npz` files. Pickles are never loaded."""

import math
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO
from zipfile import ZIP_STORED, ZipFile, ZipInfo

import numpy as np
from numpy.lib import format as npy

from quadkeras.data.streaming.stores import Raw, Store, on_disk
from quadkeras.io.formats.stored import Stored
from quadkeras.utils import limits
from quadkeras.utils.typing import Array


@contextmanager
def open_npy(path: Path) -> Iterator[Stored]:
    """One array without a name."""
    file = Stored(path, ".npy")
    with limits.parsing(".npy"):
        _declare(file, "", lambda: path.open("rb"), path.stat().st_size, (path, lambda: 0))
    yield file


@contextmanager
def open_npz(path: Path) -> Iterator[Stored]:
    """An archive of named arrays."""
    file = Stored(path, ".npz")
    with limits.parsing(".npz"):
        archive = ZipFile(path)
    with archive:
        with limits.parsing(".npz"):
            size = path.stat().st_size  # what is not compressed may have any size
            limits.check_zip(archive, max(limits.unpacked_limit(size), size))
            for member in archive.infolist():
                if member.filename.endswith(".npy"):
                    name = member.filename.removesuffix(".npy")
                    start = partial(_start, path, archive, member)
                    place = (path, start) if member.compress_type == ZIP_STORED else None
                    _declare(file, name, partial(archive.open, member), member.file_size, place)
        yield file


def _start(path: Path, archive: ZipFile, member: ZipInfo) -> int:
    """Where an uncompressed member begins in the file."""
    limits.check_written(member.file_size // 8, on_disk(path))
    with archive.open(member) as stream:
        while stream.read(1 << 20):  # its checksum is compared at the end
            pass
    with path.open("rb") as raw:
        raw.seek(member.header_offset + 26)  # the lengths of the name and of the extra field
        return member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4)))


def _declare(
    file: Stored,
    name: str,
    opener: Callable[[], IO[bytes]],
    size: int,
    place: tuple[Path, Callable[[], int]] | None,
) -> None:
    def store(path: Path, start: Callable[[], int]) -> Store:
        found = Raw(path, shape[::-1] if fortran else shape, dtype, "NumPy", start() + header)
        found.axes = found.axes[::-1] if fortran else found.axes
        return found

    def load() -> Array:
        with opener() as stream:
            return npy.read_array(stream, allow_pickle=False)

    with opener() as stream:
        old = npy.read_magic(stream) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            stream
        )
        header = stream.tell()
    if not np.dtype(dtype).hasobject and math.prod(shape) * dtype.itemsize > size - header:
        limits.check_written(math.prod(shape), size)
        raise ValueError(f"too few bytes for the shape {shape}")
    file.add(name, shape, dtype, load)
    if place:
        file.allow_streaming(name, partial(store, *place))
