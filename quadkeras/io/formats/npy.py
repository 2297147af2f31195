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
    """Yield one array without a name."""
    file = Stored(path, ".npy")
    with limits.parsing(".npy"):
        size = path.stat().st_size
        _declare(file, "", path, size, open_stream=lambda: path.open("rb"), find_start=lambda: 0)
    yield file


@contextmanager
def open_npz(path: Path) -> Iterator[Stored]:
    """Yield the named arrays of an archive."""
    file = Stored(path, ".npz")
    with limits.parsing(".npz"):
        archive = ZipFile(path)
    with archive:
        with limits.parsing(".npz"):
            size = path.stat().st_size  # what is not compressed may have any size
            limits.check_zip(archive, max(limits.unpacked_limit(size), size))
            for member in archive.infolist():
                if not member.filename.endswith(".npy"):
                    continue
                name = member.filename.removesuffix(".npy")
                open_stream = partial(archive.open, member)
                is_compressed = member.compress_type != ZIP_STORED
                find_start = None if is_compressed else partial(_start, path, archive, member)
                _declare(file, name, path, member.file_size, open_stream, find_start)
        yield file


def _start(path: Path, archive: ZipFile, member: ZipInfo) -> int:
    """Check an uncompressed member, and return where its bytes begin in the file."""
    limits.check_written(member.file_size // 8, on_disk(path))
    with archive.open(member) as stream:
        while stream.read(1 << 20):  # its checksum is compared at the end
            pass
    # Its header is 30 bytes, which end with the lengths of the two fields that follow them.
    with path.open("rb") as raw:
        raw.seek(member.header_offset + 26)
        name_length, extra_length = struct.unpack("<HH", raw.read(4))
    return member.header_offset + 30 + name_length + extra_length


def _declare(
    file: Stored,
    name: str,
    path: Path,
    size: int,
    open_stream: Callable[[], IO[bytes]],
    find_start: Callable[[], int] | None,
) -> None:
    """Add an array in the `.npy` format to `file`, reading only its header.

    Args:
        file: what the array is added to.
        name: its name.
        path: the file on disk.
        size: the array's bytes, with its header.
        open_stream: opens those bytes.
        find_start: gives their position in `path`. `None` if they are compressed, and so cannot
            be streamed.
    """
    with open_stream() as stream:
        is_version_1 = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        shape, is_fortran_order, dtype = read_header(stream)
        header_bytes = stream.tell()
    if not np.dtype(dtype).hasobject and math.prod(shape) * dtype.itemsize > size - header_bytes:
        limits.check_written(math.prod(shape), size)
        raise ValueError(f"too few bytes for the shape {shape}")

    def load() -> Array:
        with open_stream() as stream:
            return npy.read_array(stream, allow_pickle=False)

    file.add(name, shape, dtype, load)
    if find_start is None:
        return

    def open_store() -> Store:
        stored_shape = shape[::-1] if is_fortran_order else shape
        store = Raw(path, stored_shape, dtype, "NumPy", find_start() + header_bytes)
        if is_fortran_order:
            store.axes = store.axes[::-1]
        return store

    file.allow_streaming(name, open_store)
