"""MATLAB's `.mat` files before version 7.3.

From version 5, such a file is a header and then a sequence of elements. Each element has a tag,
which gives its type and size, and a body. A matrix's body is again a sequence of elements.
"""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from quadkeras.io.formats.stored import Stored
from quadkeras.utils import limits

_HEADER_BYTES = 128
_TAG_BYTES = 8
# The types of elements.
_MATRIX = 14
_COMPRESSED = 15
_NUMBERS_OR_TEXT = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# The classes of matrices, which are the low byte of their flags.
_SPARSE = 5
_OPAQUE = 17
_CLASSES_OF_NUMBERS_OR_TEXT = range(4, 16)
_COMPLEX_FLAG = 0x800


class _Element(NamedTuple):
    kind: int
    body: memoryview


@contextmanager
def open_mat(path: Path) -> Iterator[Stored]:
    """Yield the variables. A struct's fields are named `struct.field`, a cell's items `cell{1}`."""
    from scipy.io import matlab

    file = Stored(path, ".mat")
    size = path.stat().st_size
    limit = limits.unpacked_limit(size)
    with limits.parsing(".mat"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        limits.check_unpacked(size, limit)
        limits.check_room(size)
        if matlab.matfile_version(path)[0] == 1:  # versions 5 to 7
            _check_file(path, limit)
        else:
            limits.check_values(sum(math.prod(shape) for _, shape, _ in matlab.whosmat(path)))
        for name, value in matlab.loadmat(path).items():
            if not name.startswith("__"):
                _declare(file, name, value)
    yield file


def _declare(file: Stored, name: str, value: Any) -> None:
    """Add a variable to `file`, or each of the arrays in it if it is a struct or a cell."""
    if type(value) is not np.ndarray:
        file.others[name] = "a MATLAB table, object or sparse matrix: save a plain array of numbers"
        return
    if not value.dtype.hasobject:
        file.add(name, value.shape, value.dtype, lambda: value)
        return
    limits.check_count(value.size)
    for k, item in enumerate(value.ravel(order="F"), 1):
        if value.dtype.names:
            struct_name = f"{name}({k})" if value.size > 1 else name
            for key in value.dtype.names:
                _declare(file, f"{struct_name}.{key}", item[key])
        else:
            _declare(file, f"{name}{{{k}}}", item)


def _check_file(path: Path, limit: int) -> None:
    """Check sizes and types first: SciPy allocates what a file declares, and trusts its tags."""
    raw = memoryview(path.read_bytes())
    byte_order = "<" if raw[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    data = raw[_HEADER_BYTES:]
    variables = []
    sizes = []
    for variable in _elements(data, byte_order):
        variables.append(variable)
        sizes.append(_unpacked_size(variable, byte_order))
        limits.check_count(len(variables))
    limits.check_unpacked(sum(sizes), limit)
    # SciPy loads every variable, once `data` is freed, and the states are then copied.
    limits.check_room(sum(sizes) + max(sizes, default=0) - len(data))
    sized = list(zip(variables, sizes, strict=True))
    compressed_sizes = [size for variable, size in sized if variable.kind == _COMPRESSED]
    limits.check_room(2 * max(compressed_sizes, default=0))
    for variable, size in sized:
        if variable.kind == _COMPRESSED:
            variable = _decompressed(variable, size, byte_order)
        _check_matrix(variable, byte_order)


def _unpacked_size(element: _Element, byte_order: str) -> int:
    """The size of an element's body. A compressed one declares it in its first eight bytes."""
    if element.kind != _COMPRESSED:
        return len(element.body)
    tag = zlib.decompressobj().decompress(element.body[:4096], _TAG_BYTES)
    _, size = struct.unpack(byte_order + "II", tag)
    return size


def _decompressed(element: _Element, size: int, byte_order: str) -> _Element:
    """Unpack a compressed element, but little more than the `size` that it declares."""
    max_bytes = _TAG_BYTES + size + 8  # with padding
    unpacked = zlib.decompressobj().decompress(element.body, max_bytes + 1)
    if len(unpacked) > max_bytes:
        raise ValueError("a variable is longer than it declares")
    return next(_elements(memoryview(unpacked), byte_order))


def _check_matrix(matrix: _Element, byte_order: str) -> None:
    """Check that a matrix, and every matrix within it, holds what its flags and shape declare."""
    if matrix.kind != _MATRIX:
        raise ValueError(f"an element of unknown type {matrix.kind}")
    parts = []
    for part in _elements(matrix.body, byte_order):
        parts.append(part)
        limits.check_count(len(parts) // 10)
    if not parts:
        return
    flags = struct.unpack_from(byte_order + "I", parts[0].body)[0]
    if len(parts[0].body) != 8:
        raise ValueError("damaged flags")
    matrix_class = flags & 0xFF
    if matrix_class not in (_SPARSE, _OPAQUE):
        shape = np.frombuffer(parts[1].body, byte_order + "i4").tolist()
        limits.check_values(math.prod(shape))
        if min(shape) < 0 or math.prod(shape) > len(matrix.body):
            raise ValueError(f"too few bytes for the shape {shape}")
    nested = [part for part in parts if part.kind not in _NUMBERS_OR_TEXT]
    if matrix_class in _CLASSES_OF_NUMBERS_OR_TEXT:
        part_count = 4  # the flags, the shape, the name and the values
        if matrix_class == _SPARSE:
            part_count += 2  # the indices of rows and columns
        if flags & _COMPLEX_FLAG:
            part_count += 1  # the imaginary parts
        if len(parts) != part_count or nested:
            raise ValueError("a damaged array")
    for part in nested:
        _check_matrix(part, byte_order)


def _elements(data: memoryview, byte_order: str) -> Iterator[_Element]:
    """Yield the elements that follow each other in `data`."""
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(byte_order + "II", data, position)
        small_size = kind >> 16
        if small_size:  # a body of up to four bytes lies in the second half of its tag
            start = position + 4
            yield _Element(kind & 0xFFFF, data[start : start + small_size])
            position += _TAG_BYTES
            continue
        start = position + _TAG_BYTES
        if start + size > len(data):
            raise ValueError("an element runs past the end")
        yield _Element(kind, data[start : start + size])
        padding = 0 if kind == _COMPRESSED else -size % 8
        position = start + size + padding
