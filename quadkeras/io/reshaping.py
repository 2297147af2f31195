"""Tables in which a row is not a sample: a column is, or a row holds one value of one variable."""

import re
from dataclasses import replace

import numpy as np

from quadkeras.io.clock import INDEX_NAME, rises
from quadkeras.io.options import AXIS, RUN, SKIP, VARIABLE, Options
from quadkeras.io.table import Table, as_index, coded
from quadkeras.utils.limits import check_room

_AT_TIME = re.compile(
    r"(?:(.*?)(?:\s*@[\d: ]*|[\s,_(]+))?t(?:ime)? ?= ?([-+]?[\d.]+(?:e[-+]?\d+)?)(.*)", re.I
)
_VARIABLE = re.compile(
    r"_?(var|variable|channel|sensor|signal|species|quantity|metric|tag|field|measurement)"
    r"([_ ]?(id|name))?",
    re.I,
)
_KEY = re.compile(r"name|key|state|series|parameter|component|probe", re.I)
_VALUE = re.compile(r"_?(val|value|reading)s?\b.*", re.I)


def oriented(table: Table, axis: int | None, skipped: set[int]) -> Table | None:
    """The table with a row for each sample, or `None` if it has that already."""
    rows, columns = table.values.shape
    free = [k for k in range(columns) if k not in skipped]
    if axis is not None and as_index(axis, 2) is None:
        raise ValueError(f"For a table {AXIS} is 0 or 1.")
    if table.header and axis != 0:
        found = {k: match for k in free if (match := _AT_TIME.fullmatch(table.header[k]))}
        if len({match[2] for match in found.values()}) > 1:
            return _by_header(table, {k: (m[1], float(m[2]), m[3]) for k, m in found.items()})
    if axis is None and not table.header and columns > max(rows, 7):
        if rises(table.values[0]) and rises(table.values[:, 0]):
            raise ValueError(
                f"Both the first row and the first column rise. Set {AXIS} to 0 if a row is a "
                "sample, or to 1 if a column is."
            )
        table.notes += (f"a row is a sample, unless {AXIS} is 1",)
    if axis is None or as_index(axis, 2) == 0:
        return None
    if not table.header and not table.text and not skipped:
        return Table(table.values.T, notes=(*table.notes, "a column is a sample"))
    labels = [k for k in free[:1] if k in table.text]
    names = tuple(table.text[labels[0]]) if labels else None
    if table.header and len(at := [k for k in free if _is_number(table.header[k])]) > 1:
        return _by_header(table, {k: (None, float(table.header[k]), "") for k in at}, names)
    values = np.array([table.numbers(k) for k in free[len(labels) :] or free or [0]])
    return Table(values, names, notes=(*table.notes, "a column is a sample"))


def _is_number(name: str) -> bool:
    return re.fullmatch(r"[-+]?\d*\.?\d+(e[-+]?\d+)?", name, re.I) is not None


def _by_header(
    table: Table,
    columns: dict[int, tuple[str | None, float, str]],
    names: tuple[str, ...] | None = None,
) -> Table:
    """A row is a point, and the header gives each column's variable, time and further settings."""
    fields: dict[tuple[str | None, str], dict[float, int]] = {}
    for k, (name, time, rest) in columns.items():
        fields.setdefault((name, rest), {})[time] = k
    times = list(next(iter(fields.values())))
    if len(fields) * len(times) != len(columns) or any(list(x) != times for x in fields.values()):
        raise ValueError(f"The header's variables differ in their times. Drop some with {SKIP}.")
    if len({rest for _, rest in fields}) > 1:
        raise ValueError(
            f"The header lists several sweeps. Export one a file, or drop the others with {SKIP}."
        )
    blocks = [[table.numbers(k) for k in field.values()] for field in fields.values()]
    points = range(len(table.values))
    names = names or tuple(f"{name or 'x'}[{k}]" for name, _ in fields for k in points)
    note = "a column is a sample, at the time in its name; the other columns are skipped"
    return Table(np.column_stack([times, *blocks]), ("time", *names), notes=(*table.notes, note))


def variable_column(table: Table, options: Options, taken: set[int | None]) -> int | None:
    """In a long table, the column that says which variable each row gives."""
    if options.variable is not None:
        return table.find(options.variable, VARIABLE)
    if options.states and set(options.states) <= set(table.header or ()):
        return None  # the options speak of the columns as they are
    free = {k: name for k, name in enumerate(table.header or ()) if k not in taken}
    free = {k: name for k, name in free.items() if not INDEX_NAME.fullmatch(name)}
    valued = any(map(_VALUE.fullmatch, free.values()))
    for k, name in free.items():
        if _VARIABLE.fullmatch(name) or (valued and _KEY.fullmatch(name)):
            labels = table.labels(k)
            few = 1 < len(set(labels)) <= len(labels) / 2
            if few and (valued or (k in table.text and len(free) == 3)):
                return k
    return None


def widened(
    table: Table, variable: int, clock: int | None, run: int | None, skipped: set[int]
) -> tuple[Table, int, int | None]:
    """A long table with a column for each variable, and where its time and its run now are."""
    if clock is None:
        raise ValueError(f"With {VARIABLE}, a column must give the time. Name it with time=.")
    if not np.isfinite(times := table.numbers(clock)).all():
        place = table.row(int(np.isfinite(times).argmin()))
        raise ValueError(f"There is no finite time at {place}. Fill it in, or drop that row.")
    labels, which = coded(table.labels(variable))
    runs = np.zeros(len(times)) if run is None else coded(table.labels(run))[1]
    _, first, sample = np.unique(runs + 1j * times, return_index=True, return_inverse=True)
    _, once = np.unique(sample * len(labels) + which, return_index=True)
    if len(once) < len(times):
        row = int(np.setdiff1d(np.arange(len(times)), once)[0])
        raise ValueError(
            f"{table.row(row).capitalize()} gives {labels[which[row]]!r} again for the same time. "
            f"If a column names the run, give it with {RUN}."
        )
    roles = [clock] if run is None else [clock, run]
    names = table.header or tuple(map(str, range(table.values.shape[1])))
    rest = [k for k in range(len(names)) if k not in (*roles, variable, *skipped)]
    rest = [k for k in rest if not table.is_words(k) and k not in table.stamps]
    rest = [k for k in rest if not INDEX_NAME.fullmatch(names[k])]
    # What all variables share at each time, such as an input, stays one column.
    shared = [k for k in rest if (table.numbers(k) == table.values[first[sample], k]).all()]
    spread = [k for k in rest if _VALUE.fullmatch(names[k])] or [k for k in rest if k not in shared]
    spread = spread or rest
    kept = roles + [k for k in shared if k not in spread]
    check_room(24 * len(first) * len(labels) * len(spread))
    wide = np.full((len(first), len(spread), len(labels)), np.nan)
    wide[sample, :, which] = table.values[:, spread]
    header = [names[k] for k in kept]
    header += [f"{names[k]}_" * (len(spread) > 1) + label for k in spread for label in labels]
    notes = [f"a column for each entry of {table.column(variable)}"]
    notes += [f"skipped {table.column(k)}" for k in rest if k not in kept + spread]
    wider = replace(
        table,
        values=np.hstack([table.values[first][:, kept], wide.reshape(len(first), -1)]),
        header=tuple(header),
        lines=None,
        notes=(*table.notes, *notes),
        text={1: table.text[run][first]} if run in table.text else {},
        faults={},
        units=(table.unit(clock),),
        stamps=[0] * (clock in table.stamps),
    )
    return wider, 0, None if run is None else 1
