"""One cell of text as a date, a time of day or a duration."""

import re
import warnings
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

from quadkeras.io.formats import zones
from quadkeras.io.options import ORDERS

# The days may be written "2 days, ", "2d ", "2-" or "2.". With a colon, it could be a timecode.
CLOCK = re.compile(
    r"(?P<sign>[-+]?)(?:(?P<days>\d+)(?:(?P<word> days?,? \+?)|d ?|[-.]))?"
    r"(?P<hours>\d+):(?P<minutes>\d\d):(?P<seconds>\d\d)(?:[.,](?P<fraction>\d+))?"
    r"(?:\s*(?P<half>[AP])M)?",
    re.I,
)
_TIME = r"(?:,?[T\s_]\s*(\d\d?:\d\d.*))?"
DATE = re.compile(rf"(\d{{1,4}})([-/.])(\d\d?)\2(\d{{4}}|\d\d?){_TIME}")
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_NAMED = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:(?:\d\d?\.?[- /]?{MONTH}|{MONTH} \d\d?),?[- /]?(?:\d\d){{1,2}}"
    rf"|\d{{4}}[- /]{MONTH}(?:[- /]\d\d?)?|{MONTH}[- /]\d{{4}}){_TIME}",
    re.I,
)
_PERIOD = re.compile(
    r"(?P<y>\d{4})(?:[-/M](?P<m>\d\d?)|[- ]?Q(?P<q>[1-4]))|(?P<n>\d\d?)/(?P<z>\d{4})"
)
_COMPACT = re.compile(r"\d{8}T\d{4,6}.*")
_END_OF_DAY = re.compile(r"24(?=:00(:00([.,]0+)?)?($|[^:\d.,]))")
_BELOW_MICROSECONDS = re.compile(r"\d\d[.,]\d{6}(\d{1,3})")
_MICROSECOND = timedelta(microseconds=1)


class Moment(NamedTuple):
    """What a cell says.

    Attributes:
        date: as it is written, without a zone. `None` for a time of day or a duration.
        nanoseconds: what is to be added to it, such as the way back to `zone`.
        zone: the name of the zone that the sum is in, or empty.
        lacks_century: whether the year has two digits.
    """

    date: datetime | None
    nanoseconds: int = 0
    zone: str = ""
    lacks_century: bool = False


def is_stamp(cell: str, dates: str | None = None, value: float | None = None) -> bool:
    """Whether a cell is written like a date or a time of day, or in the format `dates`."""
    if dates not in (None, *ORDERS) and value is None:
        parts = str(dates).split()
        for k in range(len(parts)):  # it may cover two columns
            for form in (parts[: k + 1], parts[k:]):
                with suppress(ValueError):
                    return bool(_formatted(cell, " ".join(form)))
    return any(form.fullmatch(cell) for form in (DATE, CLOCK, _NAMED, _PERIOD, _COMPACT))


def moment(cell: str, dates: str | None) -> Moment:
    """Read a cell. `dates` is an order, a format or unknown."""
    if dates not in (None, *ORDERS):
        return _formatted(cell, str(dates))
    match = DATE.fullmatch(cell)
    if match:
        return _numeric(match, "ymd" if len(match[1]) == 4 else str(dates))
    match = CLOCK.fullmatch(cell)
    if match:
        return _duration(match)
    match = _PERIOD.fullmatch(cell)
    if match:
        month = int(match["m"] or match["n"] or 3 * int(match["q"]) - 2)
        return Moment(datetime(int(match["y"] or match["z"]), month, 1))
    if not is_stamp(cell):
        raise ValueError(cell)
    # Without a time, letters at the end are a month, as in "2024 JAN".
    text, zone = zones.split_name(cell) if ":" in cell or _COMPACT.match(cell) else (cell, "")
    date = _parsed(text)
    return _dated(date, text, zone, lacks_century=f"{date.year:04}" not in text)


def in_nanoseconds(span: timedelta) -> int:
    """A duration as a whole number, which is exact over any span."""
    return 1000 * (span // _MICROSECOND)


def _duration(match: re.Match[str]) -> Moment:
    hours = int(match["hours"])
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"] in "Pp")
    seconds = 3600 * hours + 60 * int(match["minutes"]) + int(match["seconds"])
    rest = 10**9 * seconds + int((match["fraction"] or "").ljust(9, "0")[:9])
    days = 10**9 * 86400 * int(match["days"] or 0)
    if match["sign"] != "-":
        return Moment(None, days + rest)
    # In Python's "-1 day, 23:00:00", the sign is of the days alone.
    return Moment(None, rest - days if match["word"] else -days - rest)


def _numeric(match: re.Match[str], order: str) -> Moment:
    fields = dict(zip(order, match.group(1, 3, 4), strict=True))
    year = int(fields["y"])
    lacks_century = len(fields["y"]) < 3
    if lacks_century:
        year += 2000 if year < 69 else 1900
    text, zone = zones.split_name(match[5] or "00:00")
    ends_day = _END_OF_DAY.match(text) is not None
    # The date is set apart, since dateutil would swap a month above 12 with the day.
    date = _parsed("2000-01-01 " + ("00" + text[2:] if ends_day else text))
    date = date.replace(year, int(fields["m"]), int(fields["d"])) + timedelta(days=ends_day)
    return _dated(date, text, zone, lacks_century)


def _formatted(cell: str, form: str) -> Moment:
    leading = re.fullmatch(r"(\d+)(\D.*)", cell)
    if leading and re.fullmatch(r"%[HM]([^%]+%[MSf])+[^%]*", form):
        # A stopwatch counts on past 24 hours or 60 minutes, which strptime does not.
        rest = datetime.strptime("0" + leading[2], form) - datetime(1900, 1, 1)
        unit = timedelta(hours=1) if form[1] == "H" else timedelta(minutes=1)
        return Moment(None, in_nanoseconds(int(leading[1]) * unit + rest))
    zone = ""
    if form.endswith("%Z"):  # strptime would drop the zone
        cell, zone = zones.split_name(cell)
        form = form.removesuffix("%Z").rstrip()
    return _dated(datetime.strptime(cell, form), cell, zone, lacks_century="%y" in form)


def _dated(date: datetime, text: str, zone: str, lacks_century: bool) -> Moment:
    """The moment of a `date` that was parsed from `text`. Its own offset goes before a name."""
    offset = date.utcoffset()
    if offset is None:
        zone, offset = zones.offset_of(date, zone)
    else:
        zone = "UTC"
        date = date.replace(tzinfo=None)
    digits = _BELOW_MICROSECONDS.search(text)  # which a datetime does not hold
    nanoseconds = int(digits[1].ljust(3, "0")) if digits else 0
    return Moment(date, nanoseconds - in_nanoseconds(offset), zone, lacks_century)


def _parsed(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        from dateutil.parser import parse

        # dateutil would read UTC+1 as -01:00.
        text = re.sub(r"(:\d.*?)(?![AP]M)[A-Z]{3,5} ?(?=[-+]\d)", r"\1", text)
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # an unknown time zone would be dropped
            return parse(text, default=datetime(2000, 1, 1))
