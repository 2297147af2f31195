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
from quadkeras.io.formats.layout import COMMENT, find_layout, kept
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
        width = max(map(len, grid.values()))
        _check_size(width * len(grid))
        numbers = sum(len(row) - row.count(None) for row in grid.values())
        limits.check_room(32 * width * len(grid) + _TEXT_BYTES * numbers)
        grid = {line: [*row, *[None] * (width - len(row))] for line, row in grid.items()}
        if any(None in row for row in grid.values()) or len(grid) < max(grid):
            _check_formulas(grid, _sheets(path, name, formulas=True)[name])
    filled = [k for k in range(width) if any(row[k] is not None for row in grid.values())]
    text = {line: [_text(row[k]) for k in filled] for line, row in grid.items()}
    written = kept([line for line, row in text.items() if any(row)], max(text), options)
    comments = [line for line in written.tolist() if COMMENT.match(text[line][0])]
    if not len(rows := np.setdiff1d(written, comments)):
        raise ValueError(f"The sheet {name!r} holds no data. Give it a row for each sample.")
    notes = [f"sheet {name!r}"]
    layout = find_layout(rows, text.__getitem__, notes, options, comments=comments)
    return to_table(layout, *columns_of(layout, text.__getitem__), notes, options)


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
    """The rows that are not empty, by sheet and by number."""
    from openpyxl import load_workbook

    sheets: dict[str, dict[int, Any]] = {}
    count = 0
    with (
        path.open("rb") as stream,
        closing(load_workbook(stream, True, data_only=not formulas, keep_links=False)) as book,
    ):
        if chosen is not None and chosen not in book.sheetnames:
            raise limits.Refusal(f"There is no sheet {chosen!r}, only {listed(book.sheetnames)}.")
        for sheet in book.worksheets if chosen is None else [book[chosen]]:
            sheet.reset_dimensions()  # the declared ones are often wrong
            rows = sheets[sheet.title] = {}
            for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
                _check_size(count := count + len(row) + 1)
                if count // 500_000 > (count - len(row) - 1) // 500_000:
                    limits.check_room(500_000 * _CELL_BYTES)
                if line > _MAX_ROWS:
                    raise ValueError("more rows than Excel allows")
                if row.count(None) < len(row):
                    rows[line] = row
    return sheets


def _has_numbers(rows: dict[int, Any]) -> bool:
    return sum(any(isinstance(cell, int | float) for cell in row) for row in rows.values()) > 1


def _check_size(cells: int) -> None:
    if cells > limits.MAX_CELLS:
        raise limits.Refusal(
            f"The workbook spans more than the limit of {limits.MAX_CELLS:,} cells. Delete stray "
            "cells far from the data, or save the sheet as CSV."
        )


def _check_formulas(values: dict[int, Any], formulas: dict[int, Any]) -> None:
    """A column of formulas that no program has computed would pass for missing values."""
    written = {k for row in formulas.values() for k, cell in enumerate(row) if _is_formula(cell)}
    for k in written:
        lines = [n for n, row in formulas.items() if k < len(row) and _is_formula(row[k])]
        if all(values.get(n, ())[k : k + 1] in ([], (), [None]) for n in lines):
            raise limits.Refusal(
                f"Line {lines[0]} has a formula without a saved value. Open the workbook in a "
                "spreadsheet program and save it again."
            )


def _is_formula(cell: Any) -> bool:
    return isinstance(cell, str) and cell.startswith("=")


def _text(cell: Any) -> str:
    if isinstance(cell, timedelta):
        return str(cell.total_seconds())
    if isinstance(cell, float):
        return f"{cell:.16e}" if cell % 1 else f"{cell:.0f}"  # never taken for grouped thousands
    return "" if cell is None else str(cell).removesuffix(" 00:00:00").strip()
