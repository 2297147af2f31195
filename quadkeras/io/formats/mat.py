"""MATLAB's `.mat` files before version 7.3."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.io.formats.stored import Stored
from quadkeras.utils import limits

_MATRIX, _COMPRESSED = 14, 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_SPARSE, _OPAQUE = 5, 17


@contextmanager
def open_mat(path: Path) -> Iterator[Stored]:
    """The variables, with a struct's fields named `struct.field` and a cell's items `cell{1}`."""
    from scipy.io import matlab

    file, limit = Stored(path, ".mat"), limits.unpacked_limit(path.stat().st_size)
    with limits.parsing(".mat"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        limits.check_unpacked(path.stat().st_size, limit)
        limits.check_room(path.stat().st_size)
        if matlab.matfile_version(path)[0] == 1:
            raw = memoryview(path.read_bytes())
            _check(raw[128:], "<" if raw[126:128] == b"IM" else ">", limit)
            del raw
        else:
            limits.check_values(sum(math.prod(shape) for _, shape, _ in matlab.whosmat(path)))
        for name, value in matlab.loadmat(path).items():
            if not name.startswith("__"):
                _declare(file, name, value)
    yield file


def _declare(file: Stored, name: str, value: Any) -> None:
    if type(value) is not np.ndarray:
        file.others[name] = "a MATLAB table, object or sparse matrix: save a plain array of numbers"
    elif value.dtype.hasobject:
        limits.check_count(value.size)
        for k, item in enumerate(value.ravel(order="F"), 1):
            for key in value.dtype.names or ():
                _declare(file, name + f"({k})" * (value.size > 1) + f".{key}", item[key])
            if not value.dtype.names:
                _declare(file, f"{name}{{{k}}}", item)
    else:
        file.add(name, value.shape, value.dtype, lambda: value)


def _check(data: memoryview, order: str, limit: int) -> None:
    """Check sizes and types first: SciPy allocates what a file declares, and trusts its tags."""
    elements = []
    for kind, body in _elements(data, order):
        size = len(body)
        if kind == _COMPRESSED:  # the first eight bytes declare the size of the rest
            size = struct.unpack(order + "II", zlib.decompressobj().decompress(body[:4096], 8))[1]
        elements.append((kind, body, size))
        limits.check_count(len(elements))
    sizes = [size for _, _, size in elements]
    limits.check_unpacked(sum(sizes), limit)
    # SciPy loads every variable, once `data` is freed, and the states are then copied.
    limits.check_room(sum(sizes) + max(sizes, default=0) - len(data))
    limits.check_room(2 * max((size for k, _, size in elements if k == _COMPRESSED), default=0))
    for kind, body, size in elements:
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(body, size + 17)
            if len(unpacked) > size + 16:  # the tag, and padding
                raise ValueError("a variable is longer than it declares")
            kind, body = next(_elements(memoryview(unpacked), order))
        _check_matrix(kind, body, order)


def _check_matrix(kind: int, body: memoryview, order: str) -> None:
    if kind != _MATRIX:
        raise ValueError(f"an element of unknown type {kind}")
    parts = []
    for part in _elements(body, order):
        parts.append(part)
        limits.check_count(len(parts) // 10)
    if not parts:
        return
    flags = struct.unpack_from(order + "I", parts[0][1])[0]
    if len(parts[0][1]) != 8:
        raise ValueError("damaged flags")
    if (form := flags & 0xFF) not in (_SPARSE, _OPAQUE):
        shape = np.frombuffer(parts[1][1], order + "i4").tolist()
        limits.check_values(math.prod(shape))
        if min(shape) < 0 or math.prod(shape) > len(body):
            raise ValueError(f"too few bytes for the shape {shape}")
    if 4 <= form <= 15:  # text and numbers: flags, shape, name, indices if sparse, and values
        expected = 4 + 2 * (form == _SPARSE) + bool(flags & 0x800)
        if len(parts) != expected or any(kind not in _PLAIN for kind, _ in parts):
            raise ValueError("a damaged array")
    for kind, inner in parts:
        if kind not in _PLAIN:
            _check_matrix(kind, inner, order)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # up to four bytes share their tag's eight
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            at += 8
            continue
        if at + 8 + size > len(data):
            raise ValueError("an element runs past the end")
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
