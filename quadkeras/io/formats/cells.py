"""Turn rows of written cells, from text or a spreadsheet, into a table."""

import numpy as np

from quadkeras.data.trajectories import counted
from quadkeras.io.formats import stamps
from quadkeras.io.formats.layout import Cells
from quadkeras.io.formats.numbers import decimal_mark, number
from quadkeras.io.options import RUN, STATES, Options
from quadkeras.io.table import Table
from quadkeras.utils.limits import check_room


def to_table(
    header: list[str] | None,
    rows: list[int],
    cells: Cells,
    notes: list[str],
    options: Options,
    doubt_points: bool = False,
) -> Table:
    """Read each column as numbers, timestamps or text."""
    if rows:  # each cell becomes a string in two lists, and then a number
        last = cells(rows[-1])
        check_room(len(rows) * (130 + sum(85 + len(cell) for cell in last)))
    grid = [cells(k) for k in rows]
    width = len(header or grid[0])
    for line, row in zip(rows, grid, strict=True):
        # A separator at the end of a line makes a cell that was never meant.
        if len(row) < width - (header is not None and header[-1] == "") or any(row[width:]):
            raise ValueError(
                f"Line {line} has {counted(len(row), 'cell')}, but "
                f"{'the header' if header else f'line {rows[0]}'} has {width}. Give every line one "
                "cell a column with the same separator, write NaN for a missing value, and start "
                "any title or remark with #."
            )
    columns = [[row[k] if k < len(row) else "" for row in grid] for k in range(width)]
    while len(columns) > 1 and not (header and header[-1]) and not any(columns[-1]):
        columns, header = columns[:-1], header and header[:-1]
        notes.append("skipped an empty last column")
    written = (pair for column in columns for pair in zip(rows, column, strict=True))
    decimal = options.decimal or decimal_mark(written, doubt_points)
    if decimal == ",":
        notes.append("decimal commas")

    values = np.full((len(rows), len(columns)), np.nan)
    text, faults, stamped = {}, {}, []
    for k, column in enumerate(columns):
        found = [number(cell, decimal) for cell in column]
        if None not in found:
            values[:, k] = found
            continue
        text[k] = np.array(column, dtype=object)
        if stamps.is_stamp(column[0]):
            stamped.append(k)
            continue
        bad = found.index(None)
        faults[k] = (
            f"Line {rows[bad]} holds {column[bad][:40]!r}, which is not a number. Write numbers "
            "like -1234.5 or 1.2e-3, missing values as NaN and times of day like 13:00:00, and "
            f"start any remark with #. To leave the column out, list the others with {STATES}; "
            f"if it names the run, use {RUN}."
        )
    clocks = [k for k in stamped if stamps.CLOCK.fullmatch(columns[k][0])]
    days = [k for k in stamped if ":" not in columns[k][0]]
    joined = len(clocks) == len(days) == 1
    if joined:
        pairs = zip(columns[days[0]], columns[clocks[0]], strict=True)
        columns[clocks[0]] = [f"{day} {clock}" for day, clock in pairs]
        notes.append("joined the columns of dates and times of day")
    for k in stamped:
        try:
            values[:, k] = stamps.seconds(columns[k], rows, options.dates)
        except ValueError as error:
            faults[k] = str(error)
    if joined:  # from here on the dates are only a label
        stamped.remove(days[0])
        text[days[0]] = np.full(len(rows), "date", dtype=object)
        faults[days[0]] = "The dates are joined to the times of day. Choose that column."
    names = tuple(header) if header else None
    return Table(values, names, np.array(rows), tuple(notes), text, faults, tuple(stamped))
