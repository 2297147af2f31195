"""Which columns of a table are the time, the states, the inputs, the parameters and the run."""

import re
import sys
from dataclasses import dataclass, replace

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


@dataclass(frozen=True)
class _Roles:
    """The numbers of the columns that have each role."""

    time: int | None
    states: list[int]
    inputs: list[int]
    parameters: list[int]


def interpret(table: Table, options: Options) -> list[FileRun]:
    """Split a table into runs as the options say, and refuse where it could be read two ways."""
    table, time, run, skipped = _one_sample_a_row(table, options)
    states = [table.find(name, STATES) for name in options.states]
    inputs = [table.find(name, INPUTS) for name in options.inputs]
    parameters = [table.find(name, PARAMETERS) for name in options.parameters]

    rows_by_label = _rows_of_runs(table, run)
    run_rows = list(rows_by_label.values())
    run_tables = [table] if run is None else [table.take(rows) for rows in run_rows]
    if options.time is None and time is None:
        time = find_time(run_tables[0], options.dt, {*states, run, *skipped})
    used = [time, run, *states, *inputs, *parameters]
    check_roles(used, table.column)

    notes = list(table.notes)
    if not states:
        taken = {k for k in used if k is not None} | skipped
        may_hide_runs = _may_hide_runs(table, time, run, run_rows, options.dt)
        states = _remaining_states(table, taken, run_rows, notes, may_hide_runs)
    for k in states + inputs + parameters:
        if k in table.faults:
            raise ValueError(table.faults[k])
    if options.dt is not None:
        _check_no_gaps(table, run_rows, options)
    if run is not None:
        notes.append(f"runs from {table.column(run)}")

    roles = _Roles(time, states, inputs, parameters)
    runs = []
    for label, run_table in zip(rows_by_label, run_tables, strict=True):
        runs.append(replace(_as_run(run_table, roles, options, notes), label=label))
    return runs


def _one_sample_a_row(
    table: Table, options: Options
) -> tuple[Table, int | None, int | None, set[int]]:
    """Transpose or widen a table, if need be, so that each row is one sample.

    Returns:
        The table, its time column if that is known yet, its run column if it has one, and the
        columns that are still to be skipped.
    """
    skipped = {table.find(name, SKIP) for name in options.skip_columns}
    transposed = oriented(table, options.time_axis, skipped)
    if transposed is not None:
        table = transposed
        skipped = set()

    time = None
    if options.time is not None and options.time is not False:
        time = table.find(options.time, TIME)
    run = _run_column(table, options, {time, *_chosen_columns(table, options), *skipped})

    variable = variable_column(table, options, {run, *skipped})
    if variable is not None:
        if options.time is None:
            time = find_time(table, options.dt, {variable, run, *skipped})
        table, time, run = widened(table, variable, time, run, skipped)
        skipped = set()
    return table, time, run, skipped


def _chosen_columns(table: Table, options: Options) -> set[int | None]:
    """The columns that the options could mean as states, inputs or parameters."""
    chosen = (*options.states, *options.inputs, *options.parameters)
    by_name = [k for k, name in enumerate(table.header or ()) if name in chosen]
    by_number = [as_index(name, table.values.shape[1]) for name in chosen]
    return {*by_name, *by_number}


def _run_column(table: Table, options: Options, taken: set[int | None]) -> int | None:
    """The column that names each row's run: the one given, or one with a name such as `run`."""
    if options.run is not None:
        return table.find(options.run, RUN)
    header = table.header or ()
    found = [k for k, name in enumerate(header) if _RUN_NAME.fullmatch(name) and k not in taken]
    if len(found) > 1:
        raise ValueError(
            f"Both {table.column(found[0])} and {table.column(found[1])} could name the run. "
            f"Choose with {RUN}, and list the states with {STATES}."
        )
    return found[0] if found else None


def _rows_of_runs(table: Table, run: int | None) -> dict[str | None, Array]:
    """Each run's rows by its label, in the order in which the runs first appear."""
    row_count = len(table.values)
    if run is None:
        check_room(8 * row_count)
        return {None: np.arange(row_count)}
    check_room(80 * row_count)
    rows_by_label: dict[str | None, list[int]] = {}
    for row, label in enumerate(table.labels(run)):
        if label in ("", "nan"):
            raise ValueError(f"The {table.column(run)} names no run at {table.row(row)}. Fill it.")
        rows_by_label.setdefault(label, []).append(row)
    return {label: np.array(rows) for label, rows in rows_by_label.items()}


def _may_hide_runs(
    table: Table, time: int | None, run: int | None, run_rows: list[Array], dt: float | None
) -> bool:
    """Whether a run could end unnoticed, since a fixed step stands in for the times."""
    if dt is None:
        return False
    if run is None:
        return True
    if not dt or time is None:
        return False
    return not all(rises(table.values[rows, time]) for rows in run_rows)


def _remaining_states(
    table: Table, taken: set[int], run_rows: list[Array], notes: list[str], may_hide_runs: bool
) -> list[int]:
    """The columns that are not `taken`, without labels and row numbers. This adds to `notes`."""
    width = table.values.shape[1]
    # A lazy table has no labels, and a look at each column would take a pass.
    if isinstance(table.values, Lazy) and len(taken) < width:
        check_room(80 * width)
        return [k for k in range(width) if k not in taken]

    states = []
    for k, column in enumerate(table.values.T):
        if k in taken:
            continue
        name = table.header[k] if table.header else None
        if k in table.stamps:
            notes.append(f"skipped {table.column(k)}, which holds timestamps")
        elif table.is_words(k):
            if may_hide_runs and len(set(table.text[k])) > 1:
                raise ValueError(
                    f"The {table.column(k)} holds text that changes. If it names the run, say so "
                    f"with {RUN}, or with {VARIABLE} if it names each row's variable. If neither, "
                    f"leave it out with {leaving(k)}."
                )
            notes.append(f"skipped {table.column(k)}, which holds text")
        elif name is not None and _numbers_rows(name, column, run_rows):
            notes.append(f"skipped {table.column(k)}, which numbers the rows")
        elif name is not None and _is_empty_filler(name, column):
            notes.append(f"skipped {table.column(k)}, which is empty")
        elif name == "":
            raise ValueError(
                f"Column {k} has no name in the header. Leave it out with {leaving(k)}, choose it "
                f"as the time with {TIME}, or list the states with {STATES}."
            )
        else:
            states.append(k)
            if len(column) > 3 and _rises_evenly(column):
                notes.append(f"{table.column(k)} rises evenly like a clock, but is read as a state")
    if not states:
        raise ValueError(f"No column is left for the states. If there is no time, use {NO_TIME}.")
    return states


def _numbers_rows(name: str, column: Array, run_rows: list[Array]) -> bool:
    """Whether a column is a counter or a second clock, by its name and by its values."""
    if _COUNTER.fullmatch(name):  # of a solver's steps, which need not be even
        has_fractions = (column % 1).any()
        return not has_fractions and all(rises(column[rows]) for rows in run_rows)
    if INDEX_NAME.fullmatch(name):
        return counts(column) or all(counts(column[rows]) for rows in run_rows)
    if may_be_time(name) and not is_time_name(name):
        return all(_rises_evenly(column[rows]) for rows in run_rows)
    return False


def _is_empty_filler(name: str, column: Array) -> bool:
    """Whether a column has no values, and has no name or that of a time."""
    return (not name or may_be_time(name)) and bool(np.isnan(column).all())


def _rises_evenly(column: Array) -> bool:
    return rises(column) and np.ptp(np.diff(column)) < 1e-6 * np.ptp(column)


def _check_no_gaps(table: Table, run_rows: list[Array], options: Options) -> None:
    """Refuse a line without numbers inside a run, unless the user has asked to skip it.

    With a fixed step, such a line would shift every later time if it stood for a sample.
    """
    if table.lines is None:
        return
    lines = table.lines
    expected_lines = layout.kept(np.arange(lines[0], lines[-1]), sys.maxsize, options)
    gaps = np.setdiff1d(expected_lines, lines, assume_unique=True)
    gaps_before_row = np.searchsorted(gaps, lines)
    for rows in run_rows:
        gaps_before_run = gaps_before_row[rows[0]]
        if gaps_before_row[rows[-1]] > gaps_before_run:
            line = gaps[gaps_before_run]
            raise ValueError(
                f"Line {line} holds no numbers, and with a fixed step it could "
                "be a missing sample or the end of a run. Fill it with NaN, split the file, or "
                f"leave it out with {skipping(line)}."
            )


def _as_run(table: Table, roles: _Roles, options: Options, notes: list[str]) -> FileRun:
    """Make a run of a table that holds only that run's rows."""
    _check_drives(table, roles.inputs, roles.parameters)
    times, time_note = _times(table, roles.time, options)
    input_notes = [f"input from {table.column(k)}" for k in roles.inputs]
    parameter_notes = [
        f"parameter {table.values[0, k]:g} from {table.column(k)}" for k in roles.parameters
    ]
    return FileRun(
        states=frozen(table.values[:, roles.states]),
        times=times,
        names=_names(table, roles.states),
        notes=(time_note, *input_notes, *parameter_notes, *notes),
        inputs=np.asarray(table.values[:, roles.inputs]) if roles.inputs else None,
        parameters=table.values[0, roles.parameters] if roles.parameters else None,
        input_names=_names(table, roles.inputs),
        parameter_names=_names(table, roles.parameters),
        start=table.row(0),
        units=_units(table, roles, options),
    )


def _check_drives(table: Table, inputs: list[int], parameters: list[int]) -> None:
    """Refuse a missing input or parameter, and a parameter that changes within the run."""
    for k in inputs + parameters:
        column = table.values[:, k]
        is_finite = np.isfinite(column)
        if not is_finite.all():
            row = int(is_finite.argmin())
            raise ValueError(
                f"The {table.column(k)} has no finite value at {table.row(row)}. "
                "Fill it in: only states may be missing."
            )
        if k not in parameters:
            continue
        has_changed = column != column[0]
        if has_changed.any():
            row = int(has_changed.argmax())
            raise ValueError(
                f"The parameter in {table.column(k)} changes from {column[0]} to {column[row]} at "
                f"{table.row(row)}. Give each value its own file, or read it as an input."
            )


def _times(table: Table, time: int | None, options: Options) -> tuple[Array | float, str]:
    """A run's times or their step, and a note on where they come from."""
    if time is None:
        return timing(None, "", options.dt)
    # A column that a step replaces need not hold numbers.
    column = table.numbers(time) if options.dt is None else table.values[:, time]
    times, note = timing(column, table.column(time), options.dt)
    if time in table.stamps and options.dt is None:
        note += ", as seconds since the first timestamp"
    elif options.time is None and not table.header:
        note += " because it rises"
    return times, note


def _names(table: Table, columns: list[int]) -> tuple[str, ...] | None:
    if not table.header or not columns:
        return None
    return tuple(table.header[k] for k in columns)


def _units(table: Table, roles: _Roles, options: Options) -> dict[str, str]:
    """The units of the columns in use, by what messages call those columns."""
    units = {}
    if table.units:
        for k in roles.states + roles.inputs + roles.parameters:
            units[table.column(k)] = table.unit(k)
    if roles.time is not None and options.dt is None and roles.time not in table.stamps:
        units["the time"] = table.unit(roles.time)
    return units
