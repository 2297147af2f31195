"""Time zones that are written by name, such as CEST or Europe/Berlin."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from quadkeras.utils.limits import Refusal

# The standard time of each summer time, which is an hour ahead of it. Only differences of times
# matter, so no offset from UTC is needed, and it does no harm that several countries use CST.
_REGIONS = ("N", "A", "E", "C", "M", "P", "AK", "H", "AE", "AC", "NZ")
_STANDARD = {f"{region}DT": f"{region}ST" for region in _REGIONS}
_STANDARD |= {f"{region}EST": f"{region}ET" for region in "WCEM"}
_STANDARD |= {"MESZ": "MEZ", "IDT": "IST", "BST": "UTC"}
_NAME = r"[A-Z][A-Za-z]+(?:/[A-Z][\w+-]+)+|[A-Z]{2,5}"
_OFFSET = re.compile(r"[-+]\d\d:\d\d|(UTC|GMT)[-+]\d\d?(:?\d\d)?")
_BARE_OFFSET = re.compile(r"[-+](0\d|1[0-4])(00|30|45)")
_NAMED = re.compile(rf"(.*\d(?: ?[AaPp][Mm])?) ?[\[(]?(?![AP]M$)({_NAME})[\])]?")


def split_name(cell: str) -> tuple[str, str]:
    """Split a timestamp from the name of its zone, which may be empty."""
    match = _NAMED.fullmatch(cell)
    return (match[1], match[2]) if match else (cell, "")


def offset_of(local: datetime, name: str) -> tuple[str, timedelta]:
    """Return a zone whose clocks never change, and how far a local time is ahead of it."""
    if name in _STANDARD:
        return _STANDARD[name], timedelta(hours=1)
    if "/" not in name:
        return _usual_name(name), timedelta()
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


def _usual_name(name: str) -> str:
    return "UTC" if name == "GMT" else name


def are_zones(cells: Iterable[str], header: str) -> bool:
    """Whether a column holds offsets from UTC, or the names of one zone's summer and winter.

    Other names could be any labels, so they count only under a `header` such as "timezone".
    """
    names = {_usual_name(cell) for cell in set(cells)}
    is_declared = re.fullmatch(r"tz|time[ _]?zone", header, re.I) is not None
    if is_declared and all(re.fullmatch(_NAME, name) for name in names):
        return True
    if all(map(_OFFSET.fullmatch, names)) or are_bare_offsets(names):
        return True
    return any(names == set(pair) for pair in _STANDARD.items())


def are_bare_offsets(cells: Iterable[str]) -> bool:
    """Whether a column holds one zone's offsets as `%z` writes them, which look like numbers."""
    names = set(cells)
    return 0 < len(names) <= 2 and all(map(_BARE_OFFSET.fullmatch, names))
