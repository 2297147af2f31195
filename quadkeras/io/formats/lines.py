"""The lines of a text, where a cell in quotes may hold line breaks."""

import re
from itertools import pairwise

from quadkeras.io.formats.layout import COMMENT

_BREAK = r"\r*\n|\r"
_QUOTED = re.compile(r'(?<![^,;|\t ])"[^"]*(?:""[^"]*)*"(?![^,;|\t ])')
# Two numbers side by side.
_NUMBERS = re.compile(r'(^|[,;|\s])"?[-+.]*\d[-+.:/\deET]*"?[,;|\s]+"?[-+.]*\d')


def split_lines(text: str) -> list[str]:
    """The lines. Those that continue a cell join its line and leave blanks, to keep the count."""
    lines = re.split(_BREAK, text)
    odd = [k for k, line in enumerate(lines) if line.count('"') % 2] if '"' in text else []
    breaks = re.findall(_BREAK, text) if len(odd) > 1 else []
    for first, last in pairwise(odd):
        # A line that has been joined to an earlier one is blank by now.
        if not lines[first] or COMMENT.match(lines[first]):
            continue
        # Stray quotes, such as ditto marks and inches, must not swallow rows of data.
        if sum(bool(_NUMBERS.search(line)) for line in lines[first : last + 1]) > 1:
            continue
        joined = "".join(lines[k] + breaks[k] for k in range(first, last)) + lines[last]
        if not re.search(r"[\r\n]", _QUOTED.sub("", joined)):
            lines[first : last + 1] = [joined, *[""] * (last - first)]
    return lines
