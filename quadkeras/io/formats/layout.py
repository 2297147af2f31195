"""Where the preamble, the header, the units and the data lie among rows of cells."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from quadkeras.data.trajectories import counted
from quadkeras.io.clock import is_time_name
from quadkeras.io.formats.headers import REMARK, Shape, are_units
from quadkeras.io.formats.moments import CLOCK, is_stamp
from quadkeras.io.formats.numbers import number
from quadkeras.io.options import Options, skipping
from quadkeras.utils.typing import Array

Cells = Callable[[int], list[str]]
COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0!|[A-Z]+[!?])|%|//|[@!])")  # but not a sheet's #VALUE!
_SUMMARY = re.compile(r"(total|sum|mean|average|min|max|std|count|end)(imum)?\b.*|.*:", re.I)


@dataclass(frozen=True)
class Layout:
    """The header, the lines of data with their `width` in cells, and the columns' units.

    With a `ramp`, the first column counts steps, and this is the time's start and step.
    """

    header: list[str] | None
    rows: Array
    width: int
    units: Sequence[str] = ()
    ramp: Sequence[Any] = ()

    @property
    def least(self) -> int:
        """The cells that a line must have. It may end before a last column of remarks."""
        return self.width - bool(
            self.header and self.header[1:] and REMARK.fullmatch(self.header[-1])
        )


def kept(lines: Any, count: int, options: Options) -> Array:
    """Those of `count` lines that are not to be skipped."""
    lines = np.asarray(lines, int)
    for first, last in options.skipped_lines(count):
        lines = lines[(lines < first) | (lines > last)]
    return lines


def sample(rows: Array, text: Callable[[int], str]) -> list[int]:
    """Some rows of data: from the second half, and if possible starting with a number."""
    some = rows[len(rows) // 2 :][:: -(len(rows) // 40 + 1)].tolist()
    return [k for k in some if re.match(r"\W*\d", text(k))] or some


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a missing value or a timestamp."""
    return number(cell) is not None or number(cell, ",") is not None or is_stamp(cell)


def find_layout(
    rows: Array,
    cells: Cells,
    notes: list[str],
    options: Options,
    names: Callable[[int, int], list[str]] | None = None,
    comments: Sequence[int] = (),
    spaced: bool = False,
) -> Layout:
    """Sort the `rows`. `names` splits a line as a header of some width; it may be a comment.

    Where the cells are `spaced`, any sentence could pass for a header.
    """
    chosen = options.header
    if chosen and (chosen >= rows[-1] or not (chosen in rows or chosen in comments)):
        raise ValueError(f"Line {chosen} is empty, skipped or the last, so it is no header.")
    before, rows = rows[rows <= (chosen or 0)].tolist(), rows[rows > (chosen or 0)]
    body = [cells(k) for k in sample(rows, lambda k: "".join(cells(k)))]
    width = Counter(map(len, body)).most_common(1)[0][0]
    row = next(row for row in body if len(row) == width)
    columns = zip(*(row for row in body if len(row) == width), strict=True)
    numeric = [k for k, column in enumerate(columns) if any(map(_is_figure, column))]
    start, end = _extent(rows, cells, width, numeric, options)
    titles = before + rows[:start].tolist()

    def split(k: int) -> list[str]:
        return names(k, width - (not any(row[-1] for row in body))) if names else cells(k)

    shape = Shape(width, max(numeric, default=0) + 1, spaced)
    line = chosen
    if chosen is None:
        remarks = {k: split(k) for k in [k for k in comments if k < rows[start]][:-5:-1]}
        line = shape.header({k: split(k) for k in titles[:-2000:-1]}) or shape.comment(remarks)
    header = split(line) if line else None
    below = [k for k in titles if line and k > line]
    units = split(below[0]) if below else []
    if len(comments) > (line in comments):
        notes.append(f"skipped {counted(len(comments) - (line in comments), 'comment line')}")
    if line in comments:
        notes.append(f"names from the comment on line {line}")
    notes += [f"skipped {'the units on ' * shape.fits(split(k))}line {k}" for k in below[:3]]
    if count := len(titles) - len(below[:3]) - (line in titles):
        notes.append(f"skipped {counted(count, 'title line')}")
    if end < len(rows):
        notes.append(f"skipped {counted(len(rows) - end, 'closing line')}")
    for k in titles if not chosen else below:
        _check_title(k, cells(k))

    rows = rows[start:end]
    ramp: list[float | None] = [None]
    if header is not None:
        settings = dict(zip(map(str.lower, header), units, strict=False))  # as Rigol writes them
        ramp = [number(settings.get(key) or "no") for key in ("start", "increment")]
        header = _completed(shape.trimmed(header), row, [cells(k)[0] for k in rows[:3]])
    elif (first := cells(rows[0])) == ["", *map(str, range(width - 1))] and len(rows) > 1:
        header, rows = first, rows[1:]  # pandas, with its index and unnamed columns
    elif width > 2 and first == list(map(str, range(width))):
        notes.append(f"line {rows[0]} counts 0, 1, 2, … like a header, but is read as data")
    return Layout(header, rows, len(header or ()) or width, units, () if None in ramp else ramp)


def _extent(
    rows: Array, cells: Cells, width: int, numeric: list[int], options: Options
) -> tuple[int, int]:
    """Where the data start and end among the rows."""

    def is_data(row: list[str]) -> bool:
        found = [row[k] for k in numeric] if len(row) == width else []
        return (
            any(map(_is_figure, found)) and all(map(is_value, found)) and not is_time_name(row[0])
        )

    def is_words(row: list[str]) -> bool:
        """Words among numbers may be a typing error in a row of data, which must not be skipped."""
        figures = list(filter(_is_figure, row))
        if all(map(is_value, row)):
            return not figures and "-" in row
        if all(re.fullmatch(r"[-+.]*\d[-+.\deE]*", cell) for cell in row):
            return False
        if not figures or any(map(is_time_name, row)) or are_units(row):
            return True
        counts = [[str(k + first) for k in range(max(len(figures), 2))] for first in (0, 1)]
        labelled = 0 in numeric and re.match(r"\W*[^\W\d]{2}|[^\W\d]\W*$", row[0]) is not None
        return labelled and (len(row) != width or figures in counts or _is_title(row))

    start = next((k for k, line in enumerate(rows) if is_data(cells(line))), None)
    if start is None:
        if len(rows) == 1 and not options.header:
            raise ValueError("The file has one line, and it is not numbers. Add a row a sample.")
        return int(options.header is None), len(rows)
    end = len(rows)
    while end > start + 1 and width > 1 and not is_data(row := cells(rows[end - 1])):
        if not (is_words(row) or (0 in numeric and _is_title(row))) or all(map(is_value, row)):
            break
        end -= 1
    while start and not is_words(cells(rows[start - 1])):
        start -= 1
    return start, end


def _is_title(row: list[str]) -> bool:
    return _SUMMARY.fullmatch(row[0]) is not None


def _completed(header: list[str], row: list[str], first: list[str]) -> list[str]:
    """Name a column that the header leaves out."""
    if len(header) == len(row) - 1:
        if first == ["1", "2", "3"] and is_time_name(header[0]):
            return ["", *header]  # R's row numbers
        if row[1:] and is_stamp(row[0]) and CLOCK.fullmatch(row[1]):
            return ["date", *header]  # one timestamp, split at its space
    return header


def _check_title(line: int, row: list[str]) -> None:
    if len(row) > 1 and all(map(_is_figure, row)):
        raise ValueError(
            f"Line {line} holds numbers, but lies above the header or has another number of "
            f"cells than the later lines. Complete it, or leave it out with {skipping(line)}."
        )
    if re.search(r"\b(F|DATAPACKING)\s*=\s*(FE)?BLOCK", " ".join(row), re.I):
        raise ValueError("This zone lists one variable after another. Export it in POINT format.")


def _is_figure(cell: str) -> bool:
    return is_value(cell) and re.search(r"\d", cell) is not None
