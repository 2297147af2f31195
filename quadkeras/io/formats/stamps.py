"""Turn a column of dates or times of day into seconds since its first."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np

from quadkeras.io.formats.moments import DATE, MONTH, MONTHS, Moment, in_nanoseconds, moment
from quadkeras.io.options import DATES, ORDERS
from quadkeras.utils.limits import Refusal
from quadkeras.utils.typing import Array

# Names a row for a message, as in "line 7".
RowName = Callable[[int], str]

# Such as 12-Jan-24, where either number could be the year.
_SHORT_NAMED_DATE = re.compile(rf"(\d\d?)[-/ ]({MONTH})[-/ ](\d\d(?: .*)?)$", re.I)
_UNLIKE_THE_OTHERS = (
    "which is not a timestamp like the others. Write each like 2024-01-31 13:00:00, all with an "
    f"offset from UTC or all without, or give a format such as '%d.%m.%y %H:%M' with {DATES}"
)
# The names of columns that each hold one part of a date.
_PART_NAMES = (
    "year|yr|y{2,4}",
    "month|mon?|mm",
    "day|dy|dd",
    "hour|hr|hh",
    "minute|min|mn|mm",
    "sec(ond)?|ss",
)
_SECONDS_IN_PART = (86400, 3600, 60, 1)  # from the day on
# The largest hour, minute and second. Loggers write 24:00, and round up to 60.
_MOST_IN_PART = (24, 60, 61)
# The formats that a whole number may have, by its number of digits.
_DIGIT_FORMATS = {
    5: ("%H%M%S", "%y%m%d"),
    6: ("%Y%m", "%y%m%d", "%H%M%S"),
    7: ("%Y%j", "%Y%m%d"),
    8: ("%Y%m%d",),
    10: ("%Y%m%d%H",),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}


def in_seconds(times: Array) -> Array:
    """Convert NumPy's durations to seconds, or its dates to seconds since the first."""
    second = np.timedelta64(1, "s")
    if times.dtype.kind == "m":
        return times / second
    # A difference in nanoseconds would overflow after 292 years.
    whole = times.astype("M8[s]")
    fractions = times - whole
    return (whole - whole[0]) / second + (fractions - fractions[0]) / second


def of_parts(
    header: Sequence[str], values: Array, row_name: RowName
) -> tuple[list[int], Array] | None:
    """Join the columns that give the year, the month, the day and so on.

    Returns:
        Those columns, the year's first, and the seconds since the first row. `None` if the
        table has no such columns.
    """
    columns = _part_columns(header)
    if len(columns) < 2:
        return None
    has_fractions = (values[:, columns[:5]] % 1).any()  # only the seconds may
    if has_fractions or not np.isfinite(values[:, columns]).all():
        return None
    years, months, *smaller_parts = values[:, columns].T
    if header[columns[0]].lower() == "yy" and years.max() < 100:
        years = np.array(_with_centuries(years.astype(int).tolist(), [True] * len(years)))
    month_starts = (12 * (years - 1970) + months - 1).astype(int).astype("M8[M]")
    month_lengths = ((month_starts + 1).astype("M8[D]") - month_starts.astype("M8[D]")).astype(int)
    days = smaller_parts[0] if smaller_parts else np.zeros_like(months)
    is_wrong = (months < 1) | (months > 12) | (days < 0) | (days > month_lengths)
    for part, most in zip(smaller_parts[1:], _MOST_IN_PART, strict=False):
        is_wrong |= (part < 0) | (part > most)
    if is_wrong.any():
        row = int(is_wrong.argmax())
        date = ", ".join(f"{header[k]} {values[row, k]:g}" for k in columns)
        raise ValueError(
            f"{row_name(row).capitalize()} has {date}, which is no date. Correct it, or give the "
            "clock: its column with time= (--time), or its step with dt= (--dt)."
        )
    between_months = (month_starts - month_starts[0].astype("M8[s]")).astype(float)
    within_months = sum(
        unit * (part - part[0]) for unit, part in zip(_SECONDS_IN_PART, smaller_parts, strict=False)
    )
    return columns, between_months + within_months


def _part_columns(header: Sequence[str]) -> list[int]:
    """The columns of the year, the month and so on, up to the first part that has none."""
    columns: list[int] = []
    for pattern in _PART_NAMES:
        named = [k for k, name in enumerate(header) if re.fullmatch(pattern, name, re.I)]
        unused = [k for k in named if k not in columns]  # "mm" is the month, and then the minute
        if not unused:
            break
        columns.append(unused[0])
    return columns


def of_digits(column: Array, row_name: RowName, dates: str | None) -> Array:
    """Convert numbers that spell dates, such as 20240131, to seconds since the first.

    The format is guessed, unless `dates` is one. Other numbers raise `ValueError`.
    """
    if not _are_whole(column):
        raise ValueError("not dates")
    form = _guess_format(column) if dates in (None, *ORDERS) else dates
    if not form:
        raise ValueError("not dates")
    digit_count = len(datetime(2000, 1, 1).strftime(form))
    cells = np.array([f"{value:0{digit_count}.0f}" for value in column], dtype=object)
    return seconds(cells, row_name, form)


def form_of_digits(column: Array) -> str | None:
    """The `strptime` format of the dates that these numbers spell, if they spell any."""
    if not len(column) or not _are_whole(column):
        return None
    form = _guess_format(column)
    if form is None:
        return None
    try:
        of_digits(column, str, form)
    except ValueError:
        return None
    return form


def _are_whole(column: Array) -> bool:
    return bool(np.isfinite(column).all() and not (column % 1).any())


def _guess_format(column: Array) -> str | None:
    """Guess the format of whole numbers that may spell dates."""
    digits = f"{column[0]:.0f}"
    # Usually they start with a year of recent centuries, a month and a day.
    if len(digits) in (8, 12, 14) and re.match("1[5-9]|2[0-2]", digits):
        return _DIGIT_FORMATS[len(digits)][0]
    return _format_that_explains_jump(column)


def _format_that_explains_jump(column: Array) -> str | None:
    """The format in which a jump of the numbers, as from 202312 to 202401, is an ordinary step."""
    jumps = np.flatnonzero(_are_jumps(column))
    if not len(jumps):
        return None
    # Some hundred rows decide, so that a long column of plain numbers costs little.
    nearby = column[max(jumps[0] - 100, 0) : jumps[0] + 100]
    is_jump = _are_jumps(nearby)
    digit_count = len(f"{column.max():.0f}")
    for form in _DIGIT_FORMATS.get(digit_count, ()):
        with suppress(ValueError):
            steps = np.diff(of_digits(nearby, str, form))
            longest_step = steps[steps > 0].min() * 31 / 28  # months differ in length
            is_ordinary = (steps > 0) & (steps <= longest_step)
            if (is_jump & is_ordinary).any() and np.median(abs(steps)) <= longest_step:
                return form
    return None


def _are_jumps(column: Array) -> Array:
    """For each step of the numbers, whether it is over twice the smallest that is not zero."""
    steps = abs(np.diff(column))
    smallest = steps[steps > 0].min() if steps.any() else 0
    return steps > 2 * smallest


def seconds(cells: Array, row_name: RowName, dates: str | None) -> Array:
    """Convert written timestamps to seconds since the first.

    Where the order of day, month and year is not known, every order is tried. Those that remain
    believable must give the same times.

    Args:
        cells: the timestamps, as strings.
        row_name: names a row for a message.
        dates: an order such as `"dmy"`, a `strptime` format, or `None` if unknown.

    Returns:
        The seconds, one for each cell.
    """
    cells, orders = _possible_orders(cells, dates)
    readings = _read_in_each_order(cells, orders, row_name)
    rising = {order: times for order, times in readings.items() if (np.diff(times) >= 0).all()}
    readings = rising or readings
    # The days of one month could be read as years, but yearly data are dated at a month's edge.
    if len(readings) > 1 and "ymd" in readings and _would_be_yearly_in_mid_month(cells):
        del readings["ymd"]
    times = np.array(list(readings.values()))
    is_ambiguous = (times != times[0]).any(axis=0)
    if is_ambiguous.any():
        row = int(is_ambiguous.argmax())
        raise ValueError(
            f"{row_name(row).capitalize()} holds {cells[row]!r}, whose day, month and year could "
            f"come in several orders. Set {DATES} to {' or '.join(map(str, readings))}."
        )
    return times[0]


def _possible_orders(cells: Array, dates: str | None) -> tuple[Array, Sequence[str | None]]:
    """Return the cells, rewritten if need be, and the values of `dates` to try on them."""
    if dates in (None, "ymd") and _SHORT_NAMED_DATE.fullmatch(cells[0]):
        rewritten = [_SHORT_NAMED_DATE.sub(_with_numeric_month, cell) for cell in cells]
        return np.array(rewritten, dtype=object), [dates] if dates else ["dmy", "ymd"]
    date = DATE.fullmatch(cells[0])
    if dates is None and date and len(date["first"]) < 4:
        year_may_lead = len(date["third"]) < 4 and date["separator"] != "."
        return cells, [order for order in ORDERS if order != "ymd" or year_may_lead]
    return cells, [dates]


def _with_numeric_month(date: re.Match[str]) -> str:
    before, month_name, after = date.group(1, 2, 3)
    month = MONTHS.index(month_name[:3].lower()) + 1
    return f"{before}-{month}-{after}"


def _read_in_each_order(
    cells: Array, orders: Sequence[str | None], row_name: RowName
) -> dict[str | None, list[float]]:
    """Return the seconds for each order in which all the cells can be read.

    If there is none, the error names the cell that stopped the order which got furthest.
    """
    readings = {}
    faults = []
    for order in orders:
        moments: list[Moment] = []
        try:
            for cell in cells.tolist():
                new = moment(cell, order)
                if moments:
                    _check_comparable(new, moments[0])
                moments.append(new)
            readings[order] = _since_first(moments)
        except (ValueError, OverflowError, Warning) as error:
            row = min(len(moments), len(cells) - 1)
            reason = str(error) if isinstance(error, Refusal) else _UNLIKE_THE_OTHERS
            faults.append((row, reason))
    if not readings:
        row, reason = max(faults)
        raise ValueError(f"{row_name(row).capitalize()} holds {cells[row][:40]!r}, {reason}.")
    return readings


def _would_be_yearly_in_mid_month(cells: Array) -> bool:
    """Whether, read with the year first, all dates share a month and a day inside that month."""
    dates = [date for date in map(DATE.fullmatch, cells) if date]
    months_and_days = {date.group("second", "third") for date in dates}
    if len(months_and_days) != 1:
        return False
    _, day = months_and_days.pop()
    return int(day) not in (1, 30, 31)


def _check_comparable(new: Moment, first: Moment) -> None:
    """Refuse a moment whose distance from the first one is not known."""
    if (new.date is None) != (first.date is None):
        raise Refusal(
            "but the column mixes dates with times that have none. Write each like 2024-01-31 "
            "13:00:00, and as text if a workbook's dates go back to 1900"
        )
    if new.zone and first.zone and new.zone != first.zone:
        raise Refusal(
            f"whose time zone is not {first.zone}, as the first one's is. Write each with its "
            "offset from UTC, as in 13:00+01:00"
        )
    if new.zone != first.zone:
        raise ValueError("only some have a zone")


def _since_first(moments: list[Moment]) -> list[float]:
    """The seconds from the first moment to each. Either all of them have a date, or none has."""
    nanoseconds = [each.nanoseconds for each in moments]
    dates = [each.date for each in moments if each.date]
    lacks_century = [each.lacks_century for each in moments]
    if any(lacks_century):
        years = _with_centuries([date.year for date in dates], lacks_century)
        dates = [date.replace(year=year) for date, year in zip(dates, years, strict=True)]
    for k, date in enumerate(dates):
        nanoseconds[k] += in_nanoseconds(date - dates[0])
    return [(count - nanoseconds[0]) / 10**9 for count in nanoseconds]


def _with_centuries(years: list[int], lacks_century: list[bool]) -> list[int]:
    """Give each year that lacks its century the one that puts it nearest to the year before."""
    full_years = years[:1]
    for year, is_short in zip(years[1:], lacks_century[1:], strict=True):
        if is_short:
            previous = full_years[-1]
            change = (year - previous + 50) % 100 - 50  # from -50 to 49
            year = previous + change
        full_years.append(year)
    if not all(lacks_century):
        return full_years
    # Only leap days depend on the century. Take the last year 00 as 2000, which had one.
    last_century = max(full_years) // 100 * 100
    return [year - last_century + 2000 for year in full_years]
