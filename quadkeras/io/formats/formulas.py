"""Formulas in a workbook that no spreadsheet program has computed."""

import re
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any
from zipfile import ZipFile

from quadkeras.io.options import SKIP, Options, leaving
from quadkeras.io.table import Table


def has_formulas(archive: ZipFile) -> bool:
    """Whether the raw XML has a formula. Looking there spares most workbooks a second parse."""
    for name in archive.namelist():
        if "sheet" not in name.lower():
            continue
        with archive.open(name) as stream:
            tail = b""  # a tag may straddle two blocks
            for block in iter(partial(stream.read, 1 << 22), b""):
                if re.search(rb"[<:]f[\s/>]", tail + block):
                    return True
                tail = block[-2:]
    return False


def awaits_computing(archive: ZipFile) -> bool:
    """Whether the writer asks for all formulas to be computed, or saved without computing them."""
    # openpyxl reports this as true where the file does not say so.
    parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
    flags = re.compile(rb"fullCalcOnLoad=.(1|true)|calcOnSave=.(0|false)")
    return any(flags.search(archive.read(name)) for name in parts)


def refuse_uncomputed(
    table: Table, results: Sequence[dict[int, Any]], is_stale: bool, options: Options
) -> None:
    """Refuse a column of uncomputed formulas, unless it is left out.

    Args:
        table: the sheet. Such a column gets a message in its `faults`.
        results: for each column, the saved value of each formula by its line.
        is_stale: whether the workbook says that its formulas await computing.
        options: the user's choices.
    """
    skipped = {table.find(name, SKIP) for name in options.skip_columns}
    data_lines = [] if table.lines is None else table.lines.tolist()
    for k, saved in enumerate(results[: table.values.shape[1]]):
        lines = _uncomputed(saved, data_lines, is_stale)
        if not lines or k in skipped:
            continue
        or_zero = ", or with the 0 that XlsxWriter saves for one" if saved[lines[0]] == 0 else ""
        table.faults[k] = (
            f"Line {lines[0]} has a formula without a saved value in {table.column(k)}{or_zero}. "
            "Open the workbook in a spreadsheet program, recalculate it and save it again, or "
            f"leave out the column with {leaving(k)}."
        )
        if not options.states:  # otherwise it matters only if the column is chosen
            raise ValueError(table.faults[k])


def _uncomputed(saved: dict[int, Any], data_lines: Iterable[int], is_stale: bool) -> list[int]:
    """The lines of data on which a column's formula has no result that can be believed."""
    lines = [line for line in data_lines if line in saved]
    # XlsxWriter may be given the results, so a 0 among other values is taken as true.
    if is_stale and all(saved[line] == 0 for line in lines):
        return lines
    # One empty result is a missing value, but some writers save every formula so.
    if all(saved[line] == "" for line in lines):
        return lines
    return [line for line in lines if saved[line] is None]
