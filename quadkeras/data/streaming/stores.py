"""Arrays in files. A store holds a path and no open file, so any process can read from it."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.utils import limits
from quadkeras.utils.typing import Array

# Gaps of up to _GAP bytes between wanted values are read along with them, _SPAN bytes at a time.
_GAP, _SPAN = 1 << 14, 1 << 22
# HDF5 keeps kilobytes of bookkeeping for each chunk that one read touches.
_CHUNKS_A_READ = 2048


class Store(ABC):
    """An array of any number of axes.

    Attributes:
        shape: with the axes as they are stored, the slowest first.
        axes: for each axis as the user sees it, the stored one.
        chunks: the shape of the blocks that can only be read whole.
        packed: the bytes that it takes on the disk.
        missing: the value that stands for a missing one, if any does.
    """

    missing: Any = None

    def __init__(
        self, path: str | Path | None, shape: Sequence[int], dtype: Any, kind: str
    ) -> None:
        self.path = os.path.abspath(path) if path else ""
        self.shape, self.dtype = tuple(shape), np.dtype(dtype)
        self.axes, self.chunks = tuple(range(len(shape))), (1,) * len(shape)
        self.kind, self.stamp = kind, self._stamp() if path else ()
        self.packed = on_disk(path) if path else 0

    def read(self, box: Sequence[slice]) -> Array:
        """The values in a box, in the stored order."""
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
        return out["real"] + 1j * out["imag"] if self.dtype.names else out

    def _stamp(self) -> tuple[int, ...]:
        status = os.stat(self.path)
        return status.st_size, status.st_mtime_ns

    @abstractmethod
    def _fill(self, out: Array, box: Sequence[slice]) -> None: ...


class Raw(Store):
    """Values that lie in a file as they would in memory, from `offset` on.

    They are read and not mapped, since mapped pages count as the process's memory.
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
        start = self.offset + sum(k.start * s for k, s in zip(box, self.strides, strict=True))
        with open(self.path, "rb", buffering=0) as stream:
            _gather(stream, out, start, self.strides)


def _gather(stream: Any, out: Array, start: int, strides: Sequence[int]) -> None:
    """Fill `out` from the values at `start` that lie `strides` apart."""
    inner = out.itemsize + sum((n - 1) * s for n, s in zip(out.shape[1:], strides[1:], strict=True))
    whole_rows, stride = inner * len(out) == out.nbytes, strides[0]
    if whole_rows and (stride == inner or len(out) == 1):
        _read_into(stream, out.reshape(-1).view(np.uint8), start)
    elif stride - inner <= _GAP and inner <= _SPAN:
        step = max(_SPAN // stride, 1)
        for k in range(0, len(out), step):
            part = out[k : k + step]
            span = np.empty((len(part) - 1) * stride + inner, np.uint8)
            _read_into(stream, span, start + k * stride)
            part[...] = np.ndarray(part.shape, out.dtype, span, strides=strides)
    elif whole_rows:
        for k, row in enumerate(out.reshape(len(out), -1).view(np.uint8)):
            _read_into(stream, row, start + k * stride)
    else:
        for k, part in enumerate(out):
            _gather(stream, part, start + k * stride, strides[1:])


def _read_into(stream: Any, buffer: Array, start: int) -> None:
    stream.seek(start)
    while (count := stream.readinto(buffer)) < len(buffer):
        if not count:
            raise EOFError("the values end early")
        buffer = buffer[count:]


class Chunked(Store):
    """An HDF5 dataset that only the library can read."""

    def __init__(self, dataset: Any) -> None:
        super().__init__(dataset.file.filename, dataset.shape, dataset.dtype, "HDF5")
        self.name, self.blocks = dataset.name, dataset.chunks or dataset.shape
        if dataset.id.get_create_plist().get_nfilters():
            self.chunks = dataset.chunks

    def _fill(self, out: Array, box: Sequence[slice]) -> None:
        import h5py

        counts = [n / block + 1 for n, block in zip(out.shape, self.blocks, strict=True)]
        axis = int(np.argmax(counts))
        step = self.blocks[axis] * math.ceil(_CHUNKS_A_READ * counts[axis] / math.prod(counts))
        # Without a cache, only the wanted part of an uncompressed chunk is read.
        with h5py.File(self.path, "r", rdcc_nbytes=0) as file:
            source, target, first = list(box), [slice(None)] * len(box), box[axis].start
            for k in range(0, out.shape[axis], step):
                target[axis] = slice(k, end := min(k + step, out.shape[axis]))
                source[axis] = slice(first + k, first + end)
                file[self.name].read_direct(out, tuple(source), tuple(target))


def on_disk(path: str | Path) -> int:
    """A file's bytes without its holes, which make it as long as it declares for nothing."""
    status = os.stat(path)
    return 512 * getattr(status, "st_blocks", 0) or status.st_size


def of_dataset(dataset: Any) -> Store:
    """The store of an `h5py.Dataset`."""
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
    """The store of a memory-mapped array or a view of one, if its file has the same values."""
    root = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    if not (isinstance(root, np.memmap) and root.filename and os.path.isfile(root.filename)):
        return None
    strides = [
        s if n > 1 else array.itemsize for n, s in zip(array.shape, array.strides, strict=True)
    ]
    if root.mode == "c" or min(strides) <= 0 or np.ma.isMaskedArray(array):
        return None
    root.flush()
    order = sorted(range(array.ndim), key=lambda k: -strides[k])
    shape, strides = [array.shape[k] for k in order], [strides[k] for k in order]
    offset = root.offset + array.ctypes.data - root.ctypes.data
    store = Raw(root.filename, shape, array.dtype, "array", offset, strides)
    store.axes = tuple(map(order.index, range(array.ndim)))
    # Another file may have taken the name since the array was mapped.
    spots = [[(n - 1) * k // 4 for n in shape] for k in range(5)]
    same = (
        store.read([slice(k, k + 1) for k in spot]).tobytes()
        == array.transpose(order)[tuple(slice(k, k + 1) for k in spot)].tobytes()
        for spot in spots
    )
    with suppress(limits.Refusal):
        return store if all(same) else None
    return None
