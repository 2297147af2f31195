"""Which columns of a table are the time, the states, the inputs, the parameters and the run."""

import re
from dataclasses import replace

import numpy as np

from quadkeras.data.streaming.lazy import Lazy, frozen
from quadkeras.io.clock import counts, find_time, rises, timing
from quadkeras.io.options import AXIS, DT, INPUTS, NO_TIME, PARAMETERS, RUN, STATES, TIME, Options
from quadkeras.io.table import FileRun, Table, as_index
from quadkeras.utils.limits import check_room
from quadkeras.utils.typing import Array

_INDEX_NAME = re.compile(r"|#|index|idx|row|id|unnamed: 0", re.I)
_RUN_NAME = re.compile(r"(run|trajectory|traj|trial|experiment)([_ ]?(id|no|number|name))?", re.I)


def interpret(table: Table, options: Options) -> list[FileRun]:
    """Split a table as the options of `read` say, and refuse where it could be read two ways."""
    table, time, dt = _oriented(table, options.time_axis), options.time, options.dt
    x = [table.find(name, STATES) for name in options.states]
    u = [table.find(name, INPUTS) for name in options.inputs]
    p = [table.find(name, PARAMETERS) for name in options.parameters]
    clock = None if time is None or time is False else table.find(time, TIME)
    run = _run_column(table, options, [clock, *x, *u, *p])
    groups = _groups(table, run)
    parts = {label: table if run is None else table.take(rows) for label, rows in groups.items()}
    if time is None:
        clock = find_time(next(iter(parts.values())), dt, {*x} if run is None else {*x, run})
    used = [k for k in [clock, run, *x, *u, *p] if k is not None]
    if len(set(used)) < len(used):
        raise ValueError(
            f"The {table.column(max(used, key=used.count))} has two roles. Make it the time, the "
            "run, a state, an input or a parameter."
        )
    if clock is None and dt is None:
        raise ValueError(f"Without a time column, give the step between rows with {DT}.")
    notes = list(table.notes)
    if not x:
        x = _states(table, set(used), list(groups.values()), notes, dt is not None and run is None)
    for k in x + u + p:
        if k in table.faults:
            raise ValueError(table.faults[k])
    if dt is not None:
        _check_no_gaps(table, list(groups.values()))
    if run is not None:
        notes.append(f"runs from {table.column(run)}")
    return [
        replace(_run(part, clock, x, u, p, options, notes), label=label)
        for label, part in parts.items()
    ]


def _run(
    table: Table,
    clock: int | None,
    x: list[int],
    u: list[int],
    p: list[int],
    options: Options,
    notes: list[str],
) -> FileRun:
    _check_drives(table, u, p)
    times: Array | float
    if clock is None:
        assert options.dt is not None
        times, how = options.dt, f"a step of {options.dt:g}"
    else:
        column = table.numbers(clock) if options.dt is None else table.values[:, clock]
        times, how = timing(column, table.column(clock), options.dt)
        if clock in table.stamps and options.dt is None:
            how += ", as seconds since the first timestamp"
        elif options.time is None and not table.header:
            how += " because it rises"
    roles = [f"input from {table.column(k)}" for k in u]
    roles += [f"parameter {table.values[0, k]:g} from {table.column(k)}" for k in p]
    names = [
        tuple(table.header[k] for k in ks) if table.header and ks else None for ks in (x, u, p)
    ]
    return FileRun(
        frozen(table.values[:, x]),
        times,
        names[0],
        (how, *roles, *notes),
        np.asarray(table.values[:, u]) if u else None,
        table.values[0, p] if p else None,
        names[1],
        names[2],
        start=table.row(0),
    )


def _oriented(table: Table, axis: int | None) -> Table:
    rows, columns = table.values.shape
    if axis is None and not table.header and columns > max(rows, 7):
        if rises(table.values[0]) and rises(table.values[:, 0]):
            raise ValueError(
                f"Both the first row and the first column rise. Set {AXIS} to 0 if a row is a "
                "sample, or to 1 if a column is."
            )
        return replace(table, notes=(*table.notes, f"a row is a sample, unless {AXIS} is 1"))
    if axis is None or as_index(axis, 2) == 0:
        return table
    if as_index(axis, 2) is None or table.header or table.text:
        raise ValueError(f"For a table {AXIS} is 0, or 1 if it holds only numbers and no header.")
    return Table(table.values.T, notes=(*table.notes, "a column is a sample"))


def _run_column(table: Table, options: Options, used: list[int | None]) -> int | None:
    if options.run is not None:
        return table.find(options.run, RUN)
    named = [k for k, name in enumerate(table.header or ()) if _RUN_NAME.fullmatch(name)]
    named = [k for k in named if k not in used]
    if len(named) > 1:
        raise ValueError(
            f"Both {table.column(named[0])} and {table.column(named[1])} could name the run. "
            f"Choose with {RUN}, and list the states with {STATES}."
        )
    return named[0] if named else None


def _groups(table: Table, run: int | None) -> dict[str | None, Array]:
    """Each run's rows, in the order in which the runs first appear."""
    if run is None:
        check_room(8 * len(table.values))
        return {None: np.arange(len(table.values))}
    check_room(80 * len(table.values))
    groups: dict[str | None, list[int]] = {}
    for row, cell in enumerate(table.text.get(run, table.values[:, run]).tolist()):
        label = cell if isinstance(cell, str) else repr(cell).removesuffix(".0")
        if label in ("", "nan"):
            raise ValueError(f"The {table.column(run)} names no run at {table.row(row)}. Fill it.")
        groups.setdefault(label, []).append(row)
    return {label: np.array(rows) for label, rows in groups.items()}


def _states(
    table: Table, used: set[int], groups: list[Array], notes: list[str], unclocked: bool
) -> list[int]:
    """The columns that are left, without labels and row numbers."""
    # A lazy table has no labels, and a look at each column would take a pass.
    if isinstance(table.values, Lazy) and len(used) < table.values.shape[1]:
        check_room(80 * table.values.shape[1])
        return [k for k in range(table.values.shape[1]) if k not in used]
    kept = []
    for k, column in enumerate(table.values.T):
        name = table.header[k] if table.header else None
        if k in used:
            continue
        if k in table.stamps:
            notes.append(f"skipped {table.column(k)}, which holds timestamps")
        elif k in table.text and not any(re.match(r"\W*\d", cell) for cell in table.text[k]):
            if unclocked and len(set(table.text[k])) > 1:  # no time would show where a run ends
                raise ValueError(
                    f"The {table.column(k)} holds text that changes. If it names the run, say so "
                    f"with {RUN}. If not, list the states with {STATES}."
                )
            notes.append(f"skipped {table.column(k)}, which holds text")
        elif name is not None and _INDEX_NAME.fullmatch(name) and _numbers_rows(column, groups):
            notes.append(f"skipped {table.column(k)}, which numbers the rows")
        elif name == "":
            raise ValueError(
                f"Column {k} has no name in the header. Name it or delete it, choose it as the "
                f"time with {TIME}, or list the states with {STATES}."
            )
        else:
            kept.append(k)
            if (
                len(column) > 3
                and rises(column)
                and np.ptp(np.diff(column)) < 1e-6 * np.ptp(column)
            ):
                notes.append(f"{table.column(k)} rises evenly like a clock, but is read as a state")
    if not kept:
        raise ValueError(f"No column is left for the states. If there is no time, use {NO_TIME}.")
    return kept


def _numbers_rows(column: Array, groups: list[Array]) -> bool:
    return counts(column) or all(counts(column[rows]) for rows in groups)


def _check_drives(table: Table, inputs: list[int], parameters: list[int]) -> None:
    for k in inputs + parameters:
        column = table.values[:, k]
        if not np.isfinite(column).all():
            row = int(np.isfinite(column).argmin())
            raise ValueError(
                f"The {table.column(k)} has no finite value at {table.row(row)}. "
                "Fill it in: only states may be missing."
            )
        if k in parameters and (row := int((column != column[0]).argmax())):
            raise ValueError(
                f"The parameter in {table.column(k)} changes from {column[0]} to {column[row]} at "
                f"{table.row(row)}. Give each value its own file, or read it as an input."
            )


def _check_no_gaps(table: Table, groups: list[Array]) -> None:
    """With a fixed step, a skipped line would shift every later time if it stood for a sample."""
    if table.lines is None:
        return
    skipped = np.cumsum(np.diff(table.lines, prepend=table.lines[0]) > 1)
    for rows in groups:
        if skipped[rows[-1]] > skipped[rows[0]]:
            before = np.searchsorted(skipped, skipped[rows[0]], side="right") - 1
            raise ValueError(
                f"Line {table.lines[before] + 1} holds no numbers, and with a fixed step it could "
                "be a missing sample or the end of a run. Delete it, fill it with NaN, or split "
                "the file."
            )
