"""pandas frames, read without importing pandas."""

import sys
from typing import Any

import numpy as np

from quadkeras.io.clock import is_time_name
from quadkeras.io.formats.cells import to_table
from quadkeras.io.formats.stored import real
from quadkeras.io.options import Options
from quadkeras.io.table import Table
from quadkeras.utils.limits import check_room


def is_frame(value: object) -> bool:
    """Whether `value` is a `DataFrame`. Whoever has one has imported pandas."""
    return isinstance(value, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def read_frame(frame: Any, options: Options) -> Table:
    """The frame's columns, after the levels of its index that are more than row numbers."""
    if frame.empty:
        raise ValueError("The frame holds no data. Give it a row for each sample.")
    names, notes = [str(name) for name in frame.columns], list[str]()
    columns = [frame.iloc[:, k] for k in range(len(names))]
    unnamed = list(frame.columns) == list(range(len(names)))
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        name = None if index.name is None else str(index.name)
        if name is None and index.dtype.kind in "fmM" and not any(map(is_time_name, names)):
            name = "time"
            notes.append("the index is column 'time'")
        if name is not None and name not in names:
            names, columns, unnamed = [name, *names], [index.to_series(), *columns], False

    check_room(24 * len(frame) * len(names))
    values = np.full((len(frame), len(names)), np.nan)
    text, faults, stamps = {}, {}, []
    for k, column in enumerate(columns):
        if column.dtype.kind in "mM":
            spans = column - column.iloc[0] if column.dtype.kind == "M" else column
            values[:, k] = spans.dt.total_seconds()
            stamps.append(k)
        elif column.dtype.kind == "c":
            values[:, k] = real(column.to_numpy(), f"column {names[k]!r}", notes)
        elif column.dtype.kind in "biuf":
            values[:, k] = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            cells = [
                [str(cell).strip()] for cell in column.astype(object).where(column.notna(), "")
            ]
            part = to_table([names[k]], list(range(len(cells))), cells.__getitem__, notes, options)
            values[:, k] = part.values[:, 0]
            if part.text:
                text[k] = part.text[0]
            if part.faults:
                faults[k] = part.faults[0].replace("Line", "Row", 1)
            stamps += [k] * len(part.stamps)
    header = None if unnamed else tuple(names)
    return Table(values, header, None, tuple(notes), text, faults, tuple(stamps))
