"""Text with a row a line. A sample of the lines shows the layout, and pandas parses the rest."""

import codecs
import io
import re
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from quadkeras.io.formats.cells import columns_of, to_table
from quadkeras.io.formats.layout import COMMENT, Layout, find_layout, kept, sample
from quadkeras.io.formats.lines import Lines
from quadkeras.io.formats.numbers import MISSING, decimal_mark, number
from quadkeras.io.formats.splitting import Splitter
from quadkeras.io.formats.zones import are_bare_offsets
from quadkeras.io.options import Options
from quadkeras.io.table import Table
from quadkeras.utils.limits import MAX_TEXT_BYTES, check_room
from quadkeras.utils.typing import Array

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WIDE = 100  # pandas pays for each column, so NumPy is quicker on more, if all are plain numbers
_FEW_CELLS = 5_000  # these are not worth the import of pandas


def read_text(path: Path, options: Options) -> Table:
    """Rows of numbers under an optional preamble, header and rows of units."""
    notes: list[str] = []
    lines = Lines(_decode(_contents(path), options.encoding, notes))
    rows, comments = (kept(found, len(lines), options) for found in lines.sorted_out())
    if not len(rows):
        raise ValueError("The file holds no data. Give it a row of numbers for each sample.")
    some = [lines[k] for k in sample(rows, lines.__getitem__)]
    splitter = Splitter.of(some, options.separator, options.decimal)

    def cells(k: int) -> list[str]:
        return splitter.cells(lines[k])

    def names(k: int, width: int) -> list[str]:
        line = lines[k]
        if re.match(r"\s*variables\s*=", line, re.I):  # Tecplot's list may go on
            while (k := k + 1) <= len(lines) and re.match(r'\s*"', lines[k]):
                line += " " + lines[k]
        elif COMMENT.match(line):  # as numpy.savetxt writes its header
            line = line.strip().lstrip("#%/@!")
        return splitter.names(line, width)

    spaced = splitter.separator is None
    layout = find_layout(rows, cells, notes, options, names, comments.tolist(), spaced)
    decimal, columns, rows = None, None, layout.rows
    if layout.width > _WIDE and splitter.separator != ";" and options.decimal != ",":
        with suppress(ValueError):
            body = (lines[k] for k in rows)
            values = np.loadtxt(body, delimiter=splitter.separator, comments=None, ndmin=2)
            columns = list(values.T) if values.shape[1] == layout.width else None
    if columns is None and len(rows) * layout.width > _FEW_CELLS:
        with suppress(ValueError, Warning):  # reading cell by cell then finds the fault
            columns, decimal = _parse(lines, splitter, layout, options.decimal)
    if columns is None:
        columns, rows = columns_of(layout, cells)
    return to_table(layout, columns, rows, notes, options, decimal, splitter.separator == ";")


def _parse(
    lines: Lines, splitter: Splitter, layout: Layout, decimal: str | None
) -> tuple[list[Array], str | None]:
    """The columns, as floats where they are plain numbers, and their decimal mark."""
    import pandas as pd

    rows, width, separator = layout.rows, layout.width, splitter.separator
    some = {k: splitter.cells(lines[k]) for k in sample(rows, lines.__getitem__)}
    written = [("", cell) for row in some.values() for cell in row]
    decimal = decimal or decimal_mark(written, separator == ";")
    given = max(width, *map(len, some.values()))  # a separator may end each line

    def parse(plain: list[int]) -> pd.DataFrame:
        check_room(len(rows) * (24 * given + 85 * (given - len(plain))))
        body = lines.stream(rows)
        if splitter.sizes:
            body = io.BytesIO(splitter.flat(body.read().decode()).encode())
        # Before 3.1, pandas by default misses the last digit.
        exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(
                body,
                sep=separator or r"\s+",
                decimal=decimal or "\a",  # unknown, so a cell with either mark stays a string
                names=range(given),
                index_col=False,
                skipinitialspace=b" " in lines,
                dtype=dict.fromkeys(range(given), object) | dict.fromkeys(plain, float),
                na_values=dict.fromkeys(plain, MISSING),
                keep_default_na=False,
                **({} if exact else {"float_precision": "round_trip"}),
            )

    def is_plain(k: int) -> bool:
        cells = [cell for row in some.values() for cell in row[k : k + 1]]
        if are_bare_offsets(cells):  # as numbers, they could no longer be told from data
            return False
        return k < width and all(number(cell, decimal or ".") is not None for cell in cells)

    try:
        frame = parse(list(filter(is_plain, range(given))))
    except ValueError:  # such as grouped thousands, or a word among the numbers
        frame = parse([])
    columns = [frame[k].to_numpy() for k in range(given)]
    if len(frame) != len(rows) or any((column != "").any() for column in columns[width:]):
        raise ValueError("stray quotes or cells")
    if layout.header and columns[0].dtype == object and layout.header[0] in columns[0]:
        raise ValueError("a repeated header")
    # pandas fills up a line that is cut short. Counting the separators mostly rules that out.
    last = columns[layout.least - 1]
    ends_empty = rows[last == "" if last.dtype == object else np.isnan(last)]
    if len(ends_empty) and decimal != separator and all(x.dtype == float for x in columns[:width]):
        counted = rows if separator else ends_empty
        if lines.count_cells(counted, separator) == given * len(counted):
            return columns[:width], decimal
    touching = len(ends_empty) and not separator and last.dtype == object  # as Fortran's numbers
    if touching or any(len(splitter.cells(lines[k])) < layout.least for k in ends_empty):
        raise ValueError("a short line")
    return columns[:width], decimal


def _contents(path: Path) -> bytes:
    parts: list[bytes] = []
    held, size = 0, path.stat().st_size
    with path.open("rb") as stream:  # in parts, since a pipe declares no size
        while max(held, size) <= MAX_TEXT_BYTES:
            check_room(4 * max(held, size) - held)
            if not (part := stream.read(size or 1 << 24)):
                return b"".join(parts)
            parts.append(part)
            held += len(part)
    raise ValueError(
        f"The file is over the limit of {MAX_TEXT_BYTES:,} bytes for text. Save it as .npy or HDF5."
    )


def _decode(raw: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """The text as UTF-8."""
    if raw.isascii() and b"\0" not in raw and not encoding:
        return raw.rstrip(b"\x1a")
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
            "This is not a text file, nor .xlsx, Parquet, .npy, .npz, HDF5 or .mat. Save the "
            "data as one of those, unpacked. Pickles are never loaded."
        )
    return text.lstrip("\ufeff").rstrip("\x1a").encode()
