"""Which of the lines above the data names the columns."""

import re
from dataclasses import dataclass

from quadkeras.io.clock import is_time_name, may_be_time
from quadkeras.io.formats.moments import is_stamp
from quadkeras.io.formats.numbers import number

REMARK = re.compile(r"|comments?|notes?|remarks?", re.I)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/°%].*|[-1]?|[mµμunk]?(s|m|g|V|A|N|Pa|Hz|W|K)|sec|min|rad|deg ?[CF]?"
    r"|(?i:(second|volt|amp|ampere|watt|meter|metre)s?|sequence|bar|rpm)"
)
_AT_TIME = re.compile(r"@[\d: ]*t=")  # in COMSOL's names
_ASSIGNS = re.compile(r"(^| )[A-Za-z]\w* ?=")
_SETTING = re.compile(r"|Start|Increment|t\w+ ?=.*", re.I)


def are_units(cells: list[str]) -> bool:
    """Whether each cell is a unit, or empty."""
    return all(map(_UNIT.fullmatch, cells))


@dataclass(frozen=True)
class Shape:
    """Rows of data have `width` cells, with numbers in the first `filled`.

    Where the cells are `spaced`, any sentence could pass for a header.
    """

    width: int
    filled: int
    spaced: bool

    def trimmed(self, names: list[str]) -> list[str]:
        """The names without the settings that oscilloscopes add beyond the columns of data."""
        while len(names) > self.filled and _SETTING.fullmatch(names[-1]):
            if len(names) <= self.width and not names[-1]:
                break
            names = names[:-1]
        return names

    def fits(self, names: list[str]) -> bool:
        """Whether there is a name for nearly every column."""
        names = self.trimmed(names)
        if len(names) < self.filled or len(names) - bool(REMARK.fullmatch(names[-1])) > self.width:
            return False
        return sum(map(bool, names)) >= min(self.width - 1, max(self.filled - 2, 2))

    def header(self, lines: dict[int, list[str]]) -> int | None:
        """The header among lines of words, which go upwards from the data."""
        lines = {k: names for k, names in lines.items() if not self._assigns(names)}
        between: list[list[str]] = []  # full lines, such as units
        first = None
        for place, (line, names) in enumerate(lines.items()):
            if are_units(names[: self.filled]):
                between.append(names)
                continue
            if not self.fits(names):
                # Names that do not match the data are an error, but a title is not.
                if first is None and place < 3 and self._could_name(names):
                    first = line
                continue
            units = any(cell and are_units([cell]) for row in between for cell in row)
            timed = any(map(may_be_time, names)) and not (place and any(map(is_stamp, names)))
            if timed and len(between) < 4 and (units or not between):
                return line
            if timed and len(between) < 2 and any(map(is_time_name, names)):
                return line
            if first is None and (place == len(between) or not self.spaced):
                first = line
            between.append(names)
        return first or next((k for k in list(lines)[:1] if self.fits(lines[k])), None)

    def comment(self, lines: dict[int, list[str]]) -> int | None:
        """The header among comments, which go upwards from the data."""
        for place, (line, names) in enumerate(lines.items()):
            trusted = any(map(is_time_name, names)) or not (place or self.spaced)
            if (trusted and self.fits(names)) or len(_AT_TIME.findall(" ".join(names))) > 1:
                return line
        return None

    def _assigns(self, names: list[str]) -> bool:
        text = " ".join(names)
        return self.spaced and bool(_ASSIGNS.search(text)) and not _AT_TIME.search(text)

    def _could_name(self, names: list[str]) -> bool:
        if sum(map(bool, names)) < 2 and not is_time_name(names[0]):
            return False
        words = not any(number(name) is not None and name for name in names)
        short = len(names) == self.width - 1
        return is_time_name(names[0]) or (words and (short or not self.spaced))
