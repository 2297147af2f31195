"""CSV whose header a spreadsheet shows as text, and `read` gives back."""

import re
from collections.abc import Sequence
from itertools import chain, count

# What a spreadsheet would run or convert: a formula, a number, an error, a truth value or a date.
_NOT_TEXT = re.compile(
    r"[=+\-@＝＋－＠'#]|\W*\d|(true|false)$"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d+(\W+\d+)?$",
    re.IGNORECASE,
)


def to_csv(names: Sequence[str], times: list[float], states: list[list[float]]) -> str:
    """A header and one row a time, with no line end after the last."""
    cells = [name.strip() for name in names]
    clocks = chain(["t", "time"], (f"time ({k})" for k in count(1)))
    clock = next(name for name in clocks if name not in cells)
    rows = (",".join(map(repr, [time, *row])) for time, row in zip(times, states, strict=True))
    return "\n".join([",".join([clock, *map(_field, cells)]), *rows])


def encoding_of(text: str) -> str:
    """Excel takes a file for UTF-8 only if it begins with a byte-order mark."""
    return "utf-8" if text.isascii() else "utf-8-sig"


def _field(text: str) -> str:
    # Unlike the usual apostrophe, a tab does not show, and readers drop it with the spaces.
    guarded = f"\t{text}" if _NOT_TEXT.match(text) else text
    # Spreadsheets may also split at semicolons and tabs.
    plain = not re.search(r'[",;|\t\r\n]', guarded)
    return guarded if plain else '"' + guarded.replace('"', '""') + '"'
