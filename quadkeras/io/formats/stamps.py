"""Dates and times of day, as seconds since the first."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from quadkeras.io.options import DATES, ORDERS
from quadkeras.utils.typing import Array

CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d):(\d\d(?:[.,]\d+)?)(?:\s*([AP])M)?", re.I)
_TIME = r"(?:,?[T\s_]\s*(\d\d?:\d\d.*))?"
_DATE = re.compile(rf"(\d{{1,4}})([-/.])(\d\d?)\2(\d{{4}}|\d\d?){_TIME}")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_NAMED = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:(?:\d\d?\.?[- /]?{_MONTH}|{_MONTH} \d\d?),?[- /]?(?:\d\d){{1,2}}"
    rf"|\d{{4}}[- /]{_MONTH}(?:[- /]\d\d?)?|{_MONTH}[- /]\d{{4}}){_TIME}",
    re.I,
)
_PERIOD = re.compile(
    r"(?P<y>\d{4})(?:[-/M](?P<m>\d\d?)|[- ]?Q(?P<q>[1-4]))|(?P<n>\d\d?)/(?P<z>\d{4})"
)
_SHORT = re.compile(rf"(\d\d?)[-/ ]({_MONTH})[-/ ](\d\d(?: .*)?)$", re.I)
_COMPACT = re.compile(r"\d{8}T\d{4,6}.*")
_PARTS = (
    "year|yr|y{2,4}",
    "month|mon?|mm",
    "day|dy|dd",
    "hour|hr|hh",
    "minute|min|mn|mm",
    "sec(ond)?|ss",
)
Place = Callable[[int], str]


def is_stamp(cell: str, dates: str | None = None, value: float | None = None) -> bool:
    """Whether a cell is written like a date or a time of day, or in the format `dates`."""
    if dates not in (None, *ORDERS) and value is None:
        for k in range(len(parts := str(dates).split())):  # it may cover two columns
            for form in (parts[: k + 1], parts[k:]):
                with suppress(ValueError):
                    return bool(datetime.strptime(cell, " ".join(form)))
    return any(form.fullmatch(cell) for form in (_DATE, CLOCK, _NAMED, _PERIOD, _COMPACT))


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
    forms = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
    if dates in (None, *ORDERS):
        digits = f"{column[0]:.0f}"
        dates = forms.get(len(digits)) if re.match("(19|20)", digits) else None
    if not dates or (column % 1).any():
        raise ValueError("not dates")
    size = len(datetime(2000, 1, 1).strftime(dates))
    return seconds(np.array([f"{x:0{size}.0f}" for x in column], dtype=object), place, dates)


def seconds(cells: Array, place: Place, dates: str | None) -> Array:
    """The seconds since the first cell. `dates` is an order, a format or unknown."""
    choices = [dates]
    if dates in (None, "ymd") and _SHORT.fullmatch(cells[0]):
        choices = [dates] if dates else ["dmy", "ymd"]
        cells = np.array([_SHORT.sub(_in_figures, cell) for cell in cells], dtype=object)
    elif dates is None and (match := _DATE.fullmatch(cells[0])) and len(match[1]) < 4:
        choices = [*ORDERS[: 2 + (len(match[4]) < 4 and match[2] != ".")]]
    readings: dict[str | None, list[float]] = {}
    good = 0
    for choice in choices:
        moments, values = _moments(cells, choice), readings.setdefault(choice, [])
        try:
            first = next(moments)
            values.append(0.0)
            values.extend((moment - first).total_seconds() for moment in moments)
        except (ValueError, TypeError, OverflowError, Warning):
            good = max(good, len(readings.pop(choice)))
    if not readings:
        raise ValueError(
            f"{place(good).capitalize()} holds {cells[good][:40]!r}, which is not a timestamp like "
            "the others. Write each like 2024-01-31 13:00:00, all with an offset from UTC or all "
            f"without, or give a format such as '%d.%m.%y %H:%M' with {DATES}."
        )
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
    return f"{day[1]}-{_MONTHS.index(day[2][:3].lower()) + 1}-{day[3]}"


def _is_odd_anniversary(cells: Array) -> bool:
    rests = {match.group(3, 4) for match in map(_DATE.fullmatch, cells) if match}
    return len(rests) == 1 and int(rests.pop()[1]) not in (1, 30, 31)


def _moments(cells: Array, dates: str | None) -> Iterator[Any]:
    """Each cell as a `datetime`, or as a `timedelta` if it has no date."""
    year = 2019  # a year of two digits is the one nearest to the last
    for cell in cells.tolist():
        if dates not in (None, *ORDERS):
            yield datetime.strptime(cell, str(dates))
        elif match := CLOCK.fullmatch(cell):
            hours = int(match[2]) % 12 + 12 * (match[5] in "Pp") if match[5] else int(match[2])
            rest = 60 * int(match[3]) + float(match[4].replace(",", "."))
            yield timedelta(days=int(match[1] or 0), hours=hours, seconds=rest)
        elif match := _DATE.fullmatch(cell):
            order = "ymd" if len(match[1]) == 4 else str(dates)
            y, m, d = (int(match.group(1, 3, 4)[order.index(part)]) for part in "ymd")
            year = y if y > 99 else year + (y - year + 50) % 100 - 50
            yield _parsed(f"{year:04}-{m:02}-{d:02} {match[5] or '00:00'}")
        elif match := _PERIOD.fullmatch(cell):
            month = int(match["m"] or match["n"] or 3 * int(match["q"]) - 2)
            yield datetime(int(match["y"] or match["z"]), month, 1)
        elif is_stamp(cell):
            yield _parsed(cell)
        else:
            raise ValueError(cell)


def _parsed(cell: str) -> datetime:
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        from dateutil.parser import parse

        if re.match(r"\d{4}-\d\d-", cell):
            datetime.fromisoformat(cell[:10])  # dateutil would swap a month above 12 with the day
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # an unknown time zone would be dropped
            cell = re.sub(r"(UTC|GMT) ?(?=[-+]\d)", "", cell)  # it would read UTC+1 as -01:00
            return parse(cell, default=datetime(2000, 1, 1))
