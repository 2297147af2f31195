"""Which column is the time, and what its values were before they were rounded."""

import re
from collections.abc import Sequence

import numpy as np

from quadkeras.data.trajectories import listed
from quadkeras.io.options import AXIS, DATES, DT, HEADER, NO_TIME, RUN, SKIP, TIME, VARIABLE
from quadkeras.io.table import Table
from quadkeras.utils.limits import check_room
from quadkeras.utils.typing import Array

_TIME_NAME = re.compile(r"(t|times?|timestamp)(\s*[(\[/].*|[_ ](s|sec|seconds|ms|min|h))?", re.I)
INDEX_NAME = re.compile(r"|#|index|idx|row|id|unnamed: 0|[ijkn]|no\.?|nr\.?|counter|point", re.I)
_TIME_ARRAY = re.compile(r"tt|ts|t_?(span|out|eval|vec|grid|data)", re.I)
_SECONDS = r"([mµμun]?s|sec|secs|seconds?)"
# These count only if the column rises: flow-time, PhysicalTime, Zeit, X_Value, x [ms], u @ t=0.
_TIME_HINT = re.compile(
    rf"(?<![a-z])(time|elapsed|zeit|temps|tiempo)(?![a-z]|.*(step|iter))|(?-i:[a-z]Time$)"
    rf"|^(x_value|secs?|seconds?|minutes?|hours?|days?|years?)$|(?-i:[(\[]{_SECONDS}[)\]]$)|@ t=",
    re.I,
)


def is_time_name(name: str) -> bool:
    """Whether a column's name says that it is the time: `t`, `Time`, `time (s)`, …"""
    return _TIME_NAME.fullmatch(name) is not None


def is_sure_time(name: str) -> bool:
    """As `is_time_name`, but not for a capital T, which is as often a temperature."""
    return is_time_name(name) and not re.match(r"T(?![a-zA-Z])", name)


def may_be_time(name: str) -> bool:
    """Whether a column's name suggests the time."""
    return is_time_name(name) or _TIME_HINT.search(name) is not None


def is_time_array(name: str) -> bool:
    """Whether the last part of an array's name says that it is the time: `out.tout`, …"""
    leaf = re.split(r"[/.]", name)[-1]
    return is_time_name(leaf) or _TIME_ARRAY.fullmatch(leaf) is not None


def find_time(table: Table, dt: float | None, taken: set[int | None]) -> int | None:
    """The time column of one run, among those that are not `taken` for something else."""
    values = table.values
    free = [k for k in range(values.shape[1]) if k not in taken]
    stamps = [k for k in table.stamps if k in free]
    if table.header:
        found = [k for k in free if is_time_name(table.header[k])]
        sure = [k for k in found if is_sure_time(table.header[k])]
        found = sure or stamps or [k for k in found if rises(values[:, k])]
        if not found and dt is None:
            units = dict(enumerate(unit.strip("()[]") for unit in table.units))
            found = [k for k in free if may_be_time(table.header[k])]
            found += [k for k in free if re.fullmatch(_SECONDS, units.get(k, ""), re.I)]
            found = [k for k in sorted(set(found)) if _advances(values[:, k])]
    elif not (found := stamps) and free and values.shape[1] > 1:
        found = free[:1] if rises(table.numbers(free[0])) else []
        if found and len(free) > 2 and counts(values[:, free[0]]) and rises(values[:, free[1]]):
            found = free[:2]  # row numbers, then perhaps the time
    check_clocks([table.column(k) for k in found], dt)
    if not found and dt is None:
        raise ValueError(
            f"Found no time column: {_why_no_time(table)}. Choose one with {TIME}, or give the "
            f"step between rows with {DT}. If the names are on another line, give it with "
            f"{HEADER}. Dates in an unusual form need {DATES}."
        )
    return found[0] if found else None


def check_clocks(found: Sequence[str], dt: float | None) -> None:
    """Refuse to guess among several times that were `found`, or between one and a step."""
    if len(found) > 1:
        raise ValueError(
            f"Both {found[0]} and {found[1]} could be the time. Choose with {TIME}, and leave out "
            f"the other with {SKIP} unless it is a state."
        )
    if found and dt is not None:
        raise ValueError(
            f"A step was given, but {found[0]} looks like the time. Leave out {DT} to use it, add "
            f"{NO_TIME} if it is no time, or name it with {TIME} to replace it by the step."
        )


def _advances(column: Array) -> bool:
    return bool(column[-1] > column[0] and (column[1:] >= column[:-1]).all())


def _why_no_time(table: Table) -> str:
    if table.values.shape[1] == 1:
        return "there is only one column (if there are more, set separator= (--separator))"
    if table.header:
        return f"none of {listed(table.header)} is named t or time"
    first = table.values[:, 0]
    if table.values.shape[1] > len(first) and rises(table.values[0]):
        return (
            "the first row rises, not the first column. If it is the time, transpose the table "
            f"by setting {AXIS} to 1"
        )
    k = int(np.argmin(np.diff(first) > 0)) + 1 if len(first) > 1 else 0
    return (
        f"there is no header, and the first column does not strictly rise ({table.row(k)} has "
        f"{first[k]:.12g} after {first[k - 1]:.12g}; a column of runs needs {RUN}, and one "
        f"of variables {VARIABLE})"
    )


def timing(times: Array | None, origin: str, dt: float | None) -> tuple[Array | float, str]:
    """The times to use and a note on them. Even steps that were rounded are made even again."""
    if dt is not None:
        return dt, f"a step of {dt:g}" + f" in place of {origin}" * (times is not None)
    if times is None:
        raise ValueError(f"There are no times. Give the step between samples with {DT}.")
    note = f"time from {origin} ({times[0]:g} to {times[-1]:g})"
    if len(times) < 8 or not rises(times):
        return times, note
    check_room(48 * len(times))
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    error = abs(times - even)
    if error.max() <= 1e-9 * step:
        return times, note
    unit = _last_digit(times)
    # With coarser digits, a dropped sample would pass for rounding.
    if unit.max() <= step / 5 and (error <= (unit + unit[[0, -1]].max()) / 2).all():
        return even, f"{note}, rounded in the file and restored to even steps of {step:.9g}"
    steps = np.diff(times)
    return times, f"{note}, in uneven steps of {steps.min():g} to {steps.max():g}"


def _last_digit(times: Array) -> Array:
    """The unit of each time's last digit, for fixed decimals, significant digits or float32."""
    unit = 4 * np.spacing(abs(times))
    with np.errstate(all="ignore"):
        if (times.astype(np.float32) == times).all():
            unit = np.spacing(abs(times).astype(np.float32)).astype(float)
        for lead in (np.ones_like(times), 10 ** np.floor(np.log10(abs(times) + 1e-200))):
            for digits in range(11):
                if _whole(times[-99:] / lead[-99:] * 10.0**digits) and _whole(
                    times / lead * 10.0**digits
                ):
                    unit = np.maximum(unit, lead / 10.0**digits)
                    break
    return unit


def _whole(values: Array) -> bool:
    return bool((abs(values - values.round()) <= 1e-15 * abs(values)).all())


def rises(column: Array) -> bool:
    """Whether the values are finite and strictly increasing."""
    return bool(np.isfinite(column).all() and (column[1:] > column[:-1]).all())


def counts(column: Array) -> bool:
    """Whether the values are consecutive whole numbers."""
    return rises(column) and column[0] % 1 == 0 and bool((np.diff(column) == 1).all())
