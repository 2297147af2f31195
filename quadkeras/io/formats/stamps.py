"""Dates and times of day, as seconds since the first."""

import re
import warnings
from collections.abc import Sequence
from datetime import date, datetime, timedelta

import numpy as np

from quadkeras.utils.typing import Array

CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d):(\d\d(?:[.,]\d+)?)(?:\s*([AP])M)?", re.I)
_DATE = re.compile(r"(\d{1,4})([-/.])(\d\d?)\2(\d{4}|\d\d?)(?:,?[T\s]\s*(\d\d?:\d\d.*))?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NAMED = re.compile(rf"(\d\d?[- ]{_MONTH}|{_MONTH} \d\d?),?[- ]\d{{4}}(,? \d\d?:\d\d.*)?", re.I)


def is_stamp(cell: str) -> bool:
    """Whether a cell is written like a date, a time of day or both."""
    return any(form.fullmatch(cell) for form in (_DATE, CLOCK, _NAMED))


def seconds(cells: Sequence[str], lines: Sequence[int], order: str | None) -> Array:
    """The seconds since the first cell. `order` is `"dmy"`, `"mdy"` or unknown."""
    readings, failures = [], []
    unordered = (match := _DATE.fullmatch(cells[0])) and len(match[1]) < 4
    for choice in [order] if order or not unordered else ["dmy", "mdy"]:
        values: list[float] = []
        try:
            first = _moment(cells[0], choice)
            for cell in cells:
                span = _moment(cell, choice) - first  # type: ignore[operator]
                values.append(span.total_seconds())  # type: ignore[union-attr]
            readings.append(np.array(values))
        except (ValueError, TypeError, OverflowError, Warning):
            failures.append(len(values))
    if not readings:
        k = max(failures)
        raise ValueError(
            f"Line {lines[k]} holds {cells[k][:40]!r}, which is not a timestamp like the others. "
            "Write each like 2024-01-31 13:00:00, all with an offset from UTC or all without."
        )
    if (differ := readings[0] != readings[-1]).any():
        k = int(differ.argmax())
        raise ValueError(
            f"Line {lines[k]} holds {cells[k]!r}, which could begin with the day or the month. "
            "Set dates= (--dates) to dmy or mdy."
        )
    return readings[0]


def _moment(cell: str, order: str | None) -> datetime | timedelta:
    if match := CLOCK.fullmatch(cell):
        hours = int(match[2]) % 12 + 12 * (match[5] in "Pp") if match[5] else int(match[2])
        rest = float(match[4].replace(",", "."))
        return timedelta(days=int(match[1] or 0), hours=hours, minutes=int(match[3]), seconds=rest)
    if match := _DATE.fullmatch(cell):
        a, b, c = int(match[1]), int(match[3]), int(match[4])
        if len(match[1]) == 4:
            day = date(a, b, c)
        elif order is None or (len(match[4]) < 4 and match[2] == "-"):  # or the year comes first
            raise ValueError(cell)
        else:
            day = date(c + 2000 * (c < 100), *((b, a) if order == "dmy" else (a, b)))
        cell = f"{day} {match[5] or '00:00'}"
    elif not _NAMED.fullmatch(cell):
        raise ValueError(cell)
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        from dateutil.parser import parse

        with warnings.catch_warnings():
            warnings.simplefilter("error")  # an unknown time zone would be dropped
            return parse(cell)
