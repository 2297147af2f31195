"""CSV whose header a spreadsheet shows as text, and `read` gives back."""

import re
from collections.abc import Sequence

# What a spreadsheet would run or convert: a formula, a number, an error, a truth value or a date.
_NOT_TEXT = re.compile(
    r"[=+\-@＝＋－＠'#]|\W*\d|(true|false)$"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d+(\W+\d+)?$",
    re.IGNORECASE,
)


def to_csv(names: Sequence[str], times: list[float], states: list[list[float]]) -> str:
    """Write a header and one row a time, with no line end after the last."""
    stripped = [name.strip() for name in names]
    header = [_time_name(stripped)] + [_header_cell(name) for name in stripped]
    lines = [",".join(header)]
    for time, row in zip(times, states, strict=True):
        lines.append(",".join(map(repr, [time, *row])))
    return "\n".join(lines)


def encoding_of(text: str) -> str:
    """The encoding to write `text` in. Excel takes a file for UTF-8 only with a byte-order mark."""
    return "utf-8" if text.isascii() else "utf-8-sig"


def _time_name(taken: list[str]) -> str:
    """The first of `t`, `time`, `time (1)`, `time (2)`, … that is not `taken` by a state."""
    for name in ("t", "time"):
        if name not in taken:
            return name
    number = 1
    while f"time ({number})" in taken:
        number += 1
    return f"time ({number})"


def _header_cell(name: str) -> str:
    """Escape a name, so that a spreadsheet shows it as text in one cell."""
    cell = name
    if _NOT_TEXT.match(name):
        # Unlike the usual apostrophe, a tab does not show, and readers drop it with the spaces.
        cell = f"\t{name}"
    # Spreadsheets may also split at semicolons and tabs.
    if re.search(r'[",;|\t\r\n]', cell):
        escaped = cell.replace('"', '""')
        return f'"{escaped}"'
    return cell
