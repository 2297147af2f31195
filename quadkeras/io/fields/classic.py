"""Refuse a classic NetCDF file that was cut short, of which the library would read zeros."""

import math
from pathlib import Path
from typing import BinaryIO

from quadkeras.utils import limits

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
# The bytes of a value, by the number of its type in the header.
_ITEM_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def check_whole(path: Path) -> None:
    """Compare the file's size with what its header declares. HDF5 does so itself for NetCDF 4."""
    with path.open("rb") as stream, limits.parsing("NetCDF"):
        signature = stream.read(4)
        if signature not in SIGNATURES:
            return
        declared = _Header(stream, version=signature[3]).end_of_data()
    size = path.stat().st_size
    if size < declared:
        raise limits.Refusal(
            f"{path.name} is cut short: it has {size:,} of the {declared:,} bytes that its header "
            "declares. Save or copy it again."
        )


class _Header:
    """Reads the header once, from just after the signature."""

    def __init__(self, stream: BinaryIO, version: int) -> None:
        self.stream = stream
        self.count_size = 8 if version == 5 else 4
        self.offset_size = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        """The offset just past the last value."""
        records = self._count()
        lengths = []
        for _ in self._list():
            self._skip(self._count())  # the dimension's name
            lengths.append(self._count())
        self._skip_attributes()
        ends = []
        in_record = []
        for _ in self._list():
            self._skip(self._count())  # the variable's name
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _ITEM_SIZES[self._integer(4)] * math.prod(filter(None, shape))
            self._count()  # the declared size, which overflows for large variables
            end = self._integer(self.offset_size) + size
            if shape[:1] == [0]:  # along the unlimited dimension
                in_record.append((end, size))
            else:
                ends.append(end)
        # Only a record of one variable has no padding.
        stride = sum(_padded(size) if len(in_record) > 1 else size for _, size in in_record)
        if records:
            ends += [end + (records - 1) * stride for end, _ in in_record]
        return max(ends, default=0)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())  # the attribute's name
            item_size = _ITEM_SIZES[self._integer(4)]
            self._skip(item_size * self._count())

    def _list(self) -> range:
        self._integer(4)  # the tag that says what is listed
        return range(self._count())

    def _skip(self, size: int) -> None:
        self.stream.seek(_padded(size), 1)

    def _count(self) -> int:
        return self._integer(self.count_size)

    def _integer(self, size: int) -> int:
        raw = self.stream.read(size)
        if len(raw) < size:
            raise EOFError("it ends in its header")
        return int.from_bytes(raw, "big")


def _padded(size: int) -> int:
    return size + -size % 4
