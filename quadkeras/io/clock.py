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
    """Whether a name can only mean the time. A capital T is as often a temperature."""
    return is_time_name(name) and not re.match(r"T(?![a-zA-Z])", name)


def may_be_time(name: str) -> bool:
    """Whether a column's name suggests the time."""
    return is_time_name(name) or _TIME_HINT.search(name) is not None


def is_time_array(name: str) -> bool:
    """Whether the last part of an array's name says that it is the time: `out.tout`, …"""
    leaf = last_part(name)
    return is_time_name(leaf) or _TIME_ARRAY.fullmatch(leaf) is not None


def last_part(name: str) -> str:
    """An array's name without the groups or structs that hold it."""
    return re.split(r"[/.]", name)[-1]


def find_time(table: Table, dt: float | None, taken: set[int | None]) -> int | None:
    """Find the time column of one run, among those that are not `taken` for something else.

    Returns:
        The column's number, or `None` if there is none and the step `dt` is given.
    """
    free = [k for k in range(table.values.shape[1]) if k not in taken]
    timestamps = [k for k in table.stamps if k in free]
    if table.header:
        found = _named_times(table, table.header, free, timestamps)
        if not found and dt is None:
            found = _hinted_times(table, table.header, free)
    else:
        found = timestamps or _leading_times(table, free)
    check_clocks([table.column(k) for k in found], dt)
    if not found and dt is None:
        raise ValueError(
            f"Found no time column: {_why_no_time(table)}. Choose one with {TIME}, or give the "
            f"step between rows with {DT}. If the names are on another line, give it with "
            f"{HEADER}. Dates in an unusual form need {DATES}."
        )
    return found[0] if found else None


def _named_times(
    table: Table, header: Sequence[str], free: list[int], timestamps: list[int]
) -> list[int]:
    """The columns named as the time, or else those of timestamps, or else a `T` that rises."""
    named = [k for k in free if is_time_name(header[k])]
    sure = [k for k in named if is_sure_time(header[k])]
    if sure:
        return sure
    if timestamps:
        return timestamps
    return [k for k in named if rises(table.values[:, k])]


def _hinted_times(table: Table, header: Sequence[str], free: list[int]) -> list[int]:
    """The columns whose name or unit suggests the time, and whose values advance."""
    found = []
    for k in free:
        unit = table.units[k].strip("()[]") if k < len(table.units) else ""
        is_hinted = may_be_time(header[k]) or re.fullmatch(_SECONDS, unit, re.I)
        if is_hinted and _advances(table.values[:, k]):
            found.append(k)
    return found


def _leading_times(table: Table, free: list[int]) -> list[int]:
    """The first columns of a table without a header, as far as they could be the time."""
    values = table.values
    if not free or values.shape[1] <= 1:
        return []
    if not rises(table.numbers(free[0])):
        return []
    if len(free) > 2 and counts(values[:, free[0]]) and rises(values[:, free[1]]):
        return free[:2]  # row numbers, then perhaps the time
    return free[:1]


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
    """Whether the values never fall, and end above where they start."""
    return bool(column[-1] > column[0] and (column[1:] >= column[:-1]).all())


def _why_no_time(table: Table) -> str:
    """The reason why no column was taken for the time, as part of a message."""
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
    row = 0  # the first that is not above the one before it
    if len(first) > 1:
        row = int(np.argmin(np.diff(first) > 0)) + 1
    return (
        f"there is no header, and the first column does not strictly rise ({table.row(row)} has "
        f"{first[row]:.12g} after {first[row - 1]:.12g}; a column of runs needs {RUN}, and one "
        f"of variables {VARIABLE})"
    )


def timing(times: Array | None, origin: str, dt: float | None) -> tuple[Array | float, str]:
    """Choose a run's times. Even steps that were rounded in the file are made even again.

    Args:
        times: those in the file, if it has any.
        origin: their column or array, as a message names it.
        dt: a step that the user has given. It replaces the times.

    Returns:
        The times or their step, and a note on them for the user.
    """
    if dt is not None:
        note = f"a step of {dt:g}"
        if times is not None:
            note += f" in place of {origin}"
        return dt, note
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
    if _is_rounding(error, times, step):
        return even, f"{note}, rounded in the file and restored to even steps of {step:.9g}"
    steps = np.diff(times)
    return times, f"{note}, in uneven steps of {steps.min():g} to {steps.max():g}"


def _is_rounding(error: Array, times: Array, step: float) -> bool:
    """Whether rounding explains the `error` of each time from an even grid with this `step`."""
    resolution = _resolution(times)
    # With coarser digits, a dropped sample would pass for rounding.
    is_fine = resolution.max() <= step / 5
    # The even grid is drawn between the two ends, which were rounded too.
    end_resolution = resolution[[0, -1]].max()
    return bool(is_fine and (error <= (resolution + end_resolution) / 2).all())


def _resolution(times: Array) -> Array:
    """The unit of each time's last digit, for fixed decimals, significant digits or float32."""
    resolution = 4 * np.spacing(abs(times))
    with np.errstate(all="ignore"):
        if (times.astype(np.float32) == times).all():
            resolution = np.spacing(abs(times).astype(np.float32)).astype(float)
        # Fixed decimals count from the ones, and significant digits from the leading digit.
        ones = np.ones_like(times)
        leading_places = 10 ** np.floor(np.log10(abs(times) + 1e-200))
        for place in (ones, leading_places):
            digits = _digits_after(place, times)
            if digits is not None:
                resolution = np.maximum(resolution, place / 10.0**digits)
    return resolution


def _digits_after(place: Array, times: Array) -> int | None:
    """The fewest digits after the decimal `place` that write every time, if ten are enough."""
    for digits in range(11):
        # The last few times rule out most counts cheaply.
        if not _are_whole(times[-99:] / place[-99:] * 10.0**digits):
            continue
        if _are_whole(times / place * 10.0**digits):
            return digits
    return None


def _are_whole(values: Array) -> bool:
    return bool((abs(values - values.round()) <= 1e-15 * abs(values)).all())


def rises(column: Array) -> bool:
    """Whether the values are finite and strictly increasing."""
    return bool(np.isfinite(column).all() and (column[1:] > column[:-1]).all())


def counts(column: Array) -> bool:
    """Whether the values are consecutive whole numbers."""
    return rises(column) and column[0] % 1 == 0 and bool((np.diff(column) == 1).all())
