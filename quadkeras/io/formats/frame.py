"""pandas frames, and Parquet files by way of them."""

import math
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.io.clock import is_time_name
from quadkeras.io.formats.cells import to_table
from quadkeras.io.formats.layout import Layout, kept
from quadkeras.io.formats.stored import real
from quadkeras.io.options import Options
from quadkeras.io.table import Table
from quadkeras.utils import limits
from quadkeras.utils.extras import require
from quadkeras.utils.typing import Array


def is_frame(value: object) -> bool:
    """Whether `value` is a `DataFrame`. Whoever has one has imported pandas."""
    return isinstance(value, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def read_parquet(path: Path, options: Options) -> Table:
    """The file's frame, after a check of the size that it declares."""
    parquet = require("pyarrow.parquet", "parquet", "Parquet files")
    with limits.parsing("Parquet"), parquet.ParquetFile(path) as file:
        groups = list(map(file.metadata.row_group, range(file.num_row_groups)))
        count = sum(x.column(k).num_values for x in groups for k in range(x.num_columns))
        limits.check_values(count)
        limits.check_room(24 * count + sum(group.total_byte_size for group in groups))
        table = file.read()
        if any(column.physical_type == "INT96" for column in file.schema):
            # Spark's timestamps wrap round silently outside the range of nanoseconds.
            coarse = parquet.read_table(path, coerce_int96_timestamp_unit="us")
            try:
                coarse.cast(table.schema)
            except ValueError:
                table = coarse
        frame = table.to_pandas()
    return read_frame(frame, options)


def read_frame(frame: Any, options: Options) -> Table:
    """The frame's columns, after the levels of its index that are more than row numbers."""
    if options.skip_rows:
        frame = frame.iloc[kept(range(1, len(frame) + 1), len(frame), options) - 1]
    if frame.empty:
        raise ValueError("The frame holds no data. Give it a row for each sample.")
    names, notes = [str(name) for name in frame.columns], list[str]()
    series = [frame.iloc[:, k] for k in range(len(names))]
    unnamed = list(frame.columns) == list(range(len(names)))
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        name = None if index.name is None else str(index.name)
        timed = index.dtype.kind in "fmM" or hasattr(index, "to_timestamp")
        if name is None and timed and not any(map(is_time_name, names)):
            name = "time"
            notes.append("the index is column 'time'")
        if name is not None and name not in names:
            names, series, unnamed = [name, *names], [index.to_series(), *series], False
    limits.check_room(24 * len(frame) * len(names))
    parts = [_columns(*pair, notes) for pair in zip(names, series, strict=True)]
    header, columns = zip(*(pair for part in parts for pair in part), strict=True)
    layout = Layout(None if unnamed else list(header), np.empty(0), len(header))
    return to_table(layout, list(columns), None, notes, options)


def _columns(name: str, column: Any, notes: list[str]) -> list[tuple[str, Array]]:
    """A column as floats, dates, durations or strings. One of vectors gives several."""
    import pandas as pd

    if column.dtype.kind == "M":  # in its own unit, since nanoseconds span only 1677 to 2262
        dates = pd.DatetimeIndex(column)
        return [(name, (dates.tz_convert(None) if dates.tz else dates).to_numpy())]
    if column.dtype.kind == "m":
        return [(name, pd.TimedeltaIndex(column).to_numpy())]
    if all(hasattr(cell, "calendar") for cell in column):  # cftime's, whose years may be shorter
        first = column.iloc[0]
        return [(name, np.array([cell - first for cell in column], "m8[us]"))]
    if column.dtype.kind == "c":
        return [(name, real(column.to_numpy(), f"column {name!r}", notes))]
    if column.dtype.kind in "biuf":
        return [(name, column.to_numpy(dtype=float, na_value=math.nan))]
    if np.ndim(column.iloc[0]) == 1 and len({np.shape(cell) for cell in column}) == 1:
        with suppress(ValueError, TypeError):
            return [(f"{name}_{k}", x) for k, x in enumerate(np.array(column.tolist(), float).T)]
    cells = column.astype(object).where(column.notna(), "")
    return [(name, np.array(list(map(str, cells)), dtype=object))]
