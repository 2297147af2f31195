"""Times in any CF calendar. Dates become seconds since the first, as those of a table do."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from quadkeras.data.grid import Clock
from quadkeras.io.fields.values import UNWRITTEN
from quadkeras.utils.extras import require
from quadkeras.utils.typing import Array

_KEPT = ("units", "calendar", "standard_name", "long_name", "axis")


def read_clock(name: str, variable: Any) -> tuple[Array, Clock]:
    """The numbers of an xarray variable of times, and what they mean."""
    if variable.dtype.kind == "m":
        return np.ravel(variable.values / np.timedelta64(1, "s")), Clock(name, {"units": "seconds"})
    if variable.dtype.kind in "MO":  # The user's xarray has decoded them.
        variable = variable.to_base_variable().copy()
        variable.encoding = {k: v for k, v in variable.encoding.items() if k in _KEPT}
        variable.encoding["dtype"] = np.dtype(np.float64)
        variable = require("xarray", "netcdf", "Dates").coders.CFDatetimeCoder().encode(variable)
    if variable.dtype.kind not in "iuf":
        raise ValueError(f"The time {name!r} holds neither numbers nor dates. Convert it to those.")
    values = np.ravel(variable.values)
    clock = Clock(name, {k: str(variable.attrs[k]) for k in _KEPT if k in variable.attrs})
    if " since " in clock.attrs.get("units", ""):
        with suppress(ValueError):  # Months and years have no one length, so they stay numbers.
            clock = replace(clock, seconds=_seconds(clock))
    if values.dtype.kind == "f" or not values.size:
        return np.where(values == UNWRITTEN, np.nan, values.astype(np.float64)), clock
    # Nanoseconds since 1970 have more digits than a float.
    origin = values[0] if clock.seconds else 0
    return (values - origin).astype(np.float64), replace(clock, origin=float(origin))


def on_one_clock(times: list[Array], clocks: list[Clock]) -> tuple[list[Array], Clock]:
    """The times of several files, which may each have other units, and their common clock."""
    first = clocks[0]
    if not all(clock.seconds for clock in clocks):
        return times, first
    if len({_date(clock, 0).calendar for clock in clocks}) > 1 and not all(map(_is_real, clocks)):
        raise ValueError("The files have different calendars. Convert them to one.")
    starts = [(t[0] if len(t) else 0.0) for t in times]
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
    return f"{_date(clock, clock.origin)}{calendar}"


def _is_real(clock: Clock) -> bool:
    return _date(clock, 0).calendar in ("standard", "proleptic_gregorian", "julian")


def _seconds(clock: Clock) -> float:
    unit = (_date(clock, 1000) - _date(clock, 0)).total_seconds()
    return unit / 1000


def _date(clock: Clock, value: float) -> Any:
    unit, _, since = clock.attrs["units"].partition(" since ")
    if unit.strip() == "nanoseconds":  # xarray writes them, and cftime does not read them
        unit, value = "microseconds", value / 1000
    calendar = clock.attrs.get("calendar", "standard").lower()
    return require("cftime", "netcdf", "Dates").num2date(value, f"{unit} since {since}", calendar)
