"""Times in any CF calendar. Dates become seconds since the first, as those of a table do."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np

from quadkeras.data.grid import Clock
from quadkeras.data.trajectories import listed
from quadkeras.io.fields.values import loaded
from quadkeras.io.formats.stamps import form_of_digits
from quadkeras.utils.extras import require
from quadkeras.utils.typing import Array

_KEPT = ("units", "calendar", "standard_name", "long_name", "axis")
# cftime silently drops what it cannot parse, such as an hour alone or the offset "-6:00".
_SINCE = re.compile(
    r"\s*(?P<unit>\w+)\s+since\s+(?P<date>[-+]?\d+-\d\d?-\d\d?)"
    r"(?:[T_\s]+(?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r"(?:\s*(?:Z|UTC|GMT))?"
    r"(?:\s*(?P<sign>[-+\s])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?"
    r"\s*(?P<zone>.*?)\s*",
    re.I,
)
# Numbers that spell their dates: CDO's "day as %Y%m%d.%f", or "date (YYYY-MM-DD)".
_ABSOLUTE = re.compile(
    r"(?:\w+ as |(?=%Y%))(%[a-z].*?)(?:\.%f)?|.*?(yyyy-?[md][-\w]*(?: hh[:\w]*)?).*", re.I
)
# For each form, the digits after the year and the seconds in its last field.
_FORMS = {
    ("%Y%m%d", "yyyymmdd"): (4, 86400),
    ("%Y%m%d%H", "yyyymmddhh"): (6, 3600),
    ("%Y%m%d%H%M", "yyyymmddhhmm"): (8, 60),
    ("%Y%m%d%H%M%S", "yyyymmddhhmmss"): (10, 1),
}


def holds_dates(units: str) -> bool:
    """Whether a variable with these units holds dates."""
    return " since " in units.lower() or _ABSOLUTE.fullmatch(units.strip()) is not None


def read_clock(name: str, variable: Any) -> tuple[Array, Clock]:
    """The numbers of an xarray variable of times, and what they mean."""
    if variable.dtype.kind == "m":
        return np.ravel(variable.values / np.timedelta64(1, "s")), Clock(name, {"units": "seconds"})
    if variable.dtype.kind in "MO":  # The user's xarray has decoded them.
        variable = variable.to_base_variable().copy()
        variable.encoding = {k: v for k, v in variable.encoding.items() if k in _KEPT}
        if re.search("month|year", variable.encoding.get("units", "")):
            del variable.encoding["units"]  # xarray decodes some of these, but cannot encode them
        variable.encoding["dtype"] = np.dtype(np.float64)
        variable = require("xarray", "netcdf", "Dates").coders.CFDatetimeCoder().encode(variable)
    if variable.dtype.kind not in "iuf":
        raise ValueError(f"The time {name!r} holds neither numbers nor dates. Convert it to those.")
    values = np.ravel(loaded(variable))
    clock = Clock(name, {k: str(variable.attrs[k]) for k in _KEPT if k in variable.attrs})
    form = _absolute_form(values, clock)
    if form:
        values, units = _relative(values, form, clock)
        clock = replace(clock, attrs=clock.attrs | {"units": units})
    if " since " in clock.attrs.get("units", "").lower():
        with suppress(ValueError):  # Months and years have no one length, so they stay numbers.
            clock = replace(clock, seconds=_seconds(clock))
    is_whole = variable.dtype.kind in "iu" and not form and np.isfinite(values).all()
    if not (is_whole and clock.seconds and values.size):
        return values, clock
    # Nanoseconds since 1970 have more digits than a float.
    counts = np.ravel(variable.values).astype(np.int64)
    return (counts - counts[0]).astype(np.float64), replace(clock, origin=float(counts[0]))


def on_one_clock(times: list[Array], clocks: list[Clock]) -> tuple[list[Array], Clock]:
    """The times of several files, which may each have other units, and their common clock."""
    first = clocks[0]
    if not any(clock.seconds for clock in clocks):
        return times, first
    _check_comparable(clocks)
    starts = [next(iter(t[np.isfinite(t)]), 0.0) for t in times]
    dates = [_date(clock, clock.origin + k) for clock, k in zip(clocks, starts, strict=True)]
    dates = (
        [date.change_calendar(dates[0].calendar) for date in dates] if _is_real(first) else dates
    )
    lead = dates.index(min(dates))
    seconds = [
        # Dates round to a microsecond, so they serve only between files whose units differ.
        (t - starts[lead] + (clock.origin - clocks[lead].origin)) * (clock.seconds or 1)
        if clock.attrs == clocks[lead].attrs
        else (t - start) * (clock.seconds or 1) + (date - dates[lead]).total_seconds()
        for t, clock, start, date in zip(times, clocks, starts, dates, strict=True)
    ]
    return seconds, replace(clocks[lead], origin=clocks[lead].origin + float(starts[lead]))


def start_of(clock: Clock) -> str:
    """The date of time 0."""
    calendar = "" if _is_real(clock) else f" ({clock.attrs['calendar']} calendar)"
    return f"{_date(clock, clock.origin)} {_zone(clock)}".strip() + calendar


def _check_comparable(clocks: list[Clock]) -> None:
    if not all(clock.seconds for clock in clocks):
        raise ValueError(
            "The times of some files are dates, and those of others are not. Give each file's time "
            "units such as 'days since 2024-01-31'."
        )
    if len({_date(clock, 0).calendar for clock in clocks}) > 1 and not all(map(_is_real, clocks)):
        raise ValueError("The files have different calendars. Convert them to one.")
    zones = {_zone(clock) or "UTC" for clock in clocks}
    if len(zones) > 1:
        raise ValueError(
            f"The units of the files' times name the time zones {listed(sorted(zones))}. Write "
            "each as an offset from UTC, as in 'hours since 2024-01-31 00:00 -05:00'."
        )


def _absolute_form(values: Array, clock: Clock) -> str | None:
    """The format in which the numbers spell dates. Without units, only the numbers can tell."""
    units = clock.attrs.get("units", "").strip()
    if not units:
        return form_of_digits(values)
    absolute = _ABSOLUTE.fullmatch(units)
    if absolute is None or " since " in units.lower():
        return None
    return absolute[1] or re.sub(r"\W", "", absolute[2].lower())


def _relative(values: Array, form: str, clock: Clock) -> tuple[Array, str]:
    """Numbers that spell dates, as a count since one date, and the units of that count."""
    units = clock.attrs.get("units") or form
    whole, fractions = np.divmod(values, 1)
    if form == "%Y":
        return values, units
    try:
        if form in ("%Y%m", "yyyymm"):
            years, months = np.divmod(whole, 100)
            if ((months < 1) | (months > 12)).any():
                raise ValueError("a month is not 1 to 12")
            return 12 * (years - 1970) + months - 1 + fractions, "months since 1970-01-01"
        known = [sizes for names, sizes in _FORMS.items() if form in names]
        if not known:
            raise ValueError("that form is unknown")
        digits, unit = known[0]
        dates = [_spelled(int(number), digits, _calendar(clock)) for number in whole]
    except ValueError as error:
        raise ValueError(
            f"The time {clock.name!r} holds no dates in its units {units!r}: {error}. Save it in "
            "units such as 'days since 2024-01-31', as `cdo -r copy` does."
        ) from error
    if not dates:
        return values, "seconds since 1970-01-01"
    seconds = np.array([(date - dates[0]).total_seconds() for date in dates])
    # After eight digits, a float holds the fraction of a day only to a third of a millisecond.
    return seconds + np.round(fractions * unit, 3), f"seconds since {dates[0]}"


def _spelled(number: int, digits: int, calendar: str) -> Any:
    year, rest = divmod(abs(number), 10**digits)
    fields = map(int, re.findall("..", f"{rest:0{digits}}"))
    cftime = require("cftime", "netcdf", "Dates")
    return cftime.datetime(-year if number < 0 else year, *fields, calendar=calendar)


def _calendar(clock: Clock) -> str:
    return clock.attrs.get("calendar", "standard").strip().lower()


def _zone(clock: Clock) -> str:
    """The name of the time zone in the units, unless its offset from UTC is known."""
    since = _SINCE.fullmatch(clock.attrs["units"])
    return since["zone"] if since and not since["sign"] else ""


def _is_real(clock: Clock) -> bool:
    return _date(clock, 0).calendar in ("standard", "proleptic_gregorian", "julian")


def _seconds(clock: Clock) -> float:
    unit = (_date(clock, 1000) - _date(clock, 0)).total_seconds()
    return unit / 1000


def _date(clock: Clock, value: float) -> Any:
    """The date that a number stands for, in UTC if the units give an offset."""
    since = _SINCE.fullmatch(clock.attrs["units"])
    if not since:
        raise ValueError("The units give no date.")
    unit = since["unit"].lower()
    if unit == "nanoseconds":  # xarray writes them, and cftime does not read them
        unit = "microseconds"
        value = value / 1000
    part = since.groupdict("0")
    time_of_day = timedelta(
        hours=int(part["hour"]), minutes=int(part["minute"]), seconds=float(part["second"])
    )
    offset = timedelta(hours=int(part["hours"]), minutes=int(part["minutes"]))
    if since["sign"] == "-":
        offset = -offset
    cftime = require("cftime", "netcdf", "Dates")
    date = cftime.num2date(value, f"{unit} since {since['date']}", _calendar(clock))
    return date + (time_of_day - offset)
