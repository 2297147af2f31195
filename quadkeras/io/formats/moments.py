"""Read one cell of text as a date, a time of day or a duration."""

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
_TIME = r"(?:,?[T\s_]\s*(?P<time>\d\d?:\d\d.*))?"
# Three numbers, which are the day, the month and the year in some order.
DATE = re.compile(
    r"(?P<first>\d{1,4})(?P<separator>[-/.])(?P<second>\d\d?)(?P=separator)(?P<third>\d{4}|\d\d?)"
    + _TIME
)
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_NAMED_MONTH = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:(?:\d\d?\.?[- /]?{MONTH}|{MONTH} \d\d?),?[- /]?(?:\d\d){{1,2}}"
    rf"|\d{{4}}[- /]{MONTH}(?:[- /]\d\d?)?|{MONTH}[- /]\d{{4}}){_TIME}",
    re.I,
)
# A month or a quarter: 2024-01, 2024Q1 or 01/2024.
_PERIOD = re.compile(
    r"(?P<year>\d{4})(?:[-/M](?P<month>\d\d?)|[- ]?Q(?P<quarter>[1-4]))"
    r"|(?P<leading_month>\d\d?)/(?P<trailing_year>\d{4})"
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
    """Whether a cell is written like a date or a time of day.

    If `dates` is a `strptime` format, a cell in that format counts too, unless the cell is also
    a number, which is then given as `value`.
    """
    if dates not in (None, *ORDERS) and value is None and _fits_format(cell, str(dates)):
        return True
    return any(form.fullmatch(cell) for form in (DATE, CLOCK, _NAMED_MONTH, _PERIOD, _COMPACT))


def _fits_format(cell: str, form: str) -> bool:
    """Whether a cell fits the first or the last words of a format, which may span two columns."""
    words = form.split()
    for k in range(len(words)):
        for part in (words[: k + 1], words[k:]):
            with suppress(ValueError):
                _formatted(cell, " ".join(part))
                return True
    return False


def moment(cell: str, dates: str | None) -> Moment:
    """Read a cell. `dates` is an order such as "dmy", a `strptime` format, or `None`."""
    if dates not in (None, *ORDERS):
        return _formatted(cell, str(dates))
    match = DATE.fullmatch(cell)
    if match:
        order = "ymd" if len(match["first"]) == 4 else str(dates)
        return _numeric(match, order)
    match = CLOCK.fullmatch(cell)
    if match:
        return _duration(match)
    match = _PERIOD.fullmatch(cell)
    if match:
        return _start_of_period(match)
    if not is_stamp(cell):
        raise ValueError(cell)
    text = cell
    zone = ""
    # Without a time, letters at the end are a month, as in "2024 JAN".
    if ":" in cell or _COMPACT.match(cell):
        text, zone = zones.split_name(cell)
    date = _parsed(text)
    return _dated(date, text, zone, lacks_century=f"{date.year:04}" not in text)


def in_nanoseconds(span: timedelta) -> int:
    """Convert a duration to a whole number, which is exact over any span."""
    return 1000 * (span // _MICROSECOND)


def _start_of_period(match: re.Match[str]) -> Moment:
    year = int(match["year"] or match["trailing_year"])
    if match["quarter"]:
        month = 3 * int(match["quarter"]) - 2
    else:
        month = int(match["month"] or match["leading_month"])
    return Moment(datetime(year, month, 1))


def _duration(match: re.Match[str]) -> Moment:
    """Read a match of `CLOCK`: a time of day or a duration."""
    hours = int(match["hours"])
    if match["half"]:
        hours %= 12
        if match["half"] in "Pp":
            hours += 12
    seconds = 3600 * hours + 60 * int(match["minutes"]) + int(match["seconds"])
    nine_decimals = (match["fraction"] or "").ljust(9, "0")[:9]
    # Both are in nanoseconds.
    time = 10**9 * seconds + int(nine_decimals)
    days = 10**9 * 86400 * int(match["days"] or 0)
    if match["sign"] != "-":
        return Moment(None, days + time)
    if match["word"]:  # in Python's "-1 day, 23:00:00", the sign is of the days alone
        return Moment(None, time - days)
    return Moment(None, -days - time)


def _numeric(match: re.Match[str], order: str) -> Moment:
    """Read a match of `DATE`, whose numbers come in an `order` such as "dmy"."""
    fields = dict(zip(order, match.group("first", "second", "third"), strict=True))
    year = int(fields["y"])
    lacks_century = len(fields["y"]) < 3
    if lacks_century:
        year += 2000 if year < 69 else 1900
    text, zone = zones.split_name(match["time"] or "00:00")
    ends_day = _END_OF_DAY.match(text) is not None  # 24:00 is 00:00 of the next day
    time = "00" + text[2:] if ends_day else text
    # The date is set apart, since dateutil would swap a month above 12 with the day.
    date = _parsed("2000-01-01 " + time)
    date = date.replace(year=year, month=int(fields["m"]), day=int(fields["d"]))
    if ends_day:
        date += timedelta(days=1)
    return _dated(date, text, zone, lacks_century)


def _formatted(cell: str, form: str) -> Moment:
    """Read a cell in a `strptime` format."""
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
    """Make the moment of a `date` parsed from `text`. Its own offset overrides a `zone` name."""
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
    """Parse a date in ISO's format, or else in any that dateutil knows."""
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        from dateutil.parser import parse

        # dateutil would read UTC+1 as -01:00.
        text = re.sub(r"(:\d.*?)(?![AP]M)[A-Z]{3,5} ?(?=[-+]\d)", r"\1", text)
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # an unknown time zone would be dropped
            return parse(text, default=datetime(2000, 1, 1))
