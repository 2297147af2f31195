"""One run from files that each hold one time: arrays, text or meshes.

A snapshot is a `FileRun` whose states are one vector, and whose times are one number or `None`.
"""

import os
import re
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.data.grid import POINT, POINTS, Grid, Variable, of_shapes
from quadkeras.data.streaming.fields import StoredRun, end_to_end, lazy_runs
from quadkeras.data.streaming.lazy import Lazy
from quadkeras.data.streaming.stores import Raw
from quadkeras.io.clock import counts, is_sure_time, timing
from quadkeras.io.fields.joining import on_one_grid
from quadkeras.io.fields.meshes import MESHES, read_meshes
from quadkeras.io.fields.names import times_of
from quadkeras.io.formats.registry import opened
from quadkeras.io.formats.stored import Stored
from quadkeras.io.options import DT, SKIP, STATES, TIME, Options
from quadkeras.io.table import FileRun, Table
from quadkeras.utils import limits
from quadkeras.utils.typing import Array

_POSITION = re.compile(r"(?:[xyz]|lon(?:gitude)?|lat(?:itude)?|points?[:_]\d)(?:\s*[(\[].*)?", re.I)


def read_snapshots(paths: Sequence[Path], times: Array | None, options: Options) -> list[FileRun]:
    """The run in `paths`, which are in order, at the `times` of their index if they have one."""
    if options.inputs or options.parameters or options.run is not None:
        raise ValueError(
            "Snapshots hold only the states of one run. Give each run a folder, and add inputs or "
            "parameters with Trajectories(data.states, data.times, inputs=, parameters=)."
        )
    snapshots = on_one_grid(paths, _read, options)
    first = next(snapshots)
    own: list[float | None] = []

    def rows() -> Iterator[Array]:
        for snapshot in chain([first], snapshots):
            own.append(snapshot.times)
            yield snapshot.states

    if 8 * first.states.size * len(paths) * options.files <= limits.LOADED_BYTES:
        states = np.array(list(rows()))
    else:
        states = _streamed(paths, rows())
    are_timed = None not in own and len(set(own)) > 1
    if times is None and are_timed and options.time not in (False, "name"):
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
    fields = f"fields {first.grid}, one a file from {paths[0].name} to {paths[-1].name}"
    return [FileRun(states, steps, None, (fields, how, *first.notes), grid=first.grid)]


def holds_one_time(paths: Sequence[Path], options: Options) -> bool | None:
    """Whether each file is a snapshot and not a run, or `None` if the files do not show it."""
    shapes, positions = [], []
    for path in (paths[0], paths[-1]):
        with opened(path, options) as file:
            if isinstance(file, Table):
                clocks = [file.values[:, k] for k in _named(file, is_sure_time)]
                shapes.append([file.values.shape])
                positions.append(file.values[:, _named(file, _POSITION.fullmatch)])
            else:
                clocks = [file.load(name) for name in file.shapes if is_sure_time(name)]
                shapes.append(list(file.shapes.values()))
        if clocks:
            return len(np.unique(clocks[0])) == 1
    if shapes[0] != shapes[1]:
        return False
    placed = positions and positions[0].size
    if placed and np.array_equal(positions[0], positions[1], equal_nan=True):
        return True
    return (len(shapes[0]) == 1 and sum(n > 1 for n in shapes[0][0]) == 1) or None


def _named(table: Table, test: Callable[[str], object]) -> list[int]:
    return [k for k, name in enumerate(table.header or ()) if test(name)]


def _read(path: Path, options: Options) -> Iterable[FileRun]:
    if path.suffix.lower() in MESHES:
        return read_meshes(path, options)
    with opened(path, options) as file:
        return [_of_table(file, options) if isinstance(file, Table) else _of_arrays(file, options)]


def _of_arrays(file: Stored, options: Options) -> FileRun:
    clock = _clock(file.shapes, options)
    names = [file.find(name, STATES) for name in options.states]
    # Smaller arrays are a grid's axes, and constants.
    free = set(file.shapes) - {file.find(name, SKIP) for name in options.skip_columns}
    most = max(map(file.size, free), default=0)
    names = names or sorted(k for k in free if file.size(k) == most and not _POSITION.fullmatch(k))
    if not names:
        raise ValueError(f"The file holds {file.describe()}. Name the fields with {STATES}.")
    skipped = [name for name in file.shapes if name not in (*names, clock)]
    return FileRun(
        np.concatenate([file.load(name).ravel() for name in names]),
        None if clock is None else float(file.load(clock).flat[0]),
        None,
        (f"skipped {file.describe(skipped)}",) * bool(skipped),
        grid=of_shapes({name: file.shapes[name] for name in names}),
    )


def _clock(names: Collection[str], options: Options) -> str | None:
    """The name that was chosen as the time, or else one that says that it is."""
    return str(options.time) if options.time in names else next(filter(is_sure_time, names), None)


def _of_table(table: Table, options: Options) -> FileRun:
    """With a header a row is a point, and a column a field. Bare numbers are one field."""
    columns = [table.find(name, STATES) for name in options.states]
    skipped, header = {table.find(name, SKIP) for name in options.skip_columns}, table.header
    everything = [k for k in range(table.values.shape[1]) if k not in skipped]
    if not (header or columns):
        field = np.column_stack([table.numbers(k) for k in everything]).squeeze()
        return FileRun(field.ravel(), None, None, table.notes, grid=of_shapes({"": field.shape}))
    names = header or [f"column {k}" for k in range(table.values.shape[1])]
    name = _clock([names[k] for k in everything], options)
    clock = None if name is None else names.index(name)
    where = [k for k in _named(table, _POSITION.fullmatch) if k not in columns][:3]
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
    values = np.concatenate([table.numbers(k) for k in columns])
    return FileRun(values, time, None, table.notes, grid=grid)


def _is_field(table: Table, column: int) -> bool:
    """Not words, and not the points' numbers."""
    x = table.values[:, column]
    is_counter = len(x) > 2 and x[0] in (0, 1) and counts(x)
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
