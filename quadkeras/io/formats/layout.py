"""Where the title, the header, the units and the data lie among rows of cells."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from quadkeras.data.trajectories import counted
from quadkeras.io.clock import is_time_name
from quadkeras.io.formats.numbers import number
from quadkeras.io.formats.stamps import is_stamp

Cells = Callable[[int], list[str]]
COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0!|[A-Z]+[!?])|%|//)")  # but not a spreadsheet's #VALUE!
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/°%].*|[-1]?|[mµμunk]?(s|m|g|V|A|N|Pa|Hz|W|K)|sec|min|rad|deg")


def sample(rows: Sequence[int]) -> Sequence[int]:
    """Some rows from the second half, which are data unless the file is nearly all title."""
    half = rows[len(rows) // 2 :]
    return half[:: len(half) // 20 + 1]


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a missing value or a timestamp."""
    return number(cell) is not None or number(cell, ",") is not None or is_stamp(cell)


def find_layout(
    rows: list[int], cells: Cells, notes: list[str]
) -> tuple[list[str] | None, list[int]]:
    """The header, if there is one, and the rows of data."""
    body = [cells(k) for k in sample(rows)]
    width = Counter(map(len, body)).most_common(1)[0][0]
    columns = zip(*(row for row in body if len(row) == width), strict=True)
    numeric = [k for k, column in enumerate(columns) if any(map(_is_figure, column))]

    def is_data(row: list[str]) -> bool:
        found = [row[k] for k in numeric] if len(row) == width else []
        return any(found) and all(map(is_value, found)) and not any(map(is_time_name, row[:1]))

    start = next((k for k, line in enumerate(rows) if is_data(cells(line))), None)
    if start is None:
        if len(rows) == 1:
            raise ValueError("The file has one line, and it is not numbers. Add a row a sample.")
        start = 1
    # Words among numbers are a typing error in a row of data, which must not pass for a title.
    while start and not _is_words(cells(rows[start - 1])):
        start -= 1
    top = [cells(k) for k in rows[max(start - 2, 0) : start]]
    end = start
    if len(top) == 2 and _is_full(top[0], width) and _are_units(top[1], top[0]):
        end -= 1
        notes.append(f"skipped the units on line {rows[end]}")
    header: list[str] | None = cells(rows[end - 1]) if end else None
    if header is not None and not _has_time(header) and sum(map(bool, header)) == 1 < width - 1:
        header = None  # a title
    if header is not None:
        end -= 1
        first = [cells(k)[0] for k in rows[start : start + 3]]
        if len(header) == width - 1 and first == ["1", "2", "3"] and _has_time(header[:1]):
            header = ["", *header]  # R leaves out the name of its row numbers
    elif (row := cells(rows[start])) == ["", *map(str, range(width - 1))] and rows[start + 1 :]:
        header, start = row, start + 1  # pandas, with its index and unnamed columns
    elif width > 2 and row == list(map(str, range(width))):
        notes.append(f"line {rows[start]} counts 0, 1, 2, … like a header, but is read as data")
    for line in rows[:end]:
        if len(row := cells(line)) > 1 and all(map(_is_figure, row)):
            raise ValueError(
                f"Line {line} holds numbers, but lies above the header or has another number of "
                "cells than the later lines. Complete it, or start it with #."
            )
    if end:
        notes.append(f"skipped {counted(end, 'title line')}")
    return header, rows[start:]


def _is_figure(cell: str) -> bool:
    return is_value(cell) and re.search(r"\d", cell) is not None


def _has_time(row: list[str]) -> bool:
    return any(map(is_time_name, row))


def _is_full(row: list[str], width: int) -> bool:
    named = sum(map(bool, row))
    return _is_words(row) and width - 1 <= len(row) <= width + 1 and named >= max(width - 2, 2)


def _is_words(row: list[str]) -> bool:
    figures = set(filter(_is_figure, row))
    units = figures == {"1"} and all(map(_UNIT.fullmatch, row))
    return not all(map(is_value, row)) and (not figures or units or _has_time(row))


def _are_units(row: list[str], above: list[str]) -> bool:
    if _has_time(row):
        return False
    return _has_time(above) or all(map(_UNIT.fullmatch, row))
