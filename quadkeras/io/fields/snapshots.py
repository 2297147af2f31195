"""One run from files that each hold one time: arrays, text or meshes."""

import os
import re
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.data.grid import POINT, POINTS, Grid, Variable, of_shapes
from quadkeras.data.streaming.fields import StoredRun, end_to_end, lazy_runs
from quadkeras.data.streaming.lazy import Lazy
from quadkeras.data.streaming.stores import Raw
from quadkeras.io.clock import is_time_name, timing
from quadkeras.io.fields.meshes import MESHES, Snapshot, read_meshes
from quadkeras.io.fields.names import times_of
from quadkeras.io.formats.registry import opened
from quadkeras.io.options import DT, SKIP, STATES, TIME, Options
from quadkeras.io.table import FileRun, Table
from quadkeras.utils import limits
from quadkeras.utils.typing import Array

_POSITION = re.compile(r"(?:[xyz]|lon(?:gitude)?|lat(?:itude)?|points?[:_]\d)(?:\s*[(\[].*)?", re.I)


def read_snapshots(paths: Sequence[Path], times: Array | None, options: Options) -> FileRun:
    """The run in `paths`, which are in order, at the `times` of their index if they have one."""
    if options.inputs or options.parameters or options.run is not None:
        raise ValueError(
            "Snapshots hold only the states of one run. Give each run a folder, and add inputs or "
            "parameters with Trajectories(data.states, data.times, inputs=, parameters=)."
        )
    snapshots = _checked(paths, options)
    grid, values, _, notes = first = next(snapshots)
    own: list[float | None] = []

    def rows() -> Iterator[Array]:
        for _, x, time, _ in chain([first], snapshots):
            own.append(time)
            yield x

    if 8 * values.size * len(paths) * options.files <= limits.LOADED_BYTES:
        states = np.array(list(rows()))
    else:
        states = _streamed(paths, rows())
    if (
        times is None
        and None not in own
        and len(set(own)) > 1
        and options.time not in (False, "name")
    ):
        times = np.array(own)
    steps: Array | float
    if times is None:
        if len(states) == 1:
            raise ValueError("This is a single snapshot. Give the folder that holds them all.")
        steps, how = times_of(paths, options)
    elif options.dt is not None and options.time is None:
        raise ValueError(f"The files hold times. Leave out {DT}, or set {TIME} to False or none.")
    else:
        steps, how = timing(times, "the files", options.dt)
    files = f"one a file from {paths[0].name} to {paths[-1].name}"
    return FileRun(states, steps, None, (f"fields {grid}, {files}", how, *notes), grid=grid)


def holds_one_time(paths: Sequence[Path], options: Options) -> bool | None:
    """Whether each file is a snapshot and not a run, or `None` if the files do not show it."""
    shapes, positions = [], []
    for path in (paths[0], paths[-1]):
        with opened(path, options) as file:
            if isinstance(file, Table):
                header = file.header or ()
                clocks = [x for k, x in enumerate(file.values.T) if header and _is_clock(header[k])]
                shapes.append([file.values.shape])
                positions.append(file.values[:, _positions(file)])
            else:
                clocks = [file.load(name) for name in file.shapes if _is_clock(name)]
                shapes.append(list(file.shapes.values()))
        if clocks:
            return len(np.unique(clocks[0])) == 1
    if shapes[0] != shapes[1]:
        return False
    if (
        positions
        and positions[0].size
        and np.array_equal(positions[0], positions[1], equal_nan=True)
    ):
        return True
    return (len(shapes[0]) == 1 and sum(n > 1 for n in shapes[0][0]) == 1) or None


def _is_clock(name: str) -> bool:
    return is_time_name(name) and not re.match(r"T\b", name)  # a temperature


def _positions(table: Table) -> list[int]:
    return [k for k, name in enumerate(table.header or ()) if _POSITION.fullmatch(name)]


def _checked(paths: Sequence[Path], options: Options) -> Iterator[Snapshot]:
    first = None
    for path in paths:
        try:
            is_mesh = path.suffix.lower() in MESHES
            for snapshot in read_meshes(path, options) if is_mesh else [_read(path, options)]:
                first = first or snapshot[0]
                if why := first._difference(snapshot[0]):
                    raise ValueError(
                        f"Unlike in {paths[0].name}, {why}. Interpolate all steps to one grid."
                    )
                yield snapshot
        except ValueError as error:
            raise ValueError(f"In {path.name}: " * (len(paths) > 1) + str(error)) from error


def _read(path: Path, options: Options) -> Snapshot:
    with opened(path, options) as file:
        if isinstance(file, Table):
            return _of_table(file, options)
        clock = next((k for k in file.shapes if k == options.time or _is_clock(k)), None)
        names = [file.find(name, STATES) for name in options.states]
        # Smaller arrays are a grid's axes, and constants.
        free = set(file.shapes) - {file.find(name, SKIP) for name in options.skip_columns}
        most = max(map(file.size, free), default=0)
        names = names or sorted(
            k for k in free if file.size(k) == most and not _POSITION.fullmatch(k)
        )
        if not names:
            raise ValueError(f"The file holds {file.describe()}. Name the fields with {STATES}.")
        skipped = [name for name in file.shapes if name not in (*names, clock)]
        return (
            of_shapes({name: file.shapes[name] for name in names}),
            np.concatenate([file.load(name).ravel() for name in names]),
            None if clock is None else float(file.load(clock).flat[0]),
            [f"skipped {file.describe(skipped)}"] if skipped else [],
        )


def _of_table(table: Table, options: Options) -> Snapshot:
    """With a header a row is a point, and a column a field. Bare numbers are one field."""
    columns = [table.find(name, STATES) for name in options.states]
    skipped, header = {table.find(name, SKIP) for name in options.skip_columns}, table.header
    everything = [k for k in range(table.values.shape[1]) if k not in skipped]
    if not (header or columns):
        field = np.column_stack([table.numbers(k) for k in everything]).squeeze()
        return of_shapes({"": field.shape}), field.ravel(), None, list(table.notes)
    names = header or [f"column {k}" for k in range(table.values.shape[1])]
    clock = next((k for k in everything if names[k] == options.time or _is_clock(names[k])), None)
    where = [k for k in _positions(table) if k not in columns][:3]
    columns = columns or [k for k in everything if k not in (clock, *where) and _is_field(table, k)]
    if not columns:
        raise ValueError(f"Every column is a position or the time. Name the fields with {STATES}.")
    coords = {}
    if where:
        points = np.column_stack([table.numbers(k) for k in where])
        if not (known := np.isfinite(points).all(axis=1)).all():
            raise ValueError(
                f"The position in {table.row(int(known.argmin()))} is missing. Add it."
            )
        coords[POINTS] = Variable((POINT, "xyz"), points.shape, {}, points)
    grid = Grid({names[k]: Variable((POINT,), (len(table.values),)) for k in columns}, coords)
    time = None if clock is None else float(table.numbers(clock)[0])
    return grid, np.concatenate([table.numbers(k) for k in columns]), time, list(table.notes)


def _is_field(table: Table, column: int) -> bool:
    """Not words, and not the points' numbers."""
    x = table.values[:, column]
    is_counter = len(x) > 2 and x[0] in (0, 1) and (np.diff(x) == 1).all()
    return not (is_counter or table.is_words(column))


def _streamed(paths: Sequence[Path], rows: Iterator[Array]) -> Any:
    """`.npy` files stay where they are. Others are slow to parse, so they are copied just once."""
    if paths[0].suffix.lower() == ".npy":
        maps = (np.load(path, mmap_mode="r") for path, _ in zip(paths, rows, strict=True))
        return end_to_end([(lazy_runs(x[None], 0, None) or [x.reshape(1, -1)])[0] for x in maps])
    descriptor, name = tempfile.mkstemp(".f8", "quadkeras-")
    try:
        with open(descriptor, "wb") as stream:
            sizes = [stream.write(row.tobytes()) // 8 for row in rows]
    except BaseException:
        os.unlink(name)
        raise
    store = Raw(name, (len(sizes), sizes[0]), np.float64, "scratch", 0)
    weakref.finalize(store, Path(name).unlink, missing_ok=True)
    return Lazy(StoredRun(store, 0))
