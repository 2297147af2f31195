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

# A sheet's rows by their line numbers. An empty cell is `None`.
_Grid = dict[int, list[Any]]

_MAX_ROWS = 1_048_576  # Excel's own
# The memory that a cell takes in all, as text, and as a mere place in the grids.
_CELL_BYTES = 145
_TEXT_BYTES = 80
_PLACE_BYTES = 32
_CELLS_BETWEEN_CHECKS = 500_000  # of the memory that is left


def read_xlsx(path: Path, options: Options) -> Table:
    """Read the chosen sheet, or else the one sheet that holds numbers."""
    with limits.parsing(".xlsx"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and other parts that are not read
        with ZipFile(path) as archive:
            limit = limits.unpacked_limit(path.stat().st_size, free=10_000_000)
            limits.check_zip(archive, min(limit, limits.MAX_TEXT_BYTES))
            _check_room(archive, all_sheets=options.sheet is None)
            any_formulas = has_formulas(archive)
            is_stale = awaits_computing(archive)
        sheets = _read_sheets(path, options.sheet, formulas=False)
        name = _sheet_with_data(sheets)
        formulas = _read_sheets(path, name, formulas=True)[name] if any_formulas else {}
        width = max(map(len, [*sheets[name].values(), *formulas.values()]))
        grid = _rectangular(sheets[name], formulas, width)
    results = _take_results(grid, formulas, width)
    filled = [k for k in range(width) if any(row[k] not in (None, "") for row in grid.values())]
    table = _table_of(_as_text(grid, filled), name, options)
    refuse_uncomputed(table, [results[k] for k in filled], is_stale, options)
    return table


def _check_room(archive: ZipFile, all_sheets: bool) -> None:
    """Count the cells in the raw XML, since parsing millions of them takes minutes."""
    sheet_files = [x for x in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", x)]
    counts = [_count_cells(archive, name) for name in sheet_files]
    # Which file holds a chosen sheet is not known yet, so suppose the smallest.
    cell_count = sum(counts) if all_sheets else min(counts, default=0)
    _check_size(cell_count)
    limits.check_room(_CELL_BYTES * cell_count)


def _count_cells(archive: ZipFile, name: str) -> int:
    """Count the tags that close a value or an inline string."""
    with archive.open(name) as stream:
        blocks = iter(partial(stream.read, 1 << 22), b"")
        return sum(block.count(b"</v>") + block.count(b"</is>") for block in blocks)


def _check_size(cell_count: int) -> None:
    if cell_count > limits.MAX_CELLS:
        raise limits.Refusal(
            f"The workbook spans more than the limit of {limits.MAX_CELLS:,} cells. Delete stray "
            "cells far from the data, or save the sheet as CSV."
        )


def _read_sheets(path: Path, chosen: str | None, formulas: bool) -> dict[str, _Grid]:
    """Read the rows that are not empty, from the `chosen` sheet or from all.

    With `formulas`, a cell is `True` if it holds a formula, and otherwise `None`.
    """
    from openpyxl import load_workbook

    sheets: dict[str, _Grid] = {}
    cell_count = 0
    with (
        path.open("rb") as stream,
        closing(
            load_workbook(stream, read_only=True, data_only=not formulas, keep_links=False)
        ) as book,
    ):
        if chosen is not None and chosen not in book.sheetnames:
            raise limits.Refusal(f"There is no sheet {chosen!r}, only {listed(book.sheetnames)}.")
        with ZipFile(path) as archive:
            serials = Serials(archive, book.epoch)
        book._date_formats = set()  # openpyxl then leaves dates and times as numbers
        for sheet in book.worksheets if chosen is None else [book[chosen]]:
            sheet.reset_dimensions()  # the declared ones are often wrong
            grid: _Grid = {}
            for line, cells in enumerate(sheet.iter_rows(), 1):
                if formulas:
                    row = [True if cell.data_type == "f" else None for cell in cells]
                else:
                    row = [_value(cell, serials) for cell in cells]
                cell_count = _count_row(cell_count, row)
                if line > _MAX_ROWS:
                    raise ValueError("more rows than Excel allows")
                if row.count(None) < len(row):
                    grid[line] = row
            sheets[sheet.title] = grid
    return sheets


def _count_row(cell_count: int, row: list[Any]) -> int:
    """Add a row to the count of cells read, and check the limits. An empty row counts as one."""
    new_count = cell_count + len(row) + 1
    _check_size(new_count)
    if new_count // _CELLS_BETWEEN_CHECKS > cell_count // _CELLS_BETWEEN_CHECKS:
        limits.check_room(_CELLS_BETWEEN_CHECKS * _CELL_BYTES)
    return new_count


def _value(cell: Any, serials: Serials) -> Any:
    if cell.value is None:
        return "" if cell.data_type == "str" else None  # a formula whose result is empty
    if cell.data_type == "n" and cell.has_style:
        return serials.value(cell.value, cell.number_format)
    return cell.value


def _sheet_with_data(sheets: dict[str, _Grid]) -> str:
    """The name of the one sheet that holds rows of numbers, or else that holds anything."""
    names = [name for name, grid in sheets.items() if _has_rows_of_numbers(grid)]
    if not names:
        names = [name for name, grid in sheets.items() if grid]
    if not names:
        raise limits.Refusal(
            "The workbook holds no data. Give it a row of numbers for each sample."
        )
    if len(names) > 1:
        raise limits.Refusal(
            f"The sheets {listed(names)} all hold data. Choose one with sheet= (--sheet)."
        )
    return names[0]


def _has_rows_of_numbers(grid: _Grid) -> bool:
    rows = [row for row in grid.values() if any(isinstance(cell, int | float) for cell in row)]
    return len(rows) > 1


def _rectangular(values: _Grid, formulas: _Grid, width: int) -> _Grid:
    """Pad the rows of `values` to one width, and add those that hold only formulas."""
    lines = sorted({*values, *formulas})
    _check_size(width * len(lines))
    filled_count = sum(len(row) - row.count(None) for row in values.values())
    limits.check_room(_PLACE_BYTES * width * len(lines) + _TEXT_BYTES * filled_count)
    grid = {}
    for line in lines:
        row = values.get(line, [])
        grid[line] = row + [None] * (width - len(row))
    return grid


def _take_results(grid: _Grid, formulas: _Grid, width: int) -> list[dict[int, Any]]:
    """Return, for each column, the saved value of each formula by its line.

    A formula without one becomes 0 in the grid, so that its row and its column are still found.
    """
    results: list[dict[int, Any]] = [{} for _ in range(width)]
    for line, row in formulas.items():
        for k, is_formula in enumerate(row):
            if not is_formula:
                continue
            saved = grid[line][k]
            results[k][line] = saved.total_seconds() if isinstance(saved, timedelta) else saved
            if saved is None:
                grid[line][k] = 0
    return results


def _as_text(grid: _Grid, columns: list[int]) -> dict[int, list[str]]:
    """Write some columns of the grid as the cells of a text file."""
    # A spreadsheet gives a column's times another format from 24 hours on.
    clocks = {k for k in columns if any(isinstance(row[k], ClockTime) for row in grid.values())}
    return {line: [_text(row[k], k in clocks) for k in columns] for line, row in grid.items()}


def _text(cell: Any, is_clock: bool) -> str:
    if cell is None:
        return ""
    if isinstance(cell, timedelta):
        return clock_text(cell) if is_clock else str(cell.total_seconds())
    if isinstance(cell, float):
        return f"{cell:.16e}" if cell % 1 else f"{cell:.0f}"  # never taken for grouped thousands
    return str(cell).removesuffix(" 00:00:00").strip()


def _table_of(text: dict[int, list[str]], sheet: str, options: Options) -> Table:
    """Find the header and the data among a sheet's rows of text, as in a text file."""
    filled_lines = [line for line, row in text.items() if any(row)]
    lines = kept(filled_lines, max(text), options)
    comments = [line for line in lines.tolist() if COMMENT.match(text[line][0])]
    rows = np.setdiff1d(lines, comments)
    if not len(rows):
        raise ValueError(f"The sheet {sheet!r} holds no data. Give it a row for each sample.")
    notes = [f"sheet {sheet!r}"]
    layout = find_layout(rows, text.__getitem__, notes, options, comments=comments)
    columns, data_lines = columns_of(layout, text.__getitem__)
    return to_table(layout, columns, data_lines, notes, options)
