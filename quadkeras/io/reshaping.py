"""Tables in which a row is not a sample: a column is, or a row holds one value of one variable."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quadkeras.io.clock import INDEX_NAME, rises
from quadkeras.io.options import AXIS, RUN, SKIP, VARIABLE, Options
from quadkeras.io.table import Table, as_index, coded
from quadkeras.utils.limits import check_room
from quadkeras.utils.typing import Array

# A name such as `u @ t=0.5, k=2`. The groups are the variable, the time and further settings.
_AT_TIME = re.compile(
    r"(?:(.*?)(?:\s*@[\d: ]*|[\s,_(]+))?t(?:ime)? ?= ?([-+]?[\d.]+(?:e[-+]?\d+)?)(.*)", re.I
)
# In a long table: the names of the column that gives the variable, those that count only beside
# a column of values, and the names of a column of values.
_VARIABLE = re.compile(
    r"_?(var|variable|channel|sensor|signal|species|quantity|metric|tag|field|measurement)"
    r"([_ ]?(id|name))?",
    re.I,
)
_KEY = re.compile(r"name|key|state|series|parameter|component|probe", re.I)
_VALUE = re.compile(r"_?(val|value|reading)s?\b.*", re.I)


class _Heading(NamedTuple):
    """What a column's name says, in a table where a column is one variable at one time."""

    variable: str | None
    time: float
    settings: str


def oriented(table: Table, axis: int | None, skipped: set[int]) -> Table | None:
    """Transpose a table whose columns are its samples.

    Args:
        table: as it was read. It gains a note if its shape leaves room for doubt.
        axis: the axis along which time runs, if the user has given it.
        skipped: the columns to leave out.

    Returns:
        A table with a row for each sample, or `None` if `table` has that already.
    """
    free = [k for k in range(table.values.shape[1]) if k not in skipped]
    if axis is not None and as_index(axis, 2) is None:
        raise ValueError(f"For a table {AXIS} is 0 or 1.")
    if table.header and axis != 0:
        headings = _headings_with_times(table.header, free)
        if headings:
            return _transposed_by_header(table, headings)
    if axis is None:
        _check_wide_table(table)
        return None
    if as_index(axis, 2) == 0:
        return None
    if not table.header and not table.text and not skipped:
        return Table(table.values.T, notes=(*table.notes, "a column is a sample"))
    return _transposed(table, free)


def _headings_with_times(header: tuple[str, ...], free: list[int]) -> dict[int, _Heading]:
    """The columns with names such as `u @ t=0.5`, if they give more than one time."""
    matches = {}
    for k in free:
        match = _AT_TIME.fullmatch(header[k])
        if match:
            matches[k] = match.groups()
    times = {time for _, time, _ in matches.values()}
    if len(times) < 2:
        return {}
    return {
        k: _Heading(variable, float(time), settings)
        for k, (variable, time, settings) in matches.items()
    }


def _check_wide_table(table: Table) -> None:
    """Refuse a wide table without a header if time could run either way, or else add a note."""
    rows, columns = table.values.shape
    if table.header or columns <= max(rows, 7):
        return
    if rises(table.values[0]) and rises(table.values[:, 0]):
        raise ValueError(
            f"Both the first row and the first column rise. Set {AXIS} to 0 if a row is a "
            "sample, or to 1 if a column is."
        )
    table.notes += (f"a row is a sample, unless {AXIS} is 1",)


def _transposed(table: Table, free: list[int]) -> Table:
    """Transpose the `free` columns. A first column of text holds the variables' names."""
    names = None
    samples = free
    if free and free[0] in table.text:
        names = tuple(table.text[free[0]])
        samples = free[1:]
    if table.header:
        headings = {
            k: _Heading(None, float(table.header[k]), "")
            for k in free
            if _is_number(table.header[k])
        }
        if len(headings) > 1:
            return _transposed_by_header(table, headings, names)
    if not samples:  # so that a column of text is refused with its own fault
        samples = free or [0]
    values = np.array([table.numbers(k) for k in samples])
    return Table(values, names, notes=(*table.notes, "a column is a sample"))


def _is_number(name: str) -> bool:
    return re.fullmatch(r"[-+]?\d*\.?\d+(e[-+]?\d+)?", name, re.I) is not None


def _transposed_by_header(
    table: Table, headings: dict[int, _Heading], names: tuple[str, ...] | None = None
) -> Table:
    """Transpose a table whose rows are points in space, and whose header gives the times."""
    # For each variable and its settings, the column at each time.
    fields: dict[tuple[str | None, str], dict[float, int]] = {}
    for k, heading in headings.items():
        column_at = fields.setdefault((heading.variable, heading.settings), {})
        column_at[heading.time] = k

    times = list(next(iter(fields.values())))
    is_complete = len(fields) * len(times) == len(headings)
    have_same_times = all(list(column_at) == times for column_at in fields.values())
    if not (is_complete and have_same_times):
        raise ValueError(f"The header's variables differ in their times. Drop some with {SKIP}.")
    if len({settings for _, settings in fields}) > 1:
        raise ValueError(
            f"The header lists several sweeps. Export one a file, or drop the others with {SKIP}."
        )

    blocks = []
    for column_at in fields.values():
        blocks.append([table.numbers(k) for k in column_at.values()])
    if not names:
        points = range(len(table.values))
        names = tuple(f"{variable or 'x'}[{point}]" for variable, _ in fields for point in points)
    note = "a column is a sample, at the time in its name; the other columns are skipped"
    return Table(np.column_stack([times, *blocks]), ("time", *names), notes=(*table.notes, note))


def variable_column(table: Table, options: Options, taken: set[int | None]) -> int | None:
    """Find the column that says which variable each row gives, if this is a long table."""
    if options.variable is not None:
        return table.find(options.variable, VARIABLE)
    header = table.header or ()
    if options.states and set(options.states) <= set(header):
        return None  # the options speak of the columns as they are

    free = {
        k: name
        for k, name in enumerate(header)
        if k not in taken and not INDEX_NAME.fullmatch(name)
    }
    has_value_column = any(_VALUE.fullmatch(name) for name in free.values())
    for k, name in free.items():
        name_fits = _VARIABLE.fullmatch(name) or (has_value_column and _KEY.fullmatch(name))
        if not name_fits:
            continue
        labels = table.labels(k)
        labels_repeat = 1 < len(set(labels)) <= len(labels) / 2
        is_time_label_value = k in table.text and len(free) == 3
        if labels_repeat and (has_value_column or is_time_label_value):
            return k
    return None


def widened(
    table: Table, variable: int, clock: int | None, run: int | None, skipped: set[int]
) -> tuple[Table, int, int | None]:
    """Turn a long table, with one value a row, into one with a column for each variable.

    Args:
        table: the long table.
        variable: its column of variables' names.
        clock: its column of times.
        run: its column of runs, if it has one.
        skipped: the columns to leave out.

    Returns:
        The wide table, the number of its time column, and that of its run column if it has one.
    """
    if clock is None:
        raise ValueError(f"With {VARIABLE}, a column must give the time. Name it with time=.")
    times = _finite_times(table, clock)
    labels, label_of_row = coded(table.labels(variable))
    first_rows, sample_of_row = _samples(table, times, run)
    _check_no_repeats(table, labels, label_of_row, sample_of_row)

    key_columns = [clock] if run is None else [clock, run]
    names = table.header or tuple(str(k) for k in range(table.values.shape[1]))
    numeric = _numeric_columns(table, names, {*key_columns, variable, *skipped})
    # What all variables share at each time, such as an input, stays one column.
    shared = [
        k for k in numeric if (table.numbers(k) == table.values[first_rows[sample_of_row], k]).all()
    ]
    named_as_values = [k for k in numeric if _VALUE.fullmatch(names[k])]
    not_shared = [k for k in numeric if k not in shared]
    value_columns = named_as_values or not_shared or numeric
    kept = key_columns + [k for k in shared if k not in value_columns]

    sample_count = len(first_rows)
    check_room(24 * sample_count * len(labels) * len(value_columns))
    wide = np.full((sample_count, len(value_columns), len(labels)), np.nan)
    wide[sample_of_row, :, label_of_row] = table.values[:, value_columns]
    values = np.hstack([table.values[first_rows][:, kept], wide.reshape(sample_count, -1)])

    header = [names[k] for k in kept]
    for k in value_columns:
        prefix = f"{names[k]}_" if len(value_columns) > 1 else ""
        header += [prefix + label for label in labels]
    notes = [f"a column for each entry of {table.column(variable)}"]
    notes += [f"skipped {table.column(k)}" for k in numeric if k not in kept + value_columns]

    # The time is now column 0, and the run column 1.
    wide_table = replace(
        table,
        values=values,
        header=tuple(header),
        lines=None,
        notes=(*table.notes, *notes),
        text={1: table.text[run][first_rows]} if run in table.text else {},
        faults={},
        units=(table.unit(clock),),
        stamps=[0] if clock in table.stamps else [],
    )
    return wide_table, 0, None if run is None else 1


def _finite_times(table: Table, clock: int) -> Array:
    times = table.numbers(clock)
    is_finite = np.isfinite(times)
    if not is_finite.all():
        place = table.row(int(is_finite.argmin()))
        raise ValueError(f"There is no finite time at {place}. Fill it in, or drop that row.")
    return times


def _samples(table: Table, times: Array, run: int | None) -> tuple[Array, Array]:
    """Group a long table's rows by run and time: each sample's first row, and each row's sample."""
    if run is None:
        run_of_row = np.zeros(len(times))
    else:
        _, run_of_row = coded(table.labels(run))
    # Complex numbers sort by their real part first, so these sort by run and then by time.
    keys = run_of_row + 1j * times
    _, first_rows, sample_of_row = np.unique(keys, return_index=True, return_inverse=True)
    return first_rows, sample_of_row


def _check_no_repeats(
    table: Table, labels: list[str], label_of_row: Array, sample_of_row: Array
) -> None:
    """Refuse a second row for the same variable in the same sample."""
    cell_of_row = sample_of_row * len(labels) + label_of_row
    _, first_rows = np.unique(cell_of_row, return_index=True)
    if len(first_rows) < len(cell_of_row):
        repeats = np.setdiff1d(np.arange(len(cell_of_row)), first_rows)
        row = int(repeats[0])
        label = labels[label_of_row[row]]
        raise ValueError(
            f"{table.row(row).capitalize()} gives {label!r} again for the same time. "
            f"If a column names the run, give it with {RUN}."
        )


def _numeric_columns(table: Table, names: tuple[str, ...], taken: set[int]) -> list[int]:
    """The columns that are not `taken`, and hold neither words, timestamps nor row numbers."""
    found = []
    for k, name in enumerate(names):
        if k in taken or k in table.stamps:
            continue
        if not table.is_words(k) and not INDEX_NAME.fullmatch(name):
            found.append(k)
    return found
