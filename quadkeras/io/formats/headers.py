"""Find which of the lines above the data names the columns."""

import re
from dataclasses import dataclass

from quadkeras.io.clock import is_time_name, may_be_time
from quadkeras.io.formats.moments import is_stamp
from quadkeras.io.formats.numbers import number

# The name of a column of remarks, which may be no name at all.
REMARK = re.compile(r"|comments?|notes?|remarks?", re.I)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/°%].*|[-1]?|[mµμunk]?(s|m|g|V|A|N|Pa|Hz|W|K)|sec|min|rad|deg ?[CF]?"
    r"|(?i:(second|volt|amp|ampere|watt|meter|metre)s?|sequence|bar|rpm)"
)
_AT_TIME = re.compile(r"@[\d: ]*t=")  # in COMSOL's names
_ASSIGNMENT = re.compile(r"(^| )[A-Za-z]\w* ?=")
_SETTING = re.compile(r"|Start|Increment|t\w+ ?=.*", re.I)


def are_units(cells: list[str]) -> bool:
    """Whether each cell is a unit, or empty."""
    return all(map(_UNIT.fullmatch, cells))


@dataclass(frozen=True)
class HeaderFinder:
    """Judges lines of words as the header of some rows of data.

    Attributes:
        width: the number of cells in a row of data.
        numeric_width: the number of cells up to the last column that holds numbers.
        spaced: whether white space separates the cells. Any sentence could then pass for a header.
    """

    width: int
    numeric_width: int
    spaced: bool

    def trimmed(self, names: list[str]) -> list[str]:
        """The names without the settings that oscilloscopes add beyond the columns of data."""
        while len(names) > self.numeric_width and _SETTING.fullmatch(names[-1]):
            if len(names) <= self.width and not names[-1]:  # a column without a name
                break
            names = names[:-1]
        return names

    def fits(self, names: list[str]) -> bool:
        """Whether there is a name for nearly every column, and none too many."""
        names = self.trimmed(names)
        if len(names) < self.numeric_width:
            return False
        # The rows of data may lack a last column of remarks.
        max_count = self.width + 1 if REMARK.fullmatch(names[-1]) else self.width
        if len(names) > max_count:
            return False
        return _count_filled(names) >= min(self.width - 1, max(self.numeric_width - 2, 2))

    def among_titles(self, lines: dict[int, list[str]]) -> int | None:
        """Find the header among lines of words, given by their numbers upwards from the data.

        A line that names the time wins, if only a few lines such as units lie below it.
        Otherwise the header is the lowest line that could be one.
        """
        lines = {line: names for line, names in lines.items() if not self._is_assignment(names)}
        passed: list[list[str]] = []  # the lines below this one that are units or fit the columns
        fallback = None
        for distance, (line, names) in enumerate(lines.items()):
            if are_units(names[: self.numeric_width]):
                passed.append(names)
            elif self.fits(names):
                if _is_header_with_time(names, distance, passed):
                    return line
                if fallback is None and (distance == len(passed) or not self.spaced):
                    fallback = line
                passed.append(names)
            elif fallback is None and distance < 3 and self._is_meant_as_header(names):
                # Names that do not match the data are an error, but a title is not.
                fallback = line
        if fallback is None and lines:
            lowest = next(iter(lines))
            if self.fits(lines[lowest]):  # names such as "m" and "s" look like units
                return lowest
        return fallback

    def among_comments(self, lines: dict[int, list[str]]) -> int | None:
        """Find the header among comments, given by their numbers upwards from the data."""
        for distance, (line, names) in enumerate(lines.items()):
            is_trusted = any(map(is_time_name, names)) or (distance == 0 and not self.spaced)
            is_from_comsol = len(_AT_TIME.findall(" ".join(names))) > 1
            if (is_trusted and self.fits(names)) or is_from_comsol:
                return line
        return None

    def _is_assignment(self, names: list[str]) -> bool:
        """Whether a line is a setting such as `dt = 0.1`, which was split at its spaces."""
        text = " ".join(names)
        return self.spaced and bool(_ASSIGNMENT.search(text)) and not _AT_TIME.search(text)

    def _is_meant_as_header(self, names: list[str]) -> bool:
        """Whether a line that does not fit the columns looks more like names than like a title."""
        if is_time_name(names[0]):
            return True
        if _count_filled(names) < 2:
            return False
        has_numbers = any(name and number(name) is not None for name in names)
        lacks_one_name = len(names) == self.width - 1
        return not has_numbers and (lacks_one_name or not self.spaced)


def _count_filled(names: list[str]) -> int:
    return len(names) - names.count("")


def _is_header_with_time(names: list[str], distance: int, passed: list[list[str]]) -> bool:
    """Whether a line names the time, and lies near enough to the data to be their header.

    Args:
        names: the line's cells.
        distance: the number of lines of words between it and the data.
        passed: those of them that are units or fit the columns.
    """
    if not any(map(may_be_time, names)):
        return False
    if distance > 0 and any(map(is_stamp, names)):  # a title such as "Time, 13:00:00"
        return False
    has_units = any(cell and are_units([cell]) for row in passed for cell in row)
    if not passed or (has_units and len(passed) < 4):
        return True
    return len(passed) < 2 and any(map(is_time_name, names))
