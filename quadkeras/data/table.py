"""A file's numbers, and which of its columns are the time and the states."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from quadkeras.data.trajectories import counted, listed
from quadkeras.typing import Array

_TIME_NAME = re.compile(r"(t|times?|timestamp)(\s*[(\[/].*|[_ ](s|sec|seconds|ms|min|h))?", re.I)
_INDEX_NAME = re.compile(r"|#|index|idx|row|id|unnamed: 0", re.I)
_TIME, _DT, _NO_TIME = "time= (--time)", "dt= (--dt)", "time=False (--time none)"


@dataclass(frozen=True)
class Table:
    """What a format's reader returns.

    Attributes:
        values: `(rows, columns)`.
        header: the columns' names, if the file has any.
        lines: each row's line in a text file, counting from 1.
        notes: what the reader decided or skipped, for the user.
    """

    values: Array
    header: tuple[str, ...] | None = None
    lines: Array | None = None
    notes: tuple[str, ...] = ()

    def column(self, index: int) -> str:
        """A column, as a message names it."""
        name = self.header[index] if self.header else ""
        return f"column {name!r}" if name else f"column {index}"

    def row(self, index: int) -> str:
        """A row, as a message names it."""
        return f"row {index}" if self.lines is None else f"line {self.lines[index]}"


@dataclass(frozen=True)
class Run:
    """A table split into times and states, with a `summary` of how."""

    states: Array
    times: Array | float
    names: tuple[str, ...] | None
    summary: str
    inputs: Array | None = None
    parameters: Array | None = None
    input_names: tuple[str, ...] | None = None
    parameter_names: tuple[str, ...] | None = None


def interpret(
    table: Table,
    time: str | int | bool | None,
    dt: float | None,
    inputs: Sequence[str | int] = (),
    parameters: Sequence[str | int] = (),
) -> Run:
    """Split a table as the options of `read` say, and refuse where it could be read two ways."""
    u = [_column(table, name, "inputs= (--inputs)") for name in inputs]
    p = [_column(table, name, "parameters= (--parameters)") for name in parameters]
    if time is None:
        clock = _find_time(table, dt)
    else:
        clock = None if time is False else _column(table, time, _TIME)
    _check_drives(table, clock, u, p)
    if clock is None and dt is None:
        raise ValueError(f"Without a time column, give the step between rows with {_DT}.")
    notes, kept = list(table.notes), []
    for k, column in enumerate(table.values.T):
        name = table.header[k] if table.header else None
        if k == clock or k in u + p:
            continue
        if name is not None and _INDEX_NAME.fullmatch(name) and _counts(column):
            notes.append(f"skipped {table.column(k)}, which numbers the rows")
        elif name == "":
            raise ValueError(
                f"Column {k} has no name in the header. Name it or delete it, or choose it as the "
                f"time with {_TIME}."
            )
        else:
            kept.append(k)
            if (
                len(column) > 3
                and _rises(column)
                and np.ptp(np.diff(column)) < 1e-6 * np.ptp(column)
            ):
                notes.append(f"{table.column(k)} rises evenly like a clock, but is read as a state")
    if not kept:
        raise ValueError(f"No column is left for the states. If there is no time, use {_NO_TIME}.")

    times: Array | float
    if dt is not None:
        _check_no_gaps(table)
        times, timing = dt, f"a step of {dt:g}"
        timing += "" if clock is None else f" in place of {table.column(clock)}"
    else:
        assert clock is not None
        times = table.values[:, clock]
        timing = f"time from {table.column(clock)} ({times[0]:g} to {times[-1]:g})"
        timing += " because it rises" if time is None and not table.header else ""
    states = table.values[:, kept]
    if missing := int(np.isnan(states).sum()):
        notes.append(counted(missing, "missing value"))
    names = tuple(table.header[k] for k in kept) if table.header else None
    size = f"{counted(len(states), 'sample')} of {counted(len(kept), 'state')}"
    size += f" ({listed(names)})" if names else ""
    roles = [f"input from {table.column(k)}" for k in u]
    roles += [f"parameter {table.values[0, k]:g} from {table.column(k)}" for k in p]
    return Run(
        states,
        times,
        names,
        "; ".join([size, timing, *roles, *notes]),
        table.values[:, u] if u else None,
        table.values[0, p] if p else None,
        *(tuple(table.header[k] for k in ks) if table.header and ks else None for ks in (u, p)),
    )


def _check_drives(
    table: Table, clock: int | None, inputs: list[int], parameters: list[int]
) -> None:
    for k in inputs + parameters:
        column = table.values[:, k]
        if [clock, *inputs, *parameters].count(k) > 1:
            raise ValueError(
                f"The {table.column(k)} has two roles. Make it the time, an input or a parameter."
            )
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


def is_time_name(name: str) -> bool:
    """Whether a column's name says that it is the time: `t`, `Time`, `time (s)`, …"""
    return _TIME_NAME.fullmatch(name) is not None


def _column(table: Table, name: str | int, option: str) -> int:
    width = table.values.shape[1]
    if table.header and name in table.header:
        return table.header.index(str(name))
    index = int(name) if isinstance(name, str) and re.fullmatch(r"-?\d+", name) else name
    if isinstance(index, Integral) and not isinstance(index, bool) and -width <= int(index) < width:
        return int(index) % width
    names = f"one of the names {listed(table.header)}, or " if table.header else ""
    raise ValueError(
        f"There is no column {name!r}. For {option} give {names}a number from 0 to {width - 1}."
    )


def _find_time(table: Table, dt: float | None) -> int | None:
    values = table.values
    if table.header:
        found = [k for k, name in enumerate(table.header) if is_time_name(name)]
        # A capital T is as often a temperature.
        sure = [k for k in found if not re.match(r"T(?![a-zA-Z])", table.header[k])]
        found = sure or [k for k in found if _rises(values[:, k])]
    else:
        found = [0] if values.shape[1] > 1 and _rises(values[:, 0]) else []
        if found and values.shape[1] > 2 and _counts(values[:, 0]) and _rises(values[:, 1]):
            found = [0, 1]  # row numbers, then perhaps the time
    if len(found) > 1:
        raise ValueError(
            f"Both {table.column(found[0])} and {table.column(found[1])} could be the time. "
            f"Choose with {_TIME}, and delete the other unless it is a state."
        )
    if found and dt is not None:
        raise ValueError(
            f"A step was given, but {table.column(found[0])} looks like the time. Leave out {_DT} "
            f"to use that column, add {_NO_TIME} to read it as a state, or name it with {_TIME} "
            "to replace it by the step."
        )
    if not found and dt is None:
        raise ValueError(
            f"Found no time column: {_why_no_time(table)}. Choose one with {_TIME}, or give the "
            f"step between rows with {_DT}."
        )
    return found[0] if found else None


def _why_no_time(table: Table) -> str:
    if table.header:
        return f"none of {listed(table.header)} is named t or time"
    first = table.values[:, 0]
    if table.values.shape[1] == 1:
        return "there is only one column"
    if table.values.shape[1] > len(first) and _rises(table.values[0]):
        return "the first row rises, not the first column. If it is the time, transpose the table"
    k = int(np.argmin(np.diff(first) > 0)) + 1 if len(first) > 1 else 0
    return (
        f"there is no header, and the first column does not strictly rise ({table.row(k)} has "
        f"{first[k]:.12g} after {first[k - 1]:.12g})"
    )


def _check_no_gaps(table: Table) -> None:
    """With a fixed step, a skipped line would shift every later time if it stood for a sample."""
    if table.lines is not None and (gaps := np.flatnonzero(np.diff(table.lines) > 1)).size:
        raise ValueError(
            f"Line {table.lines[gaps[0]] + 1} holds no numbers, and with a fixed step it could be "
            "a missing sample or the end of a run. Delete it, fill it with NaN, or split the file."
        )


def _rises(column: Array) -> bool:
    return bool(np.isfinite(column).all() and (np.diff(column) > 0).all())


def _counts(column: Array) -> bool:
    return _rises(column) and column[0] % 1 == 0 and bool((np.diff(column) == 1).all())
