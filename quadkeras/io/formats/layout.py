"""Find where the titles, the header, the units and the data lie among rows of cells.

Lines are known by their numbers, which count from 1. A "value" is a cell that holds a number, a
mark of a missing value or a timestamp. A "figure" is a value with a digit in it.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from quadkeras.data.trajectories import counted
from quadkeras.io.clock import is_time_name
from quadkeras.io.formats.headers import REMARK, HeaderFinder, are_units
from quadkeras.io.formats.moments import CLOCK, is_stamp
from quadkeras.io.formats.numbers import number
from quadkeras.io.options import Options, skipping
from quadkeras.utils.typing import Array

CellsOfLine = Callable[[int], list[str]]

COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0!|[A-Z]+[!?])|%|//|[@!])")  # but not a sheet's #VALUE!
_SUMMARY = re.compile(r"(total|sum|mean|average|min|max|std|count|end)(imum)?\b.*|.*:", re.I)
_STARTS_WITH_NUMBER = re.compile(r"\W*\d")
_STARTS_WITH_WORD = re.compile(r"\W*[^\W\d]{2}|[^\W\d]\W*$")  # two letters, or one alone
_MISTYPED_NUMBER = re.compile(r"[-+.]*\d[-+.\deE]*")
_TECPLOT_BLOCK = re.compile(r"\b(F|DATAPACKING)\s*=\s*(FE)?BLOCK", re.I)

_SAMPLE_STRIDES = 40  # the sample takes about one in each fortieth of the rows
# The header is sought among this many title lines, and then comments, nearest the data.
_TITLES_SEARCHED = 1999
_COMMENTS_SEARCHED = 4
_LINES_NOTED = 3  # of those between the header and the data, each with a note of its own


@dataclass(frozen=True)
class Layout:
    """Where a table's parts lie.

    Attributes:
        header: the columns' names, if there are any.
        rows: the numbers of the lines of data.
        width: the number of columns.
        units: the cells of the line under the header, if that is not data.
        start_and_step: those of the time, if the first column only counts the steps.
    """

    header: list[str] | None
    rows: Array
    width: int
    units: Sequence[str] = ()
    start_and_step: tuple[float, float] | None = None

    @property
    def min_width(self) -> int:
        """The number of cells that a line must have. It may lack a last column of remarks."""
        if self.header and len(self.header) > 1 and REMARK.fullmatch(self.header[-1]):
            return self.width - 1
        return self.width


def kept(lines: Any, count: int, options: Options) -> Array:
    """Return those `lines` that the options do not skip, in a file of `count` lines."""
    lines = np.asarray(lines, int)
    for first, last in options.skipped_lines(count):
        lines = lines[(lines < first) | (lines > last)]
    return lines


def sample(rows: Array, text: Callable[[int], str]) -> list[int]:
    """Pick some lines of data: from the second half, and if possible starting with a number."""
    second_half = rows[len(rows) // 2 :]
    stride = len(rows) // _SAMPLE_STRIDES + 1
    picked = second_half[::-stride].tolist()
    return [line for line in picked if _STARTS_WITH_NUMBER.match(text(line))] or picked


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a missing value or a timestamp."""
    return number(cell) is not None or number(cell, ",") is not None or is_stamp(cell)


def _is_figure(cell: str) -> bool:
    return is_value(cell) and re.search(r"\d", cell) is not None


@dataclass(frozen=True)
class _Pattern:
    """What the rows of data look like, judged by a sample of them.

    Attributes:
        width: the commonest number of cells.
        example: one sampled row of that width.
        numeric: the columns in which some sampled row holds a figure.
        ends_empty: whether the last cell of every sampled row is empty.
    """

    width: int
    example: list[str]
    numeric: list[int]
    ends_empty: bool

    @classmethod
    def of(cls, rows: Array, cells: CellsOfLine) -> "_Pattern":
        """Find the pattern from a sample of the `rows`."""
        sampled = [cells(line) for line in sample(rows, lambda line: "".join(cells(line)))]
        width = Counter(map(len, sampled)).most_common(1)[0][0]
        typical = [row for row in sampled if len(row) == width]
        columns = zip(*typical, strict=True)
        numeric = [k for k, column in enumerate(columns) if any(map(_is_figure, column))]
        ends_empty = not any(row[-1] for row in sampled if row)
        return cls(width, typical[0], numeric, ends_empty)

    def is_data(self, row: list[str]) -> bool:
        """Whether a row has the usual width, and values in all the numeric columns."""
        if len(row) != self.width:
            return False
        cells = [row[k] for k in self.numeric]
        return (
            any(map(_is_figure, cells)) and all(map(is_value, cells)) and not is_time_name(row[0])
        )

    def is_words(self, row: list[str]) -> bool:
        """Whether a row is surely a title, a header or units.

        Words among numbers may be a typing error in a row of data, which must not be skipped.
        """
        figures = [cell for cell in row if _is_figure(cell)]
        if all(map(is_value, row)):
            return not figures and "-" in row  # as the unit of a column that has none
        if all(map(_MISTYPED_NUMBER.fullmatch, row)):
            return False
        if not figures or any(map(is_time_name, row)) or are_units(row):
            return True
        has_label = 0 in self.numeric and _STARTS_WITH_WORD.match(row[0]) is not None
        return has_label and (len(row) != self.width or _count_up(figures) or _is_summary(row))

    def is_closing(self, row: list[str]) -> bool:
        """Whether a row at the end of the file is words or a summary, and so can be skipped."""
        if self.is_data(row):
            return False
        is_summary = 0 in self.numeric and _is_summary(row)
        return (self.is_words(row) or is_summary) and not all(map(is_value, row))


def _count_up(figures: list[str]) -> bool:
    """Whether two or more cells count from 0 or from 1, as the names of channels do."""
    from_zero = [str(k) for k in range(len(figures))]
    from_one = [str(k + 1) for k in range(len(figures))]
    return len(figures) >= 2 and figures in (from_zero, from_one)


def _is_summary(row: list[str]) -> bool:
    """Whether a row starts with a word such as "total", or with a label and a colon."""
    return _SUMMARY.fullmatch(row[0]) is not None


def find_layout(
    rows: Array,
    cells: CellsOfLine,
    notes: list[str],
    options: Options,
    names: Callable[[int, int], list[str]] | None = None,
    comments: Sequence[int] = (),
    spaced: bool = False,
) -> Layout:
    """Sort a file's lines into titles, a header, units, data and closing lines.

    Args:
        rows: the numbers of the lines that hold cells, in order.
        cells: splits a line as a row of data.
        notes: what is skipped is appended, for the user.
        options: the user's choices. `header` is a line, `False` for none, or `None` to find it.
        names: splits a line, which may be a comment, as a header of a given width. By default a
            header is split like a row of data.
        comments: the numbers of the comment lines.
        spaced: whether white space separates the cells. Any sentence could then pass for a header.

    Returns:
        The layout.
    """
    chosen = options.header
    if chosen and (chosen >= rows[-1] or not (chosen in rows or chosen in comments)):
        raise ValueError(f"Line {chosen} is empty, skipped or the last, so it is no header.")
    titles = rows[rows <= (chosen or 0)].tolist()
    rows = rows[rows > (chosen or 0)]
    pattern = _Pattern.of(rows, cells)
    start, end = _extent_of_data(rows, cells, pattern, options)
    titles += rows[:start].tolist()

    def names_on(line: int) -> list[str]:
        if names is None:
            return cells(line)
        return names(line, pattern.width - 1 if pattern.ends_empty else pattern.width)

    finder = HeaderFinder(pattern.width, max(pattern.numeric, default=0) + 1, spaced)
    header_line = chosen
    if chosen is None:
        comments_above = [line for line in comments if line < rows[start]]
        header_line = _find_header_line(finder, titles, comments_above, names_on)
    header = names_on(header_line) if header_line else None
    below_header = [line for line in titles if header_line and line > header_line]
    units = names_on(below_header[0]) if below_header else []

    notes += _notes_on_comments(comments, header_line)
    noted = below_header[:_LINES_NOTED]
    for line in noted:
        what = "the units on line" if finder.fits(names_on(line)) else "line"
        notes.append(f"skipped {what} {line}")
    other_titles = [line for line in titles if line != header_line and line not in noted]
    if other_titles:
        notes.append(f"skipped {counted(len(other_titles), 'title line')}")
    if end < len(rows):
        notes.append(f"skipped {counted(len(rows) - end, 'closing line')}")
    # Whatever lies above a header that the user has chosen may be skipped.
    for line in below_header if chosen else titles:
        _check_title(line, cells(line))

    rows = rows[start:end]
    if header is None:
        return _without_header(rows, cells, pattern.width, notes)
    start_and_step = _start_and_step(header, units)
    first_cells = [cells(line)[0] for line in rows[:3]]
    header = _completed(finder.trimmed(header), pattern.example, first_cells)
    return Layout(header, rows, len(header) or pattern.width, units, start_and_step)


def _extent_of_data(
    rows: Array, cells: CellsOfLine, pattern: _Pattern, options: Options
) -> tuple[int, int]:
    """Return `start` and `end`, such that `rows[start:end]` are the lines of data."""
    start = next((k for k, line in enumerate(rows) if pattern.is_data(cells(line))), None)
    if start is None:
        if len(rows) == 1 and not options.header:
            raise ValueError("The file has one line, and it is not numbers. Add a row a sample.")
        # With no numbers to go by, the first line is the header, unless the user has said.
        return (1 if options.header is None else 0), len(rows)
    end = len(rows)
    while end > start + 1 and pattern.width > 1 and pattern.is_closing(cells(rows[end - 1])):
        end -= 1
    # Faulty rows above the first good one count as data, so that they are reported.
    while start and not pattern.is_words(cells(rows[start - 1])):
        start -= 1
    return start, end


def _find_header_line(
    finder: HeaderFinder, titles: list[int], comments: list[int], names_on: CellsOfLine
) -> int | None:
    """Find the header among the title lines above the data, or else among the comments there."""
    comment_names = {line: names_on(line) for line in reversed(comments[-_COMMENTS_SEARCHED:])}
    title_names = {line: names_on(line) for line in reversed(titles[-_TITLES_SEARCHED:])}
    return finder.among_titles(title_names) or finder.among_comments(comment_names)


def _notes_on_comments(comments: Sequence[int], header_line: int | None) -> list[str]:
    notes = []
    skipped = [line for line in comments if line != header_line]
    if skipped:
        notes.append(f"skipped {counted(len(skipped), 'comment line')}")
    if header_line in comments:
        notes.append(f"names from the comment on line {header_line}")
    return notes


def _check_title(line: int, row: list[str]) -> None:
    """Refuse to skip a line that looks like data, or that changes what the data mean."""
    if len(row) > 1 and all(map(_is_figure, row)):
        raise ValueError(
            f"Line {line} holds numbers, but lies above the header or has another number of "
            f"cells than the later lines. Complete it, or leave it out with {skipping(line)}."
        )
    if _TECPLOT_BLOCK.search(" ".join(row)):
        raise ValueError("This zone lists one variable after another. Export it in POINT format.")


def _without_header(rows: Array, cells: CellsOfLine, width: int, notes: list[str]) -> Layout:
    """The layout where no line of words names the columns. The first row may number them."""
    first_row = cells(rows[0])
    counting = [str(k) for k in range(width)]
    if first_row == ["", *counting[:-1]] and len(rows) > 1:
        return Layout(first_row, rows[1:], len(first_row))  # pandas' index and unnamed columns
    if width > 2 and first_row == counting:
        notes.append(f"line {rows[0]} counts 0, 1, 2, … like a header, but is read as data")
    return Layout(None, rows, width)


def _start_and_step(header: list[str], units: list[str]) -> tuple[float, float] | None:
    """The time's start and step, which Rigol's oscilloscopes write among the units."""
    settings = dict(zip(map(str.lower, header), units, strict=False))
    if not (settings.get("start") and settings.get("increment")):
        return None
    start = number(settings["start"])
    step = number(settings["increment"])
    if start is None or step is None:
        return None
    return start, step


def _completed(header: list[str], example: list[str], first_cells: list[str]) -> list[str]:
    """Name a first column that the header leaves out.

    Args:
        header: the names that the file gives.
        example: a row of data.
        first_cells: the top three cells of the first column.
    """
    if len(header) == len(example) - 1:
        if first_cells == ["1", "2", "3"] and is_time_name(header[0]):
            return ["", *header]  # R's row numbers
        if len(example) > 1 and is_stamp(example[0]) and CLOCK.fullmatch(example[1]):
            return ["date", *header]  # one timestamp, split at its space
    return header
