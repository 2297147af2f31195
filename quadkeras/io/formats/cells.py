"""Turn the columns of a text, a spreadsheet or a frame into a table."""

import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from quadkeras.data.trajectories import counted
from quadkeras.io.clock import is_time_name
from quadkeras.io.formats import stamps, zones
from quadkeras.io.formats.headers import REMARK
from quadkeras.io.formats.layout import Cells, Layout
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

_HOURS = re.compile(r"\d\d?:\d\d[\d:.,]*( ?[AP]M)?", re.I)
_OWN_OFFSET = re.compile(r":\d\d[\d.,]* ?(Z|[-+][\d:]+)$")


def columns_of(layout: Layout, cells: Cells) -> tuple[list[Array], Array]:
    """Columns of strings, and their lines: those that do not repeat the header."""
    header, width = layout.header, layout.width
    check_room(len(layout.rows) * (130 + sum(85 + len(cell) for cell in cells(layout.rows[-1]))))
    grid = {k: row for k in layout.rows.tolist() if (row := cells(k)) != header}
    for line, row in grid.items():
        # A separator at the end of a line makes a cell that was never meant.
        if len(row) < layout.least or any(row[width:]):
            raise ValueError(
                f"Line {line} has {counted(len(row), 'cell')}, but "
                f"{'the header has' if header else 'most lines have'} {width}. Give every line one "
                f"cell a column, with NaN for a missing value, or leave it out with "
                f"{skipping(line)}. If the header is another line, give its number with {HEADER}; "
                "header=False (--header none) reads no names."
            )
    padded = [[*row, ""][:width] for row in grid.values()]
    return list(np.array(padded, dtype=object).reshape(-1, width).T), np.array(list(grid))


def to_table(
    layout: Layout,
    columns: list[Array],
    lines: Array | None,
    notes: list[str],
    options: Options,
    decimal: str | None = None,
    doubt_points: bool = False,
) -> Table:
    """Read each column of strings as numbers, timestamps or text. Durations are timestamps."""
    header, count = layout.header, len(columns[0])
    while columns[1:] and REMARK.fullmatch(header[-1] if header else "") and _is_empty(columns[-1]):
        columns, header = columns[:-1], header and header[:-1]
        notes.append("skipped an empty last column")
    if not count:
        raise ValueError("The file holds no data. Give it a row of numbers for each sample.")
    # Columns lie side by side in memory, since each is looked at alone.
    values = np.empty((count, len(columns)), order="F")
    table = Table(values, tuple(header) if header else None, lines, units=tuple(layout.units))
    distinct = {k: coded(x.tolist()) for k, x in enumerate(columns) if x.dtype == object}
    written = {k: (list(map(str.strip, cells)), codes) for k, (cells, codes) in distinct.items()}

    def marked() -> Iterator[tuple[str, str]]:
        for cells, codes in written.values():
            firsts = np.searchsorted(np.maximum.accumulate(codes), range(len(cells)))
            yield from zip(map(table.row, firsts), cells, strict=True)

    decimal = options.decimal or decimal_mark(marked(), doubt_points, decimal) or "."
    notes += ["decimal commas"] * (decimal == ",")
    stamped: dict[int, Array] = {}
    for k, column in enumerate(columns):
        if column.dtype.kind in "mM":
            values[:, k] = stamps.in_seconds(column)
            table.stamps.append(k)
            continue
        if k in written:
            cells, codes = written[k]
            dated = is_stamp(next(filter(None, cells), ""), options.dates, number(cells[0]))
            dated = dated or bool(stamped and _HOURS.fullmatch(cells[0]))  # beside their dates
            is_zone = _follows_date_and_time(k, stamped) and zones.are_bare_offsets(cells)
            found = [None] * len(cells) if dated or is_zone else _numbers(cells, decimal, options)
            column = np.array(found, float)[codes]
            if None in found:
                table.text[k] = np.array(cells, dtype=object)[codes]
                if dated:
                    stamped[k] = table.text[k]
                else:
                    table.faults[k] = _fault(table, k, int((codes == found.index(None)).argmax()))
        values[:, k] = column
        name = header[k] if header else ""
        chosen = options.time is not False and options.time in (name, k, str(k))
        if k not in table.text and (chosen or re.search("date|day|time|stamp", name, re.I)):
            with suppress(ValueError):
                values[:, k] = stamps.of_digits(column, table.row, options.dates)
                table.stamps.append(k)
    _read_stamps(table, stamped, notes, options)
    unclocked = options.time is None and options.dt is None and not table.stamps
    timed = any(map(is_time_name, header or ()))
    if unclocked and not timed and (parts := stamps.of_parts(header or (), values, table.row)):
        (first, *rest), values[:, parts[0][0]] = parts
        table.stamps.append(first)
        table.text |= dict.fromkeys(rest, np.full(count, "date", dtype=object))
        notes.append("joined the columns of the date")
    if layout.ramp:
        values[:, 0] = layout.ramp[0] + layout.ramp[1] * values[:, 0]
        table.units = ("s",)
        notes.append("the first column counts increments from the header's start")
    table.notes = tuple(notes)
    return table


def _follows_date_and_time(column: int, stamped: dict[int, Array]) -> bool:
    """Whether the column to the left holds times of day, and it or another one their dates."""
    if column - 1 not in stamped or ":" not in stamped[column - 1][0]:
        return False
    return any(not _HOURS.fullmatch(cells[0]) for cells in stamped.values())


def _holds_zones(table: Table, column: int) -> bool:
    if column not in table.text:
        return False
    name = table.header[column] if table.header else ""
    return zones.are_zones(table.text[column], name)


def _is_empty(column: Array) -> bool:
    return bool(np.isnan(column).all()) if column.dtype != object else not any(column)


def _numbers(cells: list[str], decimal: str, options: Options) -> list[float | None]:
    marks = {mark for mark in options.missing or () if number(str(mark)) is None}
    return [np.nan if cell in marks else number(cell, decimal) for cell in cells]


def _fault(table: Table, column: int, row: int) -> str:
    cell = table.text[column][row]
    fix = "If it marks a missing value, give it with missing= (--missing). If it is a date, "
    fix += f"give a format such as %H:%M with {DATES}. Leave out the column with {leaving(column)}"
    if table.lines is not None:
        line = table.lines[row]
        fix += f", or the line with {skipping(line)}; if that is the header, give {header_on(line)}"
    if not column and table.is_words(0):
        fix = f"If each row is a variable with its name in front, set {AXIS} to 1. {fix}"
    return (
        f"{table.row(row).capitalize()} holds {cell[:40]!r}, which is not a number like -1234.5 or "
        f"1.2e-3, nor a time like 13:00:00. {fix}. You can also list the states with {STATES}, "
        f"and a column of runs with {RUN}."
    )


def _read_stamps(
    table: Table, columns: dict[int, Array], notes: list[str], options: Options
) -> None:
    clocks = [k for k, cells in columns.items() if _HOURS.fullmatch(cells[0])]
    days = [k for k, cells in columns.items() if ":" not in cells[0]]
    for k in clocks:  # spaces may have split off the half of the day
        if k + 1 in table.text and {cell.upper() for cell in table.text[k + 1]} <= {"AM", "PM"}:
            columns[k] = columns[k] + " " + table.text[k + 1]
    if len(clocks) == len(days) == 1:  # from here on the dates are only a label
        columns[clocks[0]] = columns.pop(days[0]) + " " + columns[clocks[0]]
        table.text[days[0]] = np.full(len(table.values), "date", dtype=object)
        table.faults[days[0]] = "The dates are joined to the times of day. Choose that column."
        notes.append("joined the columns of dates and times of day")
    for k, cells in columns.items():
        table.stamps.append(k)
        has_both = ":" in cells[0] and not CLOCK.fullmatch(cells[0])  # a date and a time
        if has_both and _holds_zones(table, k + 1):
            if not _OWN_OFFSET.search(cells[0]):
                cells = cells + " " + table.text[k + 1]
            table.text[k + 1] = np.full(len(cells), "zone", dtype=object)
            notes.append(f"time zones from {table.column(k + 1)}")
        try:
            table.values[:, k] = stamps.seconds(cells, table.row, options.dates)
        except ValueError as error:
            table.faults[k] = str(error)
