"""Split a line of text into cells."""

import csv
import re
from dataclasses import dataclass

from quadkeras.io.clock import may_be_time
from quadkeras.io.formats.layout import is_value

_NUMBER = r"[-+]?(?:[\d.]++(?:e[-+]?\d+)?|nan)"
# Several numbers in brackets, perhaps in quotes. The second group holds the numbers.
_VECTOR = re.compile(
    rf'(?<![^\s,;|])("?)[(\[{{]++ *({_NUMBER}(?:(?:[ \t]+{_NUMBER})+|(?: *[,;] *{_NUMBER})+))'
    r" *[)\]}]++\1",
    re.IGNORECASE,
)
# A whole header in brackets, or after Tecplot's keyword.
_WRAPPED_HEADER = re.compile(
    r'\((?:labels )?(".*")\)|[(\[{]([^(\[{]*)[)\]}]|(?i:variables)\s*=(.*)', re.DOTALL
)
_ENCLOSED_NAME = re.compile(r"""['(\[{<](.*)[')\]}>]""")
_BRACKETED_NAMES = re.compile(r"(?<!\S)[(\[]([^()]* [^()]*)[)\]]")  # such as "(Fx Fy Fz)"
_COMSOL_TIME = re.compile(r"(@[\d: ]*t=\S+)")
_WIDE_GAP = re.compile(r"\s{2,}|\t|(?<=') (?=')")  # or a space between single quotes
_GAP_AFTER_UNIT = re.compile(r"(?<=[)\]])\s+")
_TOUCHING_MINUS = re.compile(r"(?<=\d[eEdD][-+]\d\d)-(?=\d?\.\d)")  # as in 1.0E+00-2.0E+00
_WORD_WITH_UNIT = re.compile(r"[^\s(\[]\S*\s[(\[][^\s]*[)\]]|\S+")  # the unit is optional


@dataclass(frozen=True)
class Splitter:
    """Splits lines into cells. A vector such as `(1 2 3)` is several cells.

    Attributes:
        separator: the character between cells, or `None` for runs of white space.
        vector_sizes: if there are vectors, how many cells each entry of a row gives.
    """

    separator: str | None
    vector_sizes: tuple[int, ...] = ()

    @classmethod
    def of(cls, lines: list[str], separator: str | None, decimal: str | None) -> "Splitter":
        """Make the splitter for these rows of data, finding the `separator` if it is not given."""
        has_vectors = all(map(_VECTOR.search, lines))
        if not separator:
            separator = _find_separator([_VECTOR.sub("0", line) for line in lines], decimal)
        if separator == " " or (has_vectors and separator == "\t"):
            separator = None
        if not has_vectors:
            return cls(separator)
        # Each vector becomes one entry, with a bell character for each of its components.
        marked = _VECTOR.sub(lambda vector: "\a" * len(_components(vector)), lines[0])
        sizes = tuple(entry.count("\a") or 1 for entry in _split(marked, separator))
        return cls(separator, sizes)

    def flattened(self, text: str) -> str:
        """The text with each vector's components as cells."""
        if not self.vector_sizes:
            return text
        separator = self.separator or " "
        return _VECTOR.sub(lambda vector: separator.join(_components(vector)), text)

    def cells(self, line: str) -> list[str]:
        """Split a row of data."""
        return _split(self.flattened(line), self.separator)

    def names(self, line: str, width: int) -> list[str]:
        """Split a header, which is often written in another way than the data.

        The first way that gives `width` believable names wins. If none does, the line is split
        at the data's separator.
        """
        wrapped = _WRAPPED_HEADER.fullmatch(line.strip())
        if wrapped:
            line = next(part for part in wrapped.groups() if part is not None)
        like_data = _split(line, self.separator)
        for names in self._ways_to_split(line, like_data):
            names = _unenclosed(names, line)
            if len(names) == width and (wrapped or names == like_data or _has_time(names)):
                return names
        return like_data

    def _ways_to_split(self, line: str, like_data: list[str]) -> list[list[str]]:
        """The lists of names that a header could mean, the likeliest first."""
        # Names with spaces in them are aligned, in single quotes, or end in COMSOL's time.
        aligned = _WIDE_GAP.split(_COMSOL_TIME.sub(r"\1  ", line).strip())
        ending_in_units = _GAP_AFTER_UNIT.split(line.strip())
        ways = [like_data, aligned, _split(line, ","), _split(line, None), ending_in_units]
        if self.vector_sizes:
            ways.insert(0, _BRACKETED_NAMES.sub(r"\1", line).split())
            entry_count = len(self.vector_sizes)
            one_an_entry = [names for names in ways if len(names) == len(set(names)) == entry_count]
            ways += [self._component_names(names) for names in one_an_entry]
        return sorted(ways, key=_looks_badly_split)

    def _component_names(self, names: list[str]) -> list[str]:
        """Replace the name `v` of each vector by `v_0`, `v_1` and so on."""
        components = []
        for name, size in zip(names, self.vector_sizes, strict=True):
            if size == 1:
                components.append(name)
            else:
                components += [f"{name}_{k}" for k in range(size)]
        return components


def _looks_badly_split(names: list[str]) -> bool:
    return any(name.endswith(",") or "  " in name for name in names)


def _unenclosed(names: list[str], line: str) -> list[str]:
    """Strip the quotes or brackets that enclose every name, unless these could be units."""
    inner = [match[1] for match in map(_ENCLOSED_NAME.fullmatch, names) if match]
    if len(inner) == len(names) and (line.lstrip().startswith("'") or _has_time(inner)):
        return inner
    return names


def _has_time(names: list[str]) -> bool:
    return any(map(may_be_time, names))


def _components(vector: re.Match[str]) -> list[str]:
    return re.split(r"[\s,;]+", vector[2])


def _find_separator(lines: list[str], decimal: str | None) -> str | None:
    """Find the separator of these lines, or `None` for runs of white space."""
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]
    candidates = [mark for mark in ";|\t," if _is_in_half_or_more(mark, unquoted)]
    if not candidates:
        return None
    if candidates == [","] and decimal == "," and '"' not in "".join(lines):
        return None
    if candidates[0] in ";|":
        return candidates[0]
    # Tabs may only align the columns, and commas may lie inside the numbers. So take the separator
    # that makes values of the largest share of the cells.
    failures: dict[str | None, int] = {}
    shares: dict[str | None, float] = {}
    for separator in [*candidates, None]:
        cells = [cell for line in lines for cell in _split(line.rstrip(), separator)]
        values = [cell for cell in cells if is_value(cell)]
        failures[separator] = len(cells) - len(values)
        shares[separator] = len(values) / len(cells)
    best = max(shares, key=shares.__getitem__)
    if best is None and "\t" in candidates and failures["\t"] <= failures[None]:
        return "\t"  # the spaces lie inside timestamps or labels
    return best


def _is_in_half_or_more(mark: str, lines: list[str]) -> bool:
    return 2 * len([line for line in lines if mark in line]) >= len(lines)


def _split(line: str, separator: str | None) -> list[str]:
    """Split a line at the `separator` or at white space, and strip each cell."""
    if '"' in line:
        cells = _split_quoted(line, separator)
    elif separator:
        cells = line.split(separator)
    else:  # a unit in brackets belongs to the name before it, and Fortran's numbers may touch
        cells = _WORD_WITH_UNIT.findall(_TOUCHING_MINUS.sub(" -", line))
    return [cell.strip() for cell in cells]


def _split_quoted(line: str, separator: str | None) -> list[str]:
    if not separator:
        line = re.sub(r"[^\S\r\n]+", " ", line.strip())
    try:
        return next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    except csv.Error as error:
        unbroken = re.sub(r"[\r\n]+", " ", line)
        if unbroken != line:  # a quotation within a cell holds a line break
            return _split_quoted(unbroken, separator)
        raise ValueError(f"Cannot split {line[:40]!r} into cells. Check its quotes.") from error
