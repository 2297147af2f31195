"""One run from files that each hold one time: arrays, text or meshes.

A snapshot is a `FileRun` whose states are one vector, and whose times are one number or `None`.
"""

import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.data.grid import POINT, POINTS, Grid, Variable, of_shapes
from quadkeras.data.streaming.fields import end_to_end, lazy_runs
from quadkeras.io.clock import counts, is_sure_time, timing
from quadkeras.io.fields.joining import on_one_grid
from quadkeras.io.fields.meshes import MESHES, read_meshes
from quadkeras.io.fields.names import RENAME, check_order, given_step, times_of
from quadkeras.io.fields.scratch import spilled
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
    places: list[str] = []

    def rows() -> Iterator[Array]:
        for snapshot in chain([first], snapshots):
            own.append(snapshot.times)
            places.append(snapshot.place)
            yield snapshot.states

    if 8 * first.states.size * len(paths) * options.files <= limits.LOADED_BYTES:
        # One mesh file may hold a whole series, whose length shows only as it is read.
        states = _loaded_or_spilled(rows(), limits.LOADED_BYTES / options.files)
    else:
        states = _streamed(paths, rows())
    are_timed = None not in own and len(set(own)) > 1
    if times is None and are_timed:
        _check_rise(np.array(own), places, paths, options)
        if options.time not in (False, "name"):
            times = np.array(own)
    steps, how = _steps(times, len(states), paths, options)
    fields = f"fields {first.grid}, one a file from {paths[0].name} to {paths[-1].name}"
    return [FileRun(states, steps, None, (fields, how, *first.notes), grid=first.grid)]


def _check_rise(
    times: Array, places: Sequence[str], paths: Sequence[Path], options: Options
) -> None:
    """Refuse files whose times contradict their names' order, or warn if those are not used."""
    steps = np.diff(times)
    if (steps > 0).all():
        return
    if (steps < 0).any():
        k = int(np.argmax(steps < 0))
        doubt = (
            f"By the names, {Path(places[k]).name} comes before {Path(places[k + 1]).name}, but "
            f"their times are {times[k]:g} and {times[k + 1]:g}."
        )
        are_replaced = options.time is not None and options.dt is not None
        if not are_replaced and options.time != "name":
            raise ValueError(f"{doubt} If they are of two runs, give each a folder. {RENAME}")
        warnings.warn(f"{doubt} The order of the names is used.", stacklevel=2)
    check_order(paths)


def _steps(
    times: Array | None, count: int, paths: Sequence[Path], options: Options
) -> tuple[Array | float, str]:
    """The times of `count` snapshots or the step between them, and a note on where that is from."""
    if times is None:
        if count == 1:
            raise ValueError("This is a single snapshot. Give the folder that holds them all.")
        if count == len(paths):
            return times_of(paths, options)
        # A file holds several steps, so the names give only the files' order.
        check_order(paths)
        return timing(None, "", given_step(options))
    if options.dt is None or options.time is not None:
        return timing(times, "the files", options.dt)
    if not np.allclose(np.diff(times), options.dt, rtol=1e-3, atol=0):
        raise ValueError(
            f"The files hold times, which are not {options.dt:g} apart. Leave out {DT}, or set "
            f"{TIME} to False or none."
        )
    return timing(times, "the files", None)


def holds_one_time(paths: Sequence[Path], options: Options) -> bool | None:
    """Whether each file is a snapshot and not a run, or `None` if the files do not show it."""
    shapes = []
    positions = []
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
    is_one_vector = len(shapes[0]) == 1 and sum(n > 1 for n in shapes[0][0]) == 1
    return True if is_one_vector else None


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
        (f"skipped {file.describe(skipped)}",) if skipped else (),
        grid=of_shapes({name: file.shapes[name] for name in names}),
    )


def _clock(names: Collection[str], options: Options) -> str | None:
    """The name that was chosen as the time, or else one that says that it is."""
    return str(options.time) if options.time in names else next(filter(is_sure_time, names), None)


def _of_table(table: Table, options: Options) -> FileRun:
    """A table's snapshot. With a header a column is a field, and bare numbers are one field."""
    columns = [table.find(name, STATES) for name in options.states]
    skipped = {table.find(name, SKIP) for name in options.skip_columns}
    header = table.header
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
        known = np.isfinite(points).all(axis=1)
        if not known.all():
            raise ValueError(
                f"The position in {table.row(int(known.argmin()))} is missing. Add it."
            )
        coords[POINTS] = Variable((POINT, "xyz"), points.shape, {}, points)
    grid = Grid({names[k]: Variable((POINT,), (len(table.values),)) for k in columns}, coords)
    time = None if clock is None else float(table.numbers(clock)[0])
    values = np.concatenate([table.numbers(k) for k in columns])
    return FileRun(values, time, None, table.notes, grid=grid)


def _is_field(table: Table, column: int) -> bool:
    """Whether a column holds neither words nor the points' numbers."""
    x = table.values[:, column]
    is_counter = len(x) > 2 and x[0] in (0, 1) and counts(x)
    return not (is_counter or table.is_words(column))


def _loaded_or_spilled(rows: Iterator[Array], max_bytes: float) -> Any:
    """The rows as an array, which is in a temporary file if they take over `max_bytes`."""
    loaded = []
    for row in rows:
        loaded.append(row)
        if 8 * row.size * len(loaded) > max_bytes:
            return spilled(chain(loaded, rows))
    return np.array(loaded)


def _streamed(paths: Sequence[Path], rows: Iterator[Array]) -> Any:
    """The rows as a lazy array. Files other than `.npy` are slow to parse, so they are copied."""
    if paths[0].suffix.lower() == ".npy":
        maps = (np.load(path, mmap_mode="r") for path, _ in zip(paths, rows, strict=True))
        return end_to_end([(lazy_runs(x[None], 0, None) or [x.reshape(1, -1)])[0] for x in maps])
    return spilled(rows)
