"""Which columns of a table are the time, the states, the inputs, the parameters and the run."""

import re
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from quadkeras.data.streaming.lazy import Lazy, frozen
from quadkeras.io.clock import (
    INDEX_NAME,
    counts,
    find_time,
    is_time_name,
    may_be_time,
    rises,
    timing,
)
from quadkeras.io.formats import layout
from quadkeras.io.options import (
    INPUTS,
    NO_TIME,
    PARAMETERS,
    RUN,
    SKIP,
    STATES,
    TIME,
    VARIABLE,
    Options,
    leaving,
    skipping,
)
from quadkeras.io.reshaping import oriented, variable_column, widened
from quadkeras.io.table import FileRun, Table, as_index, check_roles
from quadkeras.utils.limits import check_room
from quadkeras.utils.typing import Array

_COUNTER = re.compile(
    r"(n_?|time[-_ ]?|outer_)?(step|iter|iteration|sample|record|frame|cycle|scan|seq|sequence)s?"
    r"([-_ ]?(no\.?|nr\.?|num|number|id|index|count|#))?",
    re.I,
)
_RUN_NAME = re.compile(r"(run|trajectory|traj|trial|experiment)([_ ]?(id|no|number|name))?", re.I)


def interpret(table: Table, options: Options) -> list[FileRun]:
    """Split a table as the options of `read` say, and refuse where it could be read two ways."""
    time, dt = options.time, options.dt
    skipped = {table.find(name, SKIP) for name in options.skip_columns}
    if turned := oriented(table, options.time_axis, skipped):
        table, skipped = turned, set()
    clock = None if time is None or time is False else table.find(time, TIME)
    given = (*options.states, *options.inputs, *options.parameters)
    named: list[int | None] = [k for k, name in enumerate(table.header or ()) if name in given]
    named += [as_index(name, table.values.shape[1]) for name in given]
    run = _run_column(table, options, [clock, *named, *skipped])
    variable = variable_column(table, options, {run, *skipped})
    if variable is not None:
        if time is None:
            clock = find_time(table, dt, {variable, run, *skipped})
        (table, clock, run), skipped = widened(table, variable, clock, run, skipped), set()
    x = [table.find(name, STATES) for name in options.states]
    u = [table.find(name, INPUTS) for name in options.inputs]
    p = [table.find(name, PARAMETERS) for name in options.parameters]
    groups = _groups(table, run)
    parts = {label: table if run is None else table.take(rows) for label, rows in groups.items()}
    if time is None and clock is None:
        clock = find_time(next(iter(parts.values())), dt, {*x, run, *skipped})
    check_roles(used := [clock, run, *x, *u, *p], table.column)
    notes = list(table.notes)
    if not x:
        ticks = [table.values[rows, clock] for rows in groups.values() if dt and clock is not None]
        unclocked = dt is not None and (run is None or not all(map(rises, ticks)))
        x = _states(table, {*used, *skipped} - {None}, list(groups.values()), notes, unclocked)
    for k in x + u + p:
        if k in table.faults:
            raise ValueError(table.faults[k])
    if dt is not None:
        _check_no_gaps(table, list(groups.values()), options)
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
    if clock is None:
        times, how = timing(None, "", options.dt)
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
    units = {table.column(k): table.unit(k) for k in x + u + p if table.units}
    if clock is not None and options.dt is None and clock not in table.stamps:
        units["the time"] = table.unit(clock)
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
        units=units,
    )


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
    for row, label in enumerate(table.labels(run)):
        if label in ("", "nan"):
            raise ValueError(f"The {table.column(run)} names no run at {table.row(row)}. Fill it.")
        groups.setdefault(label, []).append(row)
    return {label: np.array(rows) for label, rows in groups.items()}


def _states(
    table: Table, used: set[Any], groups: list[Array], notes: list[str], unclocked: bool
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
        elif table.is_words(k):
            if unclocked and len(set(table.text[k])) > 1:  # no time would show where a run ends
                raise ValueError(
                    f"The {table.column(k)} holds text that changes. If it names the run, say so "
                    f"with {RUN}, or with {VARIABLE} if it names each row's variable. If neither, "
                    f"leave it out with {leaving(k)}."
                )
            notes.append(f"skipped {table.column(k)}, which holds text")
        elif name is not None and _numbers_rows(name, column, groups):
            notes.append(f"skipped {table.column(k)}, which numbers the rows")
        elif name is not None and (not name or may_be_time(name)) and np.isnan(column).all():
            notes.append(f"skipped {table.column(k)}, which is empty")
        elif name == "":
            raise ValueError(
                f"Column {k} has no name in the header. Leave it out with {leaving(k)}, choose it "
                f"as the time with {TIME}, or list the states with {STATES}."
            )
        else:
            kept.append(k)
            if len(column) > 3 and _is_even(column):
                notes.append(f"{table.column(k)} rises evenly like a clock, but is read as a state")
    if not kept:
        raise ValueError(f"No column is left for the states. If there is no time, use {NO_TIME}.")
    return kept


def _numbers_rows(name: str, column: Array, groups: list[Array]) -> bool:
    """Whether a column is a counter or a second clock, by its name and by its values."""
    if _COUNTER.fullmatch(name):  # of a solver's steps, which need not be even
        return not (column % 1).any() and all(rises(column[rows]) for rows in groups)
    if INDEX_NAME.fullmatch(name):
        return counts(column) or all(counts(column[rows]) for rows in groups)
    return may_be_time(name) and not is_time_name(name) and all(_is_even(column[x]) for x in groups)


def _is_even(column: Array) -> bool:
    return rises(column) and np.ptp(np.diff(column)) < 1e-6 * np.ptp(column)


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


def _check_no_gaps(table: Table, groups: list[Array], options: Options) -> None:
    """With a fixed step, a skipped line would shift every later time if it stood for a sample."""
    if table.lines is None:
        return
    lines = table.lines
    span = layout.kept(np.arange(lines[0], lines[-1]), sys.maxsize, options)
    unasked = np.setdiff1d(span, lines, assume_unique=True)
    skipped = np.searchsorted(unasked, lines)
    for rows in groups:
        if skipped[rows[-1]] > skipped[rows[0]]:
            line = unasked[skipped[rows[0]]]
            raise ValueError(
                f"Line {line} holds no numbers, and with a fixed step it could "
                "be a missing sample or the end of a run. Fill it with NaN, split the file, or "
                f"leave it out with {skipping(line)}."
            )
