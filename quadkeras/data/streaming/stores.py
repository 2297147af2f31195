"""Arrays in files. A store holds a path and no open file, so any process can read from it."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.utils import limits
from quadkeras.utils.typing import Array

# Gaps of up to _GAP bytes between wanted values are read along with them, _SPAN bytes at a time.
_GAP = 1 << 14
_SPAN = 1 << 22
# HDF5 keeps kilobytes of bookkeeping for each chunk that one read touches.
_CHUNKS_A_READ = 2048


class Store(ABC):
    """An array of any number of axes.

    Args:
        path: the file, if there is a single one.
        shape: with the axes as they are stored, the slowest first.
        dtype: that of the stored values.
        kind: the format's name, for messages.

    Attributes:
        axes: for each axis as the user sees it, the stored one.
        chunks: the shape of the blocks that can only be read whole.
        packed: the bytes that it takes on the disk.
        stamp: the file's size and time when it was opened; empty if changes are not looked for.
        missing: the value that stands for a missing one, if any does.
    """

    missing: Any = None

    def __init__(
        self, path: str | Path | None, shape: Sequence[int], dtype: Any, kind: str
    ) -> None:
        self.path = os.path.abspath(path) if path else ""
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype)
        self.kind = kind
        self.axes = tuple(range(len(shape)))
        self.chunks = (1,) * len(shape)
        self.stamp = self._stamp() if path else ()
        self.packed = on_disk(path) if path else 0

    def read(self, box: Sequence[slice]) -> Array:
        """Read a box of values, unless the file has changed.

        Args:
            box: a slice with a start and a stop for each stored axis.

        Returns:
            The values, with the axes as they are stored. Missing ones are NaN.
        """
        out = np.empty([part.stop - part.start for part in box], self.dtype)
        is_gone = self.path and not os.path.exists(self.path)
        if is_gone or (self.stamp and self._stamp() != self.stamp):
            raise limits.Refusal(
                f"{self.path} has changed since it was opened, or is gone. Its values are read "
                "when needed: open it again, and leave it as it is until the fit is done."
            )
        with limits.parsing(self.kind, f"{self.path}: "):
            self._fill(out, box)
        if self.missing is not None:
            return np.where(out == self.missing, np.nan, out)
        if self.dtype.names:  # Complex numbers are stored as records.
            return out["real"] + 1j * out["imag"]
        return out

    def _stamp(self) -> tuple[int, ...]:
        status = os.stat(self.path)
        return status.st_size, status.st_mtime_ns

    @abstractmethod
    def _fill(self, out: Array, box: Sequence[slice]) -> None:
        """Read the values in `box` into `out`."""


class Raw(Store):
    """Values that lie in a file as they would in memory, from `offset` on.

    They are read and not mapped, since mapped pages count as the process's memory.

    Args:
        offset: the byte at which the first value lies.
        strides: the bytes from one value to the next along each axis; by default those of C order.

    The other arguments are those of `Store`.
    """

    def __init__(
        self,
        path: str | Path,
        shape: Sequence[int],
        dtype: Any,
        kind: str,
        offset: int,
        strides: Sequence[int] | None = None,
    ) -> None:
        super().__init__(path, shape, dtype, kind)
        self.offset = offset
        self.strides = strides or [
            self.dtype.itemsize * math.prod(shape[k + 1 :]) for k in range(len(shape))
        ]

    def _fill(self, out: Array, box: Sequence[slice]) -> None:
        skipped = sum(part.start * stride for part, stride in zip(box, self.strides, strict=True))
        with open(self.path, "rb", buffering=0) as stream:
            _gather(stream, out, self.offset + skipped, self.strides)


def _gather(stream: Any, out: Array, start: int, strides: Sequence[int]) -> None:
    """Fill `out` from the values at the byte `start` that lie `strides` apart, in few reads.

    A row here is all of `out` at one index of its first axis.
    """
    row_stride = strides[0]
    inner_axes = zip(out.shape[1:], strides[1:], strict=True)
    row_extent = out.itemsize + sum((length - 1) * stride for length, stride in inner_axes)
    rows_are_contiguous = row_extent * len(out) == out.nbytes

    if rows_are_contiguous and (row_stride == row_extent or len(out) == 1):
        _read_into(stream, out.reshape(-1).view(np.uint8), start)
    elif row_stride - row_extent <= _GAP and row_extent <= _SPAN:
        # Read several rows along with their gaps, and pick the values out.
        rows_a_read = max(_SPAN // row_stride, 1)
        for first in range(0, len(out), rows_a_read):
            rows = out[first : first + rows_a_read]
            buffer = np.empty((len(rows) - 1) * row_stride + row_extent, np.uint8)
            _read_into(stream, buffer, start + first * row_stride)
            rows[...] = np.ndarray(rows.shape, out.dtype, buffer, strides=strides)
    elif rows_are_contiguous:
        for index, row in enumerate(out.reshape(len(out), -1).view(np.uint8)):
            _read_into(stream, row, start + index * row_stride)
    else:
        for index, row in enumerate(out):
            _gather(stream, row, start + index * row_stride, strides[1:])


def _read_into(stream: Any, buffer: Array, start: int) -> None:
    """Fill `buffer` with the bytes from `start` on. One read may give only some of them."""
    stream.seek(start)
    count = stream.readinto(buffer)
    while count < len(buffer):
        if not count:
            raise EOFError("the values end early")
        buffer = buffer[count:]
        count = stream.readinto(buffer)


class Chunked(Store):
    """An HDF5 dataset that only the library can read.

    Attributes:
        name: its path inside the file.
        blocks: the shape of HDF5's chunks. They are also `chunks` if a filter, such as compression,
            makes it read them whole.
    """

    def __init__(self, dataset: Any) -> None:
        super().__init__(dataset.file.filename, dataset.shape, dataset.dtype, "HDF5")
        self.name = dataset.name
        self.blocks = dataset.chunks or dataset.shape
        if dataset.id.get_create_plist().get_nfilters():
            self.chunks = dataset.chunks

    def _fill(self, out: Array, box: Sequence[slice]) -> None:
        import h5py

        # Cut the box along the axis with the most chunks, so that no read touches too many.
        counts = [length / block + 1 for length, block in zip(out.shape, self.blocks, strict=True)]
        axis = int(np.argmax(counts))
        layers_a_read = math.ceil(_CHUNKS_A_READ * counts[axis] / math.prod(counts))
        step = self.blocks[axis] * layers_a_read

        source = list(box)
        target = [slice(None)] * len(box)
        origin = box[axis].start
        # Without a cache, only the wanted part of an uncompressed chunk is read.
        with h5py.File(self.path, "r", rdcc_nbytes=0) as file:
            for first in range(0, out.shape[axis], step):
                stop = min(first + step, out.shape[axis])
                target[axis] = slice(first, stop)
                source[axis] = slice(origin + first, origin + stop)
                file[self.name].read_direct(out, tuple(source), tuple(target))


def on_disk(path: str | Path) -> int:
    """Return the bytes that a file takes on the disk. A sparse file's length can be far more."""
    status = os.stat(path)
    return 512 * getattr(status, "st_blocks", 0) or status.st_size


def of_dataset(dataset: Any) -> Store:
    """Return the store of an `h5py.Dataset`: a `Raw` one, if its bytes are as NumPy has them."""
    from h5py import h5t

    offset = dataset.id.get_offset() if dataset.id.get_storage_size() else None
    store: Store
    if offset is not None and dataset.id.get_type().equal(h5t.py_create(dataset.dtype)):
        store = Raw(dataset.file.filename, dataset.shape, dataset.dtype, "HDF5", offset)
    else:
        store = Chunked(dataset)
    if not (dataset.is_virtual or dataset.external):
        store.packed = min(store.packed, dataset.id.get_storage_size())
    return store


def of_mapped(array: Array) -> Store | None:
    """Return the store of a memory-mapped `array`, or of a view of one.

    Returns:
        None unless its file has the same values, and can be read forwards.
    """
    root = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    if not (isinstance(root, np.memmap) and root.filename and os.path.isfile(root.filename)):
        return None
    # The stride of an axis of length 1 is arbitrary.
    strides = [
        stride if length > 1 else array.itemsize
        for length, stride in zip(array.shape, array.strides, strict=True)
    ]
    is_copy_on_write = root.mode == "c"
    if is_copy_on_write or min(strides) <= 0 or np.ma.isMaskedArray(array):
        return None
    root.flush()

    slowest_first = sorted(range(array.ndim), key=lambda axis: -strides[axis])
    stored_shape = [array.shape[axis] for axis in slowest_first]
    stored_strides = [strides[axis] for axis in slowest_first]
    offset = root.offset + array.ctypes.data - root.ctypes.data
    store = Raw(root.filename, stored_shape, array.dtype, "array", offset, stored_strides)
    store.axes = tuple(slowest_first.index(axis) for axis in range(array.ndim))
    # Another file may have taken the name since the array was mapped.
    return store if _agrees_on_diagonal(store, array.transpose(slowest_first)) else None


def _agrees_on_diagonal(store: Store, array: Array) -> bool:
    """Return whether `store` has the values of `array` at five points from corner to corner."""
    for quarter in range(5):
        point = [(length - 1) * quarter // 4 for length in store.shape]
        box = [slice(index, index + 1) for index in point]
        try:
            stored = store.read(box)
        except limits.Refusal:
            return False
        if stored.tobytes() != array[tuple(box)].tobytes():
            return False
    return True
