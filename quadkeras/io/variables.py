"""Which named arrays of a file are the time, the states, the inputs and the parameters."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quadkeras.data.grid import of_shapes
from quadkeras.data.streaming.fields import side_by_side
from quadkeras.io.clock import check_clocks, is_time_array, rises, timing
from quadkeras.io.families import members
from quadkeras.io.formats.stored import Stored
from quadkeras.io.options import (
    AXIS,
    DT,
    INPUTS,
    PARAMETERS,
    RUN,
    SKIP,
    STATES,
    TIME,
    Options,
)
from quadkeras.io.roles import interpret
from quadkeras.io.table import FileRun, Table, as_index, check_roles, names_of
from quadkeras.utils.typing import Array


def interpret_arrays(file: Stored, options: Options) -> list[FileRun]:
    """The runs in a file of arrays. Only the arrays that are used are loaded."""
    if skipped := {str(name) for name in options.skip_columns} & set(file.shapes):
        file = file.view({name: name for name in file.shapes if name not in skipped})
        rest = tuple(name for name in options.skip_columns if name not in skipped)
        options = replace(options, skip_columns=rest)
    return [
        replace(run, label=label or run.label)
        for label, arrays, settled in members(file, options)
        for run in _interpret(arrays, settled)
    ]


def _interpret(file: Stored, options: Options) -> list[FileRun]:
    clock = _find_time(file, options)
    if clock is None and (table := _as_table(file, options)):
        return interpret(*table)
    if clock is None and options.time is not None and options.time is not False:
        file.find(options.time, TIME)
    for name in options.skip_columns:
        file.find(name, SKIP)
    if clock is None and options.dt is None:
        raise ValueError(
            f"Found no time vector among {file.describe()}. Choose one with {TIME}, or give the "
            f"step between samples with {DT}."
        )
    u = [file.find(name, INPUTS) for name in options.inputs]
    p = [file.find(name, PARAMETERS) for name in options.parameters]
    x = [file.find(name, STATES) for name in options.states]
    length = None if clock is None else file.size(clock)
    x = x or _find_states(file, [k for k in file.shapes if k not in (clock, *u, *p)], length)
    check_roles(used := [clock, *x, *u, *p])

    own = None if clock is None else file.load(clock).ravel()
    times, how = timing(own, repr(clock), options.dt)
    notes = [how]
    file.expect(x, options.files)
    fields = {name: _runs(file, name, length, options, notes, "states") for name in x}
    blocks, shapes = [runs for runs, _ in fields.values()], {k: fields[k][1] for k in x}
    grid = of_shapes(shapes) if max(map(len, shapes.values())) > 1 else None
    drives = [_runs(file, name, len(blocks[0][0]), options, notes, "input")[0] for name in u]
    if len({(len(block), len(block[0])) for block in blocks + drives}) > 1:
        raise ValueError(f"{file.describe(x + u)} differ in their numbers of samples or runs.")
    count = len(blocks[0])
    for name in p:
        if file.size(name) not in (1, count):
            raise ValueError(f"The parameter {file.describe([name])} must be one number a run.")
    values = np.array([np.resize(file.load(name), count) for name in p]).T
    if rest := [name for name in file.shapes if name not in used]:
        file.notes.append(f"skipped {file.describe(rest)}")
    return [
        FileRun(
            side_by_side([block[k] for block in blocks]),
            times,
            names_of(x, (block[k] for block in blocks)),
            (
                *notes,
                *(f"parameter {values[k, j]:g} from {name!r}" for j, name in enumerate(p)),
                *file.notes,
            ),
            np.hstack([block[k] for block in drives]) if u else None,
            values[k] if p else None,
            names_of(u, (block[k] for block in drives)),
            tuple(p) or None,
            label=None if options.run is None else str(k),
            grid=grid,
        )
        for k in range(count)
    ]


def _find_time(file: Stored, options: Options) -> str | None:
    if options.time is not None:
        if options.time not in file.shapes:
            return None  # none, or a column of a table
        if not file.is_vector(name := str(options.time)):
            raise ValueError(f"The time {file.describe([name])} must be a row or a column.")
        return name
    leaves = {name: re.split(r"[/.]", name)[-1] for name in file.shapes if file.is_vector(name)}
    found = list(filter(is_time_array, leaves))
    # A capital T is as often a temperature, and tspan often holds only the two ends.
    lengths = {n for k, shape in file.shapes.items() if k not in found for n in shape}
    found = [k for k in found if file.size(k) in lengths] or found
    found = [k for k in found if leaves[k] != "T"] or [
        k for k in found if rises(file.load(k).ravel())
    ]
    check_clocks([file.describe([name]) for name in found], options.dt)
    return found[0] if found else None


def _as_table(file: Stored, options: Options) -> tuple[Table, Options] | None:
    """A lone matrix is a table, whose time may be one of its columns."""
    chosen = [str(name) for name in options.states if name in file.shapes]
    names = chosen or [name for name in file.shapes if file.size(name) > 1 or not name]
    drives = (*options.inputs, *options.parameters)
    if len(names) != 1 or len(file.shapes[names[0]]) > 2 or set(drives) & set(file.shapes):
        return None
    name = names[0]
    if name and file.is_vector(name):
        return None
    if name and options.dt is not None and options.time_axis is None:
        raise _no_axis(file, name, "there is no time vector")
    if options.time is None and options.dt is None and chosen:
        rest = [k for k in file.shapes if k != name and file.is_vector(k)]
        if any(file.size(k) in file.shapes[name] for k in rest):
            return None  # the time is more likely one of those than the first column
    file.expect([name], options.files)
    values = file.runs(name, 0, None, copies=2)[0]
    notes = [f"columns of {file.describe([name])}"] * bool(name) + file.notes
    columns = tuple(k for k in options.states if k != name)
    table = Table(values, notes=tuple(notes))
    return table, replace(options, states=columns)


def _find_states(file: Stored, names: list[str], length: int | None) -> list[str]:
    found = [k for k in names if file.size(k) > 1 and length in (None, *file.shapes[k])]
    if not found:
        raise ValueError(
            f"No array has one value for each time: the file holds {file.describe()}. Choose "
            f"another time vector with {TIME}, or save the states beside it."
        )
    fields = [k for k in found if not file.is_vector(k)]
    if not fields and len({file.size(k) for k in found}) == 1:
        return found
    if len(fields) == 1:
        shape = file.shapes[fields[0]]
        # A vector is a grid if it rises along an axis that the time leaves free.
        if all(
            shape.count(file.size(k)) > (length is not None) and rises(file.load(k).ravel())
            for k in found
            if k not in fields
        ):
            return fields
    raise ValueError(
        f"Any of {file.describe(found)} could be the states. List one or more with {STATES}."
    )


def _runs(
    file: Stored, name: str, length: int | None, options: Options, notes: list[str], role: str
) -> tuple[list[Array], Sequence[int]]:
    """An array's runs, each `(times, values)`, and the shape of the values at one time."""
    shape, what = file.shapes[name], file.describe([name])
    run = None if options.run is None else as_index(options.run, len(shape))
    if options.run is not None and (run is None or file.is_vector(name)):
        raise ValueError(
            f"For arrays, {RUN} is the axis that counts runs. {what} has no such axis."
        )
    axes = [k for k, n in enumerate(shape) if k != run and n > 1 and length in (None, n)]
    if options.time_axis is not None and not file.is_vector(name):
        axes = [k for k in axes if k == as_index(options.time_axis, len(shape))]
    elif len(axes) > 1:
        why = f"several axes have {length} entries" if length else "there is no time vector"
        raise _no_axis(file, name, why)
    elif run is None and axes == [1] and len(shape) == 3 and 1 not in shape:
        raise ValueError(
            f"{what} could be {shape[0]} runs or one field. Set {RUN} to the axis that counts "
            f"runs, or {AXIS} to 1 for a field."
        )
    if not axes:
        raise ValueError(
            f"{what} does not have {length or 'its'} samples along the time axis. Check {TIME} "
            f"and {AXIS}."
        )
    is_field = len(shape) > 2 + (run is not None)
    runs = file.runs(name, axes[0], run, copies=1 + (is_field or len(options.states) > 1))
    note = f"{role} from {what}" + f" with time along axis {axes[0]}" * (not file.is_vector(name))
    notes.append(note + ", flattened with the last axis fastest" * is_field)
    return runs, [n for k, n in enumerate(shape) if k not in (axes[0], run) and n > 1]


def _no_axis(file: Stored, name: str, why: str) -> ValueError:
    return ValueError(
        f"Cannot tell which axis of {file.describe([name])} is the time, since {why}. Give it, "
        f"counting from 0, with {AXIS}. Save one run a file, or give the runs' axis with {RUN}."
    )
