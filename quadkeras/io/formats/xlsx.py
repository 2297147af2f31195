"""Excel's `.xlsx` workbooks. Formulas give their saved values, and macros never run."""

import re
import warnings
from contextlib import closing
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np

from quadkeras.data.trajectories import listed
from quadkeras.io.formats.cells import columns_of, to_table
from quadkeras.io.formats.formulas import awaits_computing, has_formulas, refuse_uncomputed
from quadkeras.io.formats.layout import COMMENT, find_layout, kept
from quadkeras.io.formats.serials import ClockTime, Serials, clock_text
from quadkeras.io.options import Options
from quadkeras.io.table import Table
from quadkeras.utils import limits

_MAX_ROWS = 1_048_576  # Excel's own
# The memory that a cell takes in all, and as text.
_CELL_BYTES, _TEXT_BYTES = 145, 80


def read_xlsx(path: Path, options: Options) -> Table:
    """The one sheet that holds numbers, or the chosen one."""
    with limits.parsing(".xlsx"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and other parts that are not read
        with ZipFile(path) as archive:
            limit = limits.unpacked_limit(path.stat().st_size, free=10_000_000)
            limits.check_zip(archive, min(limit, limits.MAX_TEXT_BYTES))
            _check_room(archive, options.sheet is None)
            any_formulas = has_formulas(archive)
            awaited = awaits_computing(archive)
        sheets = _sheets(path, options.sheet, formulas=False)
        full = [k for k, rows in sheets.items() if _has_numbers(rows)]
        full = full or [k for k, rows in sheets.items() if rows]
        if len(full) != 1:
            raise limits.Refusal(
                f"The sheets {listed(full)} all hold data. Choose one with sheet= (--sheet)."
                if full
                else "The workbook holds no data. Give it a row of numbers for each sample."
            )
        name, grid = full[0], sheets[full[0]]
        formulas = _sheets(path, name, formulas=True)[name] if any_formulas else {}
        width = max(map(len, [*grid.values(), *formulas.values()]))
        grid = {line: grid.get(line, ()) for line in sorted({*grid, *formulas})}
        _check_size(width * len(grid))
        numbers = sum(len(row) - row.count(None) for row in grid.values())
        limits.check_room(32 * width * len(grid) + _TEXT_BYTES * numbers)
        grid = {line: [*row, *[None] * (width - len(row))] for line, row in grid.items()}
    results = _take_results(grid, formulas, width)
    filled = [k for k in range(width) if any(row[k] not in (None, "") for row in grid.values())]
    # A spreadsheet gives a column's times another format from 24 hours on.
    clocks = {k for k in filled if any(isinstance(row[k], ClockTime) for row in grid.values())}
    text = {line: [_text(row[k], k in clocks) for k in filled] for line, row in grid.items()}
    written = kept([line for line, row in text.items() if any(row)], max(text), options)
    comments = [line for line in written.tolist() if COMMENT.match(text[line][0])]
    if not len(rows := np.setdiff1d(written, comments)):
        raise ValueError(f"The sheet {name!r} holds no data. Give it a row for each sample.")
    notes = [f"sheet {name!r}"]
    layout = find_layout(rows, text.__getitem__, notes, options, comments=comments)
    table = to_table(layout, *columns_of(layout, text.__getitem__), notes, options)
    refuse_uncomputed(table, [results[k] for k in filled], awaited, options)
    return table


def _check_room(archive: ZipFile, all_sheets: bool) -> None:
    """Count the cells in the raw XML, since parsing millions of them takes minutes."""
    counts = []
    for name in archive.namelist():
        if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
            with archive.open(name) as stream:
                parts = iter(partial(stream.read, 1 << 22), b"")
                counts.append(sum(part.count(b"</v>") + part.count(b"</is>") for part in parts))
    _check_size(cells := sum(counts) if all_sheets else min(counts, default=0))
    limits.check_room(_CELL_BYTES * cells)


def _sheets(path: Path, chosen: str | None, formulas: bool) -> dict[str, dict[int, Any]]:
    """The rows that are not empty, by sheet and by number. With `formulas`, those are `True`."""
    from openpyxl import load_workbook

    sheets: dict[str, dict[int, Any]] = {}
    count = 0
    with (
        path.open("rb") as stream,
        closing(load_workbook(stream, True, data_only=not formulas, keep_links=False)) as book,
    ):
        if chosen is not None and chosen not in book.sheetnames:
            raise limits.Refusal(f"There is no sheet {chosen!r}, only {listed(book.sheetnames)}.")
        with ZipFile(path) as archive:
            serials = Serials(archive, book.epoch)
        book._date_formats = set()  # openpyxl then leaves dates and times as numbers
        for sheet in book.worksheets if chosen is None else [book[chosen]]:
            sheet.reset_dimensions()  # the declared ones are often wrong
            rows = sheets[sheet.title] = {}
            for line, cells in enumerate(sheet.iter_rows(), 1):
                if formulas:
                    row = [cell.data_type == "f" or None for cell in cells]
                else:
                    row = [_value(cell, serials) for cell in cells]
                _check_size(count := count + len(row) + 1)
                if count // 500_000 > (count - len(row) - 1) // 500_000:
                    limits.check_room(500_000 * _CELL_BYTES)
                if line > _MAX_ROWS:
                    raise ValueError("more rows than Excel allows")
                if row.count(None) < len(row):
                    rows[line] = row
    return sheets


def _value(cell: Any, serials: Serials) -> Any:
    if cell.value is None:
        return "" if cell.data_type == "str" else None  # a formula whose result is empty
    if cell.data_type == "n" and cell.has_style:
        return serials.value(cell.value, cell.number_format)
    return cell.value


def _has_numbers(rows: dict[int, Any]) -> bool:
    return sum(any(isinstance(cell, int | float) for cell in row) for row in rows.values()) > 1


def _check_size(cells: int) -> None:
    if cells > limits.MAX_CELLS:
        raise limits.Refusal(
            f"The workbook spans more than the limit of {limits.MAX_CELLS:,} cells. Delete stray "
            "cells far from the data, or save the sheet as CSV."
        )


def _take_results(
    grid: dict[int, Any], formulas: dict[int, Any], width: int
) -> list[dict[int, Any]]:
    """For each column, the saved value of each formula by its line.

    A formula without one becomes 0 in the grid, so that its row and its column are still found.
    """
    results: list[dict[int, Any]] = [{} for _ in range(width)]
    for line, row in formulas.items():
        for k in (k for k, is_formula in enumerate(row) if is_formula):
            saved = grid[line][k]
            results[k][line] = saved.total_seconds() if isinstance(saved, timedelta) else saved
            if saved is None:
                grid[line][k] = 0
    return results


def _text(cell: Any, is_clock: bool) -> str:
    if isinstance(cell, timedelta):
        return clock_text(cell) if is_clock else str(cell.total_seconds())
    if isinstance(cell, float):
        return f"{cell:.16e}" if cell % 1 else f"{cell:.0f}"  # never taken for grouped thousands
    return "" if cell is None else str(cell).removesuffix(" 00:00:00").strip()
