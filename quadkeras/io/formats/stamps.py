"""Dates and times of day, as seconds since the first."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np

from quadkeras.io.formats.moments import DATE, MONTH, MONTHS, Moment, in_nanoseconds, moment
from quadkeras.io.options import DATES, ORDERS
from quadkeras.utils.limits import Refusal
from quadkeras.utils.typing import Array

_SHORT = re.compile(rf"(\d\d?)[-/ ]({MONTH})[-/ ](\d\d(?: .*)?)$", re.I)
_UNLIKE = (
    "which is not a timestamp like the others. Write each like 2024-01-31 13:00:00, all with an "
    f"offset from UTC or all without, or give a format such as '%d.%m.%y %H:%M' with {DATES}"
)
_PARTS = (
    "year|yr|y{2,4}",
    "month|mon?|mm",
    "day|dy|dd",
    "hour|hr|hh",
    "minute|min|mn|mm",
    "sec(ond)?|ss",
)
# The formats that a whole number may have, by its number of digits.
_DIGIT_FORMS = {
    5: ("%H%M%S", "%y%m%d"),
    6: ("%Y%m", "%y%m%d", "%H%M%S"),
    7: ("%Y%j", "%Y%m%d"),
    8: ("%Y%m%d",),
    10: ("%Y%m%d%H",),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}
Place = Callable[[int], str]


def in_seconds(times: Array) -> Array:
    """NumPy's durations in seconds, or its dates in seconds since the first."""
    second = np.timedelta64(1, "s")
    if times.dtype.kind == "m":
        return times / second
    # A difference in nanoseconds would overflow after 292 years.
    whole = times.astype("M8[s]")
    fractions = times - whole
    return (whole - whole[0]) / second + (fractions - fractions[0]) / second


def of_parts(header: Sequence[str], values: Array, place: Place) -> tuple[list[int], Array] | None:
    """The columns that give the year, the month, the day and so on, and the seconds they make."""
    found: list[int] = []
    for part in _PARTS:
        named = [k for k, name in enumerate(header) if re.fullmatch(part, name, re.I)]
        if not (named := [k for k in named if k not in found]):
            break
        found.append(named[0])
    if (
        len(found) < 2
        or (values[:, found[:5]] % 1).any()
        or not np.isfinite(values[:, found]).all()
    ):
        return None
    years, months, *rest = values[:, found].T
    if header[found[0]].lower() == "yy" and years.max() < 100:
        years = np.array(_with_centuries(years.astype(int).tolist(), [True] * len(years)))
    firsts = (12 * (years - 1970) + months - 1).astype(int).astype("M8[M]")
    lengths = ((firsts + 1).astype("M8[D]") - firsts.astype("M8[D]")).astype(int)
    days = rest[0] if rest else 0 * months
    if (wrong := (months < 1) | (months > 12) | (days < 0) | (days > lengths)).any():
        k = int(wrong.argmax())
        date = ", ".join(f"{header[c]} {values[k, c]:g}" for c in found[:3])
        raise ValueError(
            f"{place(k).capitalize()} has {date}, which is no date. Correct it, or give the clock: "
            "its column with time= (--time), or its step with dt= (--dt)."
        )
    spans = (firsts - firsts[0].astype("M8[s]")).astype(float)
    spans += sum(unit * (x - x[0]) for unit, x in zip((86400, 3600, 60, 1), rest, strict=False))
    return found, spans


def of_digits(column: Array, place: Place, dates: str | None) -> Array:
    """The seconds, for numbers that spell dates, such as 20240131. Others are a `ValueError`."""
    if not _are_whole(column):
        raise ValueError("not dates")
    if dates in (None, *ORDERS):
        dates = _usual_form(column) or _form_that_evens(column)
    if not dates:
        raise ValueError("not dates")
    size = len(datetime(2000, 1, 1).strftime(dates))
    return seconds(np.array([f"{x:0{size}.0f}" for x in column], dtype=object), place, dates)


def form_of_digits(column: Array) -> str | None:
    """The `strptime` format of the dates that these numbers spell, if they spell any."""
    if not len(column) or not _are_whole(column):
        return None
    form = _usual_form(column) or _form_that_evens(column)
    if form is None:
        return None
    try:
        of_digits(column, str, form)
    except ValueError:
        return None
    return form


def _are_whole(column: Array) -> bool:
    return bool(np.isfinite(column).all() and not (column % 1).any())


def _usual_form(column: Array) -> str | None:
    """The format of numbers that start with a year of recent centuries, a month and a day."""
    digits = f"{column[0]:.0f}"
    if len(digits) in (8, 12, 14) and re.match("1[5-9]|2[0-2]", digits):
        return _DIGIT_FORMS[len(digits)][0]
    return None


def _form_that_evens(column: Array) -> str | None:
    """The format in which a jump of the numbers, as from 202312 to 202401, is an ordinary step."""
    steps = abs(np.diff(column))
    if not steps.any():
        return None
    jumps = np.flatnonzero(steps > 2 * steps[steps > 0].min())
    if not len(jumps):
        return None
    # Some hundred rows decide, so that a long column of plain numbers costs little.
    some = column[max(jumps[0] - 100, 0) : jumps[0] + 100]
    steps = abs(np.diff(some))
    for form in _DIGIT_FORMS.get(len(f"{column.max():.0f}"), ()):
        with suppress(ValueError):
            spans = np.diff(of_digits(some, str, form))
            is_jump = steps > 2 * steps[steps > 0].min()
            longest_step = spans[spans > 0].min() * 31 / 28  # months differ in length
            is_ordinary = (spans > 0) & (spans <= longest_step)
            if (is_jump & is_ordinary).any() and np.median(abs(spans)) <= longest_step:
                return form
    return None


def seconds(cells: Array, place: Place, dates: str | None) -> Array:
    """The seconds since the first cell. `dates` is an order, a format or unknown."""
    choices = [dates]
    if dates in (None, "ymd") and _SHORT.fullmatch(cells[0]):
        choices = [dates] if dates else ["dmy", "ymd"]
        cells = np.array([_SHORT.sub(_in_figures, cell) for cell in cells], dtype=object)
    elif dates is None and (match := DATE.fullmatch(cells[0])) and len(match[1]) < 4:
        choices = [*ORDERS[: 2 + (len(match[4]) < 4 and match[2] != ".")]]
    readings: dict[str | None, list[float]] = {}
    faults = []
    for choice in choices:
        found: list[Moment] = []
        try:
            for cell in cells.tolist():
                found.append(_checked(moment(cell, choice), found))
            readings[choice] = _since_first(found)
        except (ValueError, OverflowError, Warning) as error:
            why = str(error) if isinstance(error, Refusal) else _UNLIKE
            faults.append((min(len(found), len(cells) - 1), why))
    if not readings:
        row, why = max(faults)
        raise ValueError(f"{place(row).capitalize()} holds {cells[row][:40]!r}, {why}.")
    rising = {choice: x for choice, x in readings.items() if (np.diff(x) >= 0).all()}
    readings = rising or readings
    # The days of one month could be read as years, but yearly data are dated at a month's edge.
    if len(readings) > 1 and "ymd" in readings and _is_odd_anniversary(cells):
        del readings["ymd"]
    table = np.array(list(readings.values()))
    if (differ := (table != table[0]).any(axis=0)).any():
        k = int(differ.argmax())
        raise ValueError(
            f"{place(k).capitalize()} holds {cells[k]!r}, whose day, month and year could come in "
            f"several orders. Set {DATES} to {' or '.join(map(str, readings))}."
        )
    return table[0]


def _in_figures(day: re.Match[str]) -> str:
    return f"{day[1]}-{MONTHS.index(day[2][:3].lower()) + 1}-{day[3]}"


def _is_odd_anniversary(cells: Array) -> bool:
    rests = {match.group(3, 4) for match in map(DATE.fullmatch, cells) if match}
    return len(rests) == 1 and int(rests.pop()[1]) not in (1, 30, 31)


def _checked(new: Moment, earlier: list[Moment]) -> Moment:
    """The moment, if its distance from the earlier ones is known."""
    first = earlier[0] if earlier else new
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
    return new


def _since_first(moments: list[Moment]) -> list[float]:
    counts = [each.nanoseconds for each in moments]
    dates = [each.date for each in moments if each.date]
    lacking = [each.lacks_century for each in moments]
    if any(lacking):
        years = _with_centuries([date.year for date in dates], lacking)
        dates = [date.replace(year) for date, year in zip(dates, years, strict=True)]
    for k, date in enumerate(dates):
        counts[k] += in_nanoseconds(date - dates[0])
    return [(count - counts[0]) / 10**9 for count in counts]


def _with_centuries(years: list[int], lacking: list[bool]) -> list[int]:
    """Put each year that is `lacking` its century nearest to the year before it."""
    full = years[:1]
    for year, is_short in zip(years[1:], lacking[1:], strict=True):
        full.append(full[-1] + (year - full[-1] + 50) % 100 - 50 if is_short else year)
    # Only leap days depend on the century. The last year 00 is 2000, which had one.
    shift = 2000 - max(full) // 100 * 100 if all(lacking) else 0
    return [year + shift for year in full]
