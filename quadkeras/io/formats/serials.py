"""A workbook's dates and times, which are numbers of days in a format that says what they mean."""

import math
import re
from datetime import datetime, timedelta
from functools import lru_cache
from zipfile import ZipFile

# A larger number is a date, after 1927, even if its format shows only the time.
_LONGEST_DURATION = 10_000
_LEAP_DAY_1900 = 60  # the number of a 29 February that only Excel counts


class ClockTime(timedelta):
    """A time of day, which may have run on past 24 hours."""


class Serials:
    """Converts the numbers of one workbook.

    openpyxl would make a date in 1900 of 25:00:00, and be a day out for some writers' early dates.

    Attributes:
        epoch: the date of the number 0.
        shifted_from: the numbers from this one up to February 1900's end need a day added.
    """

    def __init__(self, archive: ZipFile, epoch: datetime) -> None:
        self.epoch = epoch
        # Excel counts a 29 February 1900, so its earlier numbers lie a day nearer to the epoch.
        # LibreOffice does not count it, and openpyxl does so only for positive numbers.
        parts = {"docProps/app.xml", "docProps/core.xml"} & set(archive.namelist())
        writer = b"".join(map(archive.read, parts)).lower()
        if epoch.year == 1904 or b"libreoffice" in writer:
            self.shifted_from = math.inf
        elif b"microsoft" in writer and b"openpyxl" not in writer:
            self.shifted_from = -math.inf
        else:
            self.shifted_from = 0.0

    def value(self, number: float, number_format: str | None) -> object:
        """Convert a number to a date, a `ClockTime` or a duration, if its format shows it so."""
        kind = _kind(number_format)
        if kind == "number":
            return number
        milliseconds = round(number * 86_400_000)  # the finest that a spreadsheet shows
        try:
            if kind == "duration":
                return timedelta(milliseconds=milliseconds)
            if 0 <= number < 1 or (kind == "clock" and abs(number) < _LONGEST_DURATION):
                return ClockTime(milliseconds=milliseconds)
            days = 1 if self.shifted_from <= number < _LEAP_DAY_1900 else 0
            return self.epoch + timedelta(days=days, milliseconds=milliseconds)
        except OverflowError:
            return "#VALUE!"


def clock_text(span: timedelta) -> str:
    """Write a duration as hours, minutes and seconds."""
    minutes, rest = divmod(abs(span), timedelta(minutes=1))
    sign = "-" if span < timedelta() else ""
    fraction = f".{rest.microseconds:06}" if rest.microseconds else ""
    return f"{sign}{minutes // 60:02}:{minutes % 60:02}:{rest.seconds:02}{fraction}"


@lru_cache
def _kind(number_format: str | None) -> str:
    """What a cell's format shows: a "number", a "duration", a "clock" time or a "date"."""
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format

    if not is_date_format(number_format):
        return "number"
    if is_timedelta_format(number_format):
        return "duration"
    # Leave out quoted text, colours and locales in brackets, and escaped characters.
    codes = re.sub(r'".*?"|\[.*?\]|\\.', "", str(number_format).lower())
    shows_time = "h" in codes or "s" in codes
    return "clock" if shows_time and "y" not in codes else "date"
