"""Time zones that are written by name, such as CEST or Europe/Berlin."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from quadkeras.utils.limits import Refusal

# Each of these is an hour ahead of its standard time. Only differences of times matter, so no
# offset from UTC is needed, and it does no harm that several countries use CST.
_SUMMER = {f"{k}DT": f"{k}ST" for k in ("N", "A", "E", "C", "M", "P", "AK", "H", "AE", "AC", "NZ")}
_SUMMER |= {f"{k}EST": f"{k}ET" for k in "WCEM"}
_SUMMER |= {"MESZ": "MEZ", "IDT": "IST", "BST": "UTC"}
_PLACE = r"[A-Z][A-Za-z]+(?:/[A-Z][\w+-]+)+"
_NAMED = re.compile(rf"(.*\d(?: ?[AaPp][Mm])?) ?[\[(]?(?![AP]M$)({_PLACE}|[A-Z]{{2,5}})[\])]?")


def split_name(cell: str) -> tuple[str, str]:
    """A timestamp without the name of its zone, and that name, which may be empty."""
    match = _NAMED.fullmatch(cell)
    return (match[1], match[2]) if match else (cell, "")


def offset_of(local: datetime, name: str) -> tuple[str, timedelta]:
    """A zone whose clocks never change, and how far a local time is ahead of it."""
    if name in _SUMMER:
        return _SUMMER[name], timedelta(hours=1)
    if "/" not in name:
        return "UTC" if name == "GMT" else name, timedelta()
    try:
        zone = ZoneInfo(name)
    except ZoneInfoNotFoundError as error:
        raise Refusal("whose time zone is unknown. Write its offset, as in 13:00+01:00") from error
    offset = zone.utcoffset(local)
    if offset != zone.utcoffset(local.replace(fold=1)):
        raise Refusal(
            "which comes twice or never in that time zone, since the clocks change. Write the "
            "times with their offsets from UTC, as in 13:00+01:00"
        )
    return "UTC", offset or timedelta()


def are_zones(cells: Iterable[str]) -> bool:
    """Whether a column holds offsets from UTC, or the names of one zone's summer and winter."""
    names = {"UTC" if cell == "GMT" else cell for cell in set(cells)}
    if all(re.fullmatch(r"[-+]\d\d:\d\d", name) for name in names):
        return True
    return any(names == set(pair) for pair in _SUMMER.items())
