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

_VALUE_BYTES = 24  # three copies of a float


def is_frame(value: object) -> bool:
    """Whether `value` is a `DataFrame`. Whoever has one has imported pandas."""
    return isinstance(value, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def read_parquet(path: Path, options: Options) -> Table:
    """Read a Parquet file as a frame, after checking the size that it declares."""
    parquet = require("pyarrow.parquet", "parquet", "Parquet files")
    with limits.parsing("Parquet"), parquet.ParquetFile(path) as file:
        _check_declared_size(file)
        table = file.read()
        if any(column.physical_type == "INT96" for column in file.schema):
            # Spark's timestamps wrap round silently outside the range of nanoseconds.
            in_microseconds = parquet.read_table(path, coerce_int96_timestamp_unit="us")
            try:
                in_microseconds.cast(table.schema)
            except ValueError:  # some lie outside that range
                table = in_microseconds
        frame = table.to_pandas()
    return read_frame(frame, options)


def _check_declared_size(file: Any) -> None:
    value_count = 0
    stored_bytes = 0
    for index in range(file.num_row_groups):
        group = file.metadata.row_group(index)
        value_count += sum(group.column(k).num_values for k in range(group.num_columns))
        stored_bytes += group.total_byte_size
    limits.check_values(value_count)
    limits.check_room(_VALUE_BYTES * value_count + stored_bytes)


def read_frame(frame: Any, options: Options) -> Table:
    """Read a frame's columns, after the levels of its index that are more than row numbers."""
    if options.skip_rows:
        lines = kept(range(1, len(frame) + 1), len(frame), options)
        frame = frame.iloc[lines - 1]
    if frame.empty:
        raise ValueError("The frame holds no data. Give it a row for each sample.")
    notes: list[str] = []
    levels = _index_columns(frame, notes)
    named_series = levels + [(str(name), frame.iloc[:, k]) for k, name in enumerate(frame.columns)]
    limits.check_room(_VALUE_BYTES * len(frame) * len(named_series))
    header = []
    columns = []
    for name, series in named_series:
        for column_name, column in _columns(name, series, notes):
            header.append(column_name)
            columns.append(column)
    if not columns:
        raise ValueError("The frame holds no data. Give it a row for each sample.")
    is_unnamed = not levels and list(frame.columns) == list(range(len(frame.columns)))
    layout = Layout(None if is_unnamed else header, np.empty(0), len(header))
    return to_table(layout, columns, None, notes, options)


def _index_columns(frame: Any, notes: list[str]) -> list[tuple[str, Any]]:
    """The levels of the index that have a new name or may be the time, as names and series."""
    names = [str(name) for name in frame.columns]
    columns: list[tuple[str, Any]] = []
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        name = None if index.name is None else str(index.name)
        may_be_time = index.dtype.kind in "fmM" or hasattr(index, "to_timestamp")
        if name is None and may_be_time and not any(map(is_time_name, names)):
            name = "time"
            notes.append("the index is column 'time'")
        if name is not None and name not in names:
            names.append(name)
            columns.insert(0, (name, index.to_series()))
    return columns


def _columns(name: str, series: Any, notes: list[str]) -> list[tuple[str, Array]]:
    """Convert a series to floats, dates, durations or strings. One of vectors gives several."""
    import pandas as pd

    if series.dtype.kind == "M":  # in its own unit, since nanoseconds span only 1677 to 2262
        dates = pd.DatetimeIndex(series)
        if dates.tz:
            dates = dates.tz_convert(None)
        return [(name, dates.to_numpy())]
    if series.dtype.kind == "m":
        return [(name, pd.TimedeltaIndex(series).to_numpy())]
    if all(hasattr(cell, "calendar") for cell in series):  # cftime's, whose years may be shorter
        first = series.iloc[0]
        return [(name, np.array([cell - first for cell in series], "m8[us]"))]
    if series.dtype.kind == "c":
        return [(name, real(series.to_numpy(), f"column {name!r}", notes))]
    if series.dtype.kind in "biuf":
        return [(name, series.to_numpy(dtype=float, na_value=math.nan))]
    holds_vectors = np.ndim(series.iloc[0]) == 1 and len({np.shape(cell) for cell in series}) == 1
    if holds_vectors:
        with suppress(ValueError, TypeError):  # vectors of anything but numbers become text
            components = np.array(series.tolist(), float).T
            return [(f"{name}_{k}", component) for k, component in enumerate(components)]
    cells = series.astype(object).where(series.notna(), "")
    return [(name, np.array([str(cell) for cell in cells], dtype=object))]
