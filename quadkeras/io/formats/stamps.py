"""Dates and times of day, as seconds since the first."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from quadkeras.io.options import DATES, ORDERS
from quadkeras.utils.typing import Array

CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d):(\d\d(?:[.,]\d+)?)(?:\s*([AP])M)?", re.I)
_TIME = r"(?:,?[T\s_]\s*(\d\d?:\d\d.*))?"
_DATE = re.compile(rf"(\d{{1,4}})([-/.])(\d\d?)\2(\d{{4}}|\d\d?){_TIME}")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NAMED = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:(?:\d\d?\.?[- /]?{_MONTH}|{_MONTH} \d\d?),?[- /]?(?:\d\d){{1,2}}"
    rf"|\d{{4}}[- /]{_MONTH}(?:[- /]\d\d?)?|{_MONTH}[- /]\d{{4}}){_TIME}",
    re.I,
)
_PERIOD = re.compile(
    r"(?P<y>\d{4})(?:[-/M](?P<m>\d\d?)|[- ]?Q(?P<q>[1-4]))|(?P<n>\d\d?)/(?P<z>\d{4})"
)
_COMPACT = re.compile(r"\d{8}T\d{4,6}.*")
Place = Callable[[int], str]


def is_stamp(cell: str, dates: str | None = None, value: float | None = None) -> bool:
    """Whether a cell is written like a date or a time of day, or in the format `dates`."""
    if dates not in (None, *ORDERS) and value is None:
        for k in range(len(parts := str(dates).split())):  # it may cover two columns
            for form in (parts[: k + 1], parts[k:]):
                with suppress(ValueError):
                    return bool(datetime.strptime(cell, " ".join(form)))
    return any(form.fullmatch(cell) for form in (_DATE, CLOCK, _NAMED, _PERIOD, _COMPACT))


def of_digits(column: Array, place: Place, dates: str | None) -> Array:
    """The seconds, for numbers that spell dates, such as 20240131. Others are a `ValueError`."""
    forms = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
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
    if dates is None and (match := _DATE.fullmatch(cells[0])) and len(match[1]) < 4:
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
            return parse(cell, default=datetime(2000, 1, 1))
