"""How a line of text falls into cells."""

import csv
import re
from dataclasses import dataclass

from quadkeras.io.clock import may_be_time
from quadkeras.io.formats.layout import is_value

_NUMBER = r"[-+]?(?:[\d.]++(?:e[-+]?\d+)?|nan)"
_VECTOR = re.compile(
    rf'(?<![^\s,;|])("?)[(\[{{]++ *({_NUMBER}(?:(?:[ \t]+{_NUMBER})+|(?: *[,;] *{_NUMBER})+))'
    r" *[)\]}]++\1",
    re.IGNORECASE,
)
# A whole header in brackets, or after Tecplot's keyword.
_WRAPPED = re.compile(
    r'\((?:labels )?(".*")\)|[(\[{]([^(\[{]*)[)\]}]|(?i:variables)\s*=(.*)', re.DOTALL
)
_ENCLOSED = re.compile(r"""['(\[{<](.*)[')\]}>]""")


@dataclass(frozen=True)
class Splitter:
    """Splits at the `separator`, or at white space. A vector such as `(1 2 3)` is several cells.

    Attributes:
        sizes: if there are vectors, how many cells each entry of a row gives.
    """

    separator: str | None
    sizes: tuple[int, ...] = ()

    @classmethod
    def of(cls, lines: list[str], separator: str | None, decimal: str | None) -> "Splitter":
        """The one that suits these rows of data, unless the `separator` is given."""
        vectors = all(map(_VECTOR.search, lines))
        found = separator or _separator([_VECTOR.sub("0", line) for line in lines], decimal)
        separator = None if found == " " or (vectors and found == "\t") else found
        if not vectors:
            return cls(separator)
        cells = _split(_VECTOR.sub(lambda m: "\a" * len(_components(m)), lines[0]), separator)
        return cls(separator, tuple(cell.count("\a") or 1 for cell in cells))

    def flat(self, text: str) -> str:
        """The text with each vector's components as cells."""
        mark = self.separator or " "
        return _VECTOR.sub(lambda m: mark.join(_components(m)), text) if self.sizes else text

    def cells(self, line: str) -> list[str]:
        """The cells of a row of data."""
        return _split(self.flat(line), self.separator)

    def names(self, line: str, width: int) -> list[str]:
        """The cells of a header, which is often written in another way than the data."""
        if match := _WRAPPED.fullmatch(line.strip()):
            line = next(part for part in match.groups() if part is not None)
        plain = _split(line, self.separator)
        # Names with spaces in them: aligned, in single quotes, or ending in COMSOL's time.
        aligned = re.split(
            r"\s{2,}|\t|(?<=') (?=')", re.sub(r"(@[\d: ]*t=\S+)", r"\1  ", line).strip()
        )
        ways = [plain, aligned, _split(line, ","), _split(line, None)]
        ways += [re.split(r"(?<=[)\]])\s+", line.strip())]  # each ends in its unit
        if self.sizes:
            ways.insert(0, re.sub(r"(?<!\S)[(\[]([^()]* [^()]*)[)\]]", r"\1", line).split())
            for names in [way for way in ways if len(way) == len(set(way)) == len(self.sizes)]:
                pairs = zip(names, self.sizes, strict=True)
                ways += [[x + f"_{k}" * (n > 1) for x, n in pairs for k in range(n)]]
        ways.sort(key=lambda names: any(name.endswith(",") or "  " in name for name in names))
        for names in ways:
            bare = [found[1] for found in map(_ENCLOSED.fullmatch, names) if found]
            if len(bare) == len(names) and (line.lstrip().startswith("'") or _timed(bare)):
                names = bare
            if len(names) == width and (match or names == plain or _timed(names)):
                return names
        return plain


def _timed(names: list[str]) -> bool:
    return any(map(may_be_time, names))


def _components(vector: re.Match[str]) -> list[str]:
    return re.split(r"[\s,;]+", vector[2])


def _separator(lines: list[str], decimal: str | None) -> str | None:
    """The separator of these lines, or `None` for runs of white space."""
    bare = [re.sub(r'"[^"]*"', "", line) for line in lines]
    marks = [mark for mark in ";|\t," if 2 * sum(mark in line for line in bare) >= len(bare)]
    if not marks or (marks == [","] and decimal == "," and '"' not in "".join(lines)):
        return None
    if marks[0] in ";|":
        return marks[0]
    # Tabs may only align the columns, and commas may lie inside the numbers.
    good = {
        m: [is_value(cell) for x in lines for cell in _split(x.rstrip(), m)] for m in [*marks, None]
    }
    best = max(good, key=lambda mark: sum(good[mark]) / len(good[mark]))
    if best is None and "\t" in marks and good["\t"].count(False) <= good[None].count(False):
        return "\t"  # the spaces lie inside timestamps or labels
    return best


def _split(line: str, separator: str | None) -> list[str]:
    if '"' in line:
        line = line if separator else re.sub(r"[^\S\r\n]+", " ", line.strip())
        try:
            cells = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
        except csv.Error as error:
            if (flat := re.sub(r"[\r\n]+", " ", line)) != line:  # a quotation within a cell
                return _split(flat, separator)
            raise ValueError(f"Cannot split {line[:40]!r} into cells. Check its quotes.") from error
    elif separator:
        cells = line.split(separator)
    else:  # a unit in brackets belongs to the name before it, and Fortran's numbers may touch
        line = re.sub(r"(?<=\d[eEdD][-+]\d\d)-(?=\d?\.\d)", " -", line)
        cells = re.findall(r"[^\s(\[]\S*\s[(\[][^\s]*[)\]]|\S+", line)
    return [cell.strip() for cell in cells]
