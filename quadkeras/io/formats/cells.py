"""Turn the columns of a text, a spreadsheet or a frame into a table."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from quadkeras.data.trajectories import counted
from quadkeras.io.clock import is_time_name
from quadkeras.io.formats import stamps, zones
from quadkeras.io.formats.headers import REMARK
from quadkeras.io.formats.layout import CellsOfLine, Layout
from quadkeras.io.formats.moments import CLOCK, is_stamp
from quadkeras.io.formats.numbers import decimal_mark, number
from quadkeras.io.options import (
    AXIS,
    DATES,
    HEADER,
    RUN,
    STATES,
    Options,
    header_on,
    leaving,
    skipping,
)
from quadkeras.io.table import Table, coded
from quadkeras.utils.limits import check_room
from quadkeras.utils.typing import Array

_TIME_OF_DAY = re.compile(r"\d\d?:\d\d[\d:.,]*( ?[AP]M)?", re.I)
_ENDS_IN_OFFSET = re.compile(r":\d\d[\d.,]* ?(Z|[-+][\d:]+)$")
_NAME_OF_DATES = re.compile("date|day|time|stamp", re.I)
# The memory that a row and a cell take as Python objects, without the cell's characters.
_ROW_BYTES = 130
_CELL_BYTES = 85


class _Strings(NamedTuple):
    """A column of strings, coded so that a cell which repeats is parsed only once.

    Attributes:
        distinct: the different cells, stripped, in the order in which they appear.
        codes: for each row, the index of its cell in `distinct`.
    """

    distinct: list[str]
    codes: Array


def columns_of(layout: Layout, cells: CellsOfLine) -> tuple[list[Array], Array]:
    """Split the lines of data into columns of strings, leaving out repeats of the header.

    Returns:
        The columns, and the number of the line that each of their rows comes from.
    """
    last_row = cells(layout.rows[-1])
    row_bytes = _ROW_BYTES + sum(_CELL_BYTES + len(cell) for cell in last_row)
    check_room(len(layout.rows) * row_bytes)
    rows = {}
    for line in layout.rows.tolist():
        row = cells(line)
        if row != layout.header:
            rows[line] = row
    for line, row in rows.items():
        _check_width(line, row, layout)
    padded = [[*row, ""][: layout.width] for row in rows.values()]
    grid = np.array(padded, dtype=object).reshape(-1, layout.width)
    return list(grid.T), np.array(list(rows))


def _check_width(line: int, row: list[str], layout: Layout) -> None:
    # Empty cells beyond the width are allowed: a separator at the end of a line makes one.
    if len(row) < layout.min_width or any(row[layout.width :]):
        others_have = "the header has" if layout.header else "most lines have"
        raise ValueError(
            f"Line {line} has {counted(len(row), 'cell')}, but {others_have} {layout.width}. "
            "Give every line one cell a column, with NaN for a missing value, or leave it out with "
            f"{skipping(line)}. If the header is another line, give its number with {HEADER}; "
            "header=False (--header none) reads no names."
        )


def to_table(
    layout: Layout,
    columns: list[Array],
    lines: Array | None,
    notes: list[str],
    options: Options,
    decimal: str | None = None,
    points_may_group: bool = False,
) -> Table:
    """Read each column as numbers, timestamps or text. Durations count as timestamps.

    Args:
        layout: gives the header and the units.
        columns: each of floats, of NumPy's dates or durations, or of strings (as objects).
        lines: each row's line in the file, or `None` if the source has no lines.
        notes: what has been decided so far, for the user. More is appended.
        options: the user's choices.
        decimal: the decimal mark with which some columns have been parsed already, if any.
        points_may_group: whether a point, as in `1.234`, could set off thousands.

    Returns:
        The table. A column that cannot be read has a message in its `faults`.
    """
    header, columns = _without_empty_last_columns(layout.header, columns, notes)
    row_count = len(columns[0])
    if not row_count:
        raise ValueError("The file holds no data. Give it a row of numbers for each sample.")
    # Each column is contiguous in memory, since each is looked at alone.
    values = np.empty((row_count, len(columns)), order="F")
    table = Table(values, tuple(header) if header else None, lines, units=tuple(layout.units))
    strings = {k: _coded(column) for k, column in enumerate(columns) if column.dtype == object}

    if options.decimal:
        decimal = options.decimal
    else:
        decimal = decimal_mark(_placed_cells(table, strings), points_may_group, decimal) or "."
    if decimal == ",":
        notes.append("decimal commas")

    _read_columns(table, columns, strings, decimal, notes, options)
    _join_parts_of_date(table, notes, options)
    if layout.start_and_step:
        start, step = layout.start_and_step
        values[:, 0] = start + step * values[:, 0]
        table.units = ("s",)
        notes.append("the first column counts increments from the header's start")
    table.notes = tuple(notes)
    return table


def _without_empty_last_columns(
    header: list[str] | None, columns: list[Array], notes: list[str]
) -> tuple[list[str] | None, list[Array]]:
    """Drop the empty columns at the end that have no name, or a name such as "comment"."""
    while len(columns) > 1:
        name = header[-1] if header else ""
        if not (REMARK.fullmatch(name) and _is_empty(columns[-1])):
            break
        columns = columns[:-1]
        if header:
            header = header[:-1]
        notes.append("skipped an empty last column")
    return header, columns


def _is_empty(column: Array) -> bool:
    if column.dtype == object:
        return not any(column)
    return bool(np.isnan(column).all())


def _coded(column: Array) -> _Strings:
    distinct, codes = coded(column.tolist())
    return _Strings([cell.strip() for cell in distinct], codes)


def _placed_cells(table: Table, strings: dict[int, _Strings]) -> Iterator[tuple[str, str]]:
    """Yield each distinct cell after the row where it first appears, as a message names that."""
    for distinct, codes in strings.values():
        first_rows = np.searchsorted(np.maximum.accumulate(codes), range(len(distinct)))
        yield from zip(map(table.row, first_rows), distinct, strict=True)


def _name(table: Table, index: int) -> str:
    return table.header[index] if table.header else ""


def _read_columns(
    table: Table,
    columns: list[Array],
    strings: dict[int, _Strings],
    decimal: str,
    notes: list[str],
    options: Options,
) -> None:
    """Fill the table's values, text, faults and stamps from the columns."""
    # The columns of written timestamps are parsed last, since one timestamp may span several.
    stamp_texts: dict[int, Array] = {}
    for k, column in enumerate(columns):
        if column.dtype.kind in "mM":
            table.values[:, k] = stamps.in_seconds(column)
            table.stamps.append(k)
            continue
        if k in strings:
            column = _read_strings(table, k, strings[k], stamp_texts, decimal, options)
        table.values[:, k] = column
        if k not in table.text and _may_spell_dates(table, k, options):
            with suppress(ValueError):  # they are plain numbers after all
                table.values[:, k] = stamps.of_digits(column, table.row, options.dates)
                table.stamps.append(k)
    _read_stamps(table, stamp_texts, notes, options)


def _read_strings(
    table: Table,
    index: int,
    strings: _Strings,
    stamp_texts: dict[int, Array],
    decimal: str,
    options: Options,
) -> Array:
    """Return a column's numbers, with NaN for each cell that is not one.

    A column with such a cell is kept in `table.text`. It is also added to `stamp_texts` if it
    holds timestamps, and otherwise to `table.faults`.
    """
    cells, codes = strings
    first_filled = next((cell for cell in cells if cell), "")
    holds_stamps = is_stamp(first_filled, options.dates, number(cells[0]))
    if stamp_texts and _TIME_OF_DAY.fullmatch(cells[0]):  # times of day beside their dates
        holds_stamps = True
    holds_offsets = _follows_date_and_time(index, stamp_texts) and zones.are_bare_offsets(cells)

    numbers: list[float | None] = [None] * len(cells)
    if not (holds_stamps or holds_offsets):
        numbers = _numbers(cells, decimal, options)
    if None in numbers:
        table.text[index] = np.array(cells, dtype=object)[codes]
        if holds_stamps:
            stamp_texts[index] = table.text[index]
        else:
            first_bad_row = int((codes == numbers.index(None)).argmax())
            table.faults[index] = _not_a_number(table, index, first_bad_row)
    return np.array(numbers, float)[codes]


def _follows_date_and_time(index: int, stamp_texts: dict[int, Array]) -> bool:
    """Whether the column to the left holds times of day, and it or another one their dates."""
    if index - 1 not in stamp_texts or ":" not in stamp_texts[index - 1][0]:
        return False
    return any(not _TIME_OF_DAY.fullmatch(cells[0]) for cells in stamp_texts.values())


def _numbers(cells: list[str], decimal: str, options: Options) -> list[float | None]:
    """Each cell's value: NaN if it is missing, and `None` if it is no number."""
    missing_words = {mark for mark in options.missing or () if number(str(mark)) is None}
    return [np.nan if cell in missing_words else number(cell, decimal) for cell in cells]


def _not_a_number(table: Table, index: int, row: int) -> str:
    """The message for a cell that is neither a number nor a timestamp."""
    cell = table.text[index][row]
    fix = (
        "If it marks a missing value, give it with missing= (--missing). If it is a date, "
        f"give a format such as %H:%M with {DATES}. Leave out the column with {leaving(index)}"
    )
    if table.lines is not None:
        line = table.lines[row]
        fix += f", or the line with {skipping(line)}; if that is the header, give {header_on(line)}"
    if index == 0 and table.is_words(0):
        fix = f"If each row is a variable with its name in front, set {AXIS} to 1. {fix}"
    return (
        f"{table.row(row).capitalize()} holds {cell[:40]!r}, which is not a number like -1234.5 or "
        f"1.2e-3, nor a time like 13:00:00. {fix}. You can also list the states with {STATES}, "
        f"and a column of runs with {RUN}."
    )


def _may_spell_dates(table: Table, index: int, options: Options) -> bool:
    """Whether a column is the chosen time or is named like one, so that 20240131 is a date."""
    name = _name(table, index)
    is_chosen = options.time is not False and options.time in (name, index, str(index))
    return is_chosen or _NAME_OF_DATES.search(name) is not None


def _read_stamps(
    table: Table, stamp_texts: dict[int, Array], notes: list[str], options: Options
) -> None:
    """Parse the columns of written timestamps into seconds, or record why that fails."""
    _join_dates_and_times(table, stamp_texts, notes)
    for k, cells in stamp_texts.items():
        table.stamps.append(k)
        cells = _with_zones(table, k, cells, notes)
        try:
            table.values[:, k] = stamps.seconds(cells, table.row, options.dates)
        except ValueError as error:
            table.faults[k] = str(error)


def _join_dates_and_times(table: Table, stamp_texts: dict[int, Array], notes: list[str]) -> None:
    """Join a column of times of day with its columns of AM or PM and of dates, in place."""
    time_columns = [k for k, cells in stamp_texts.items() if _TIME_OF_DAY.fullmatch(cells[0])]
    date_columns = [k for k, cells in stamp_texts.items() if ":" not in cells[0]]
    for k in time_columns:  # splitting at spaces may have made a column of the AM or PM
        if k + 1 in table.text and {cell.upper() for cell in table.text[k + 1]} <= {"AM", "PM"}:
            stamp_texts[k] = stamp_texts[k] + " " + table.text[k + 1]
    if len(time_columns) != 1 or len(date_columns) != 1:
        return
    time_column = time_columns[0]
    date_column = date_columns[0]
    dates = stamp_texts.pop(date_column)
    stamp_texts[time_column] = dates + " " + stamp_texts[time_column]
    # From here on, the column of dates is only a label.
    table.text[date_column] = np.full(len(table.values), "date", dtype=object)
    table.faults[date_column] = "The dates are joined to the times of day. Choose that column."
    notes.append("joined the columns of dates and times of day")


def _with_zones(table: Table, index: int, cells: Array, notes: list[str]) -> Array:
    """Append the time zones to a column's timestamps, if the next column holds them."""
    has_date_and_time = ":" in cells[0] and not CLOCK.fullmatch(cells[0])
    zone_column = index + 1
    if not has_date_and_time or zone_column not in table.text:
        return cells
    if not zones.are_zones(table.text[zone_column], _name(table, zone_column)):
        return cells
    if not _ENDS_IN_OFFSET.search(cells[0]):
        cells = cells + " " + table.text[zone_column]
    table.text[zone_column] = np.full(len(cells), "zone", dtype=object)
    notes.append(f"time zones from {table.column(zone_column)}")
    return cells


def _join_parts_of_date(table: Table, notes: list[str], options: Options) -> None:
    """Make the time from columns such as year, month and day, if nothing else gives it."""
    header = table.header or ()
    is_given = options.time is not None or options.dt is not None
    if is_given or table.stamps or any(map(is_time_name, header)):
        return
    found = stamps.of_parts(header, table.values, table.row)
    if found is None:
        return
    part_columns, seconds = found
    table.values[:, part_columns[0]] = seconds
    table.stamps.append(part_columns[0])
    labels = np.full(len(table.values), "date", dtype=object)
    for k in part_columns[1:]:
        table.text[k] = labels
    notes.append("joined the columns of the date")
