"""Text with a row a line: cells between commas, semicolons, tabs or spaces."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from quadkeras.data.table import Table, is_time_name
from quadkeras.data.trajectories import counted
from quadkeras.typing import Array

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MISSING = {"", "na", "n/a", "#n/a", "null"}
_COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0!|[A-Z]+[!?])|%)")  # but not a spreadsheet's #VALUE!
_BLANK = re.compile(r'[\s,;"\x1a]*')


def read_text(path: Path) -> Table:
    """Rows of numbers under at most one header. Lines that start with `#` or `%` are comments."""
    lines = re.split(r"\r*\n|\r", _decode(path.read_bytes()))
    filled = [k for k, line in enumerate(lines, 1) if not _BLANK.fullmatch(line)]
    rows = [k for k in filled if not _COMMENT.match(lines[k - 1])]
    if not rows:
        raise ValueError("The file holds no data. Give it a row of numbers for each sample.")
    comments = len(filled) - len(rows)
    delimiter = _delimiter([lines[k - 1] for k in rows[1:20] or rows])

    def cells(k: int) -> list[str]:
        return _split(lines[k - 1], delimiter)

    top, first, header, notes = rows[0], cells(rows[0]), None, []
    if _is_header(first):
        header, rows = first, rows[1:]
    elif above := [k for k in filled if k < top]:  # numpy.savetxt makes its header a comment
        words = _split(lines[above[-1] - 1].strip().lstrip("#%"), delimiter)
        if len(words) == len(first) and (delimiter or any(map(is_time_name, words))):
            header, comments = words, comments - 1
            notes.append(f"names from the comment on line {above[-1]}")
    if not rows:
        raise ValueError("The file has one line, and it is not numbers. Add a row for each sample.")
    if header is None and first[0] == "" and first[1:] == list(map(str, range(len(first) - 1))):
        header, rows = first, rows[1:] or rows  # pandas, with its index and unnamed columns
    if header is None and len(first) > 2 and first == list(map(str, range(len(first)))):
        notes.append(f"line {top} counts 0, 1, 2, … like a header, but is read as data")
    if comments:
        notes.append(f"skipped {counted(comments, 'comment line')}")

    values = np.empty((len(rows), len(first)))
    for index, k in enumerate(rows):
        row = cells(k)
        if len(row) != len(first):
            raise ValueError(
                f"Line {k} has {counted(len(row), 'cell')}, but line {top} has {len(first)}. Give "
                "every line one cell a column with the same separator, write NaN for a missing "
                "value and a point for decimals, and start any title or remark with #."
            )
        values[index] = _numbers(row, k)
    # A separator at the end of every line makes a last column that was never meant.
    while values.shape[1] > 1 and not (header and header[-1]) and np.isnan(values[:, -1]).all():
        values, header = values[:, :-1], header and header[:-1]
        notes.append("skipped an empty last column")
    return Table(values, tuple(header) if header else None, np.array(rows), tuple(notes))


def _is_header(cells: list[str]) -> bool:
    """Words among numbers are a typing error in a row of data, unless one of them is the time."""
    words = [cell for cell in cells if _number(cell) is None]
    numbers = [cell for cell in cells if cell not in words and re.search(r"\d", cell)]
    return bool(words) and (not numbers or any(map(is_time_name, words)))


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw:
        raise ValueError(
            "This is not a text file, or it is UTF-16 without a byte-order mark. Save the data as "
            "CSV in UTF-8, or as .npy."
        )
    try:
        return raw.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Line {line} is not valid {error.encoding.upper()} text. Save the file as UTF-8."
        ) from error


def _delimiter(lines: list[str]) -> str | None:
    """The separator of these lines, or `None` for runs of white space."""
    text = "\n".join(lines)
    if ";" in text:
        return ";"
    if "," in text and not re.search(r"\d[ \t]+[-+.\d]", text):  # else the commas are in numbers
        return ","
    # Tabs alone delimit cells, which may be empty. Among spaces they only align the columns.
    return "\t" if "\t" in text and not re.search(r"[^\s] +[^\s]", text) else None


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    line = line if delimiter else " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"Cannot split {line[:40]!r} into cells. Check its quotes.") from error
    return [cell.strip() for cell in cells]


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace("−", "-"))
    except ValueError:
        return np.nan if cell.lower() in _MISSING else None


def _numbers(row: list[str], line: int) -> Array:
    try:
        return np.array(row, dtype=np.float64)
    except ValueError:
        numbers = [_number(cell) for cell in row]
    if None in numbers:
        raise ValueError(
            f"Line {line} holds {row[numbers.index(None)][:40]!r}, which is not a number. Write "
            "numbers like -1234.5 or 1.2e-3 and missing values as NaN, keep one header line, and "
            "start any other text with #."
        )
    return np.array(numbers)
