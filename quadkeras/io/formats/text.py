"""Text with a row a line: cells between commas, semicolons, tabs, bars or spaces."""

import codecs
import csv
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from quadkeras.data.trajectories import counted
from quadkeras.io.clock import is_time_name
from quadkeras.io.formats.cells import to_table
from quadkeras.io.formats.layout import COMMENT, find_layout, is_value, sample
from quadkeras.io.formats.lines import split_lines
from quadkeras.io.options import Options
from quadkeras.io.table import Table
from quadkeras.utils.limits import MAX_TEXT_BYTES, check_room

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BLANK = re.compile(r'[\s,;"\x1a]*|sep=.\s*|[-=+| ]{3,}')


def read_text(path: Path, options: Options) -> Table:
    """Rows of numbers under an optional title, header and row of units."""
    notes: list[str] = []
    lines = split_lines(_decode(_contents(path), options.encoding, notes))
    filled = [k for k, line in enumerate(lines, 1) if not _BLANK.fullmatch(line)]
    rows = [k for k in filled if not COMMENT.match(lines[k - 1])]
    if not rows:
        raise ValueError("The file holds no data. Give it a row of numbers for each sample.")
    comments = len(filled) - len(rows)
    delimiter = _delimiter([lines[k - 1] for k in sample(rows)], options.decimal)

    def cells(k: int) -> list[str]:
        return _split(lines[k - 1], delimiter)

    top = rows[0]
    header, rows = find_layout(rows, cells, notes)
    width = len(cells(rows[0]))
    if header is None and (above := [k for k in filled if k < top]):
        # numpy.savetxt makes its header a comment.
        words = _split(lines[above[-1] - 1].strip().lstrip("#%/"), delimiter)
        if len(words) == width and (delimiter or any(map(is_time_name, words))):
            header, comments = words, comments - 1
            notes.append(f"names from the comment on line {above[-1]}")
    if comments:
        notes.append(f"skipped {counted(comments, 'comment line')}")
    if delimiter != ";" and options.decimal != "," and len(header or ()) in (0, width):
        with suppress(ValueError):  # plain numbers are read many times faster this way
            body = [lines[k - 1] for k in rows]
            values = np.loadtxt(body, delimiter=delimiter, comments=None, ndmin=2)
            return Table(values, tuple(header) if header else None, np.array(rows), tuple(notes))
    return to_table(header, rows, cells, notes, options, doubt_points=delimiter == ";")


def _contents(path: Path) -> bytes:
    raw = bytearray()
    with path.open("rb") as stream:  # in parts, since a pipe declares no size
        while max(len(raw), path.stat().st_size) <= MAX_TEXT_BYTES:
            if not (part := stream.read(1 << 24)):
                return bytes(raw)
            if not raw:
                check_room(_growth(part) * path.stat().st_size)
            raw += part
            if len(raw) > path.stat().st_size:
                check_room(_growth(part) * len(raw) - len(raw))
    raise ValueError(
        f"The file is over the limit of {MAX_TEXT_BYTES:,} bytes for text. Save it as .npy or HDF5."
    )


def _growth(part: bytes) -> float:
    """The memory that plain numbers take on their way to an array, for each byte of such text."""
    part = part[-(1 << 18) :]
    lines = max(part.count(b"\n"), part.count(b"\r"))
    cells = len(part.translate(bytes.maketrans(b",;|", b"   ")).split())
    return max(3, 2 + 60 * lines / len(part), 1 + (140 * lines + 9 * cells) / len(part))


def _decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), encoding)
    if encoding is None and b"\0" in (head := raw[:2000]):
        for name, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
            if high.count(0) > 0.7 * len(high):
                encoding = name
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            raise ValueError(
                f"The file is not valid {encoding} text ({error}). Save it as UTF-8, or give its "
                "code page with encoding= (--encoding)."
            ) from error
        # Digits are the same in every code page, so only names depend on this choice.
        text = raw.decode("cp1252", errors="replace")
        notes.append(
            "not UTF-8, so read as cp1252: if names look wrong, set encoding= (--encoding)"
        )
    if "\0" in text:
        raise ValueError(
            "This is not a text file, nor .xlsx, .npy, .npz, HDF5 or .mat. Save the data as one "
            "of those, unpacked. Pickles are never loaded."
        )
    return text.lstrip("\ufeff").rstrip("\x1a")


def _delimiter(lines: list[str], decimal: str | None) -> str | None:
    """The separator of these lines, or `None` for runs of white space."""
    bare = [re.sub(r'"[^"]*"', "", line) for line in lines]
    marks = [mark for mark in ";|\t," if 2 * sum(mark in line for line in bare) >= len(bare)]
    if not marks or (marks == [","] and decimal == "," and '"' not in "".join(lines)):
        return None

    if marks[0] in ";|":
        return marks[0]
    # Tabs may only align the columns, and commas may lie inside the numbers.
    good = {m: [is_value(cell) for x in lines for cell in _split(x, m)] for m in [*marks, None]}
    best = max(good, key=lambda mark: sum(good[mark]) / len(good[mark]))
    if best is None and "\t" in marks and good["\t"].count(False) <= good[None].count(False):
        return "\t"  # the spaces lie inside timestamps or labels
    return best


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        line = line if delimiter else re.sub(r"[^\S\r\n]+", " ", line.strip())
        try:
            cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
        except csv.Error as error:
            if (flat := re.sub(r"[\r\n]+", " ", line)) != line:  # a quotation within a cell
                return _split(flat, delimiter)
            raise ValueError(f"Cannot split {line[:40]!r} into cells. Check its quotes.") from error
    elif delimiter:
        cells = line.split(delimiter)
    else:  # a unit in brackets belongs to the name before it
        cells = re.findall(r"[^\s(\[]\S*\s[(\[][^\s]*[)\]]|\S+", line)
    return [cell.strip() for cell in cells]
