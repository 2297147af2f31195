"""Text with a row a line. A sample of the lines shows the layout, and pandas parses the rest."""

import codecs
import io
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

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
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# pandas pays for each column, so NumPy is quicker on more than these, if all are plain numbers.
_MANY_COLUMNS = 100
_FEW_CELLS = 5_000  # these are not worth the import of pandas
_PIPE_BLOCK_BYTES = 1 << 24


def read_text(path: Path, options: Options) -> Table:
    """Read rows of numbers, under optional titles, a header and rows of units."""
    notes: list[str] = []
    lines = Lines(_to_utf8(_read_bytes(path), options.encoding, notes))
    rows, all_comments = lines.rows_and_comments()
    rows = kept(rows, len(lines), options)
    comments = kept(all_comments, len(lines), options).tolist()
    if not len(rows):
        raise ValueError("The file holds no data. Give it a row of numbers for each sample.")
    sampled = [lines[line] for line in sample(rows, lines.__getitem__)]
    splitter = Splitter.of(sampled, options.separator, options.decimal)

    def cells(line: int) -> list[str]:
        return splitter.cells(lines[line])

    def names(line: int, width: int) -> list[str]:
        return splitter.names(_header_text(lines, line), width)

    spaced = splitter.separator is None
    layout = find_layout(rows, cells, notes, options, names, comments, spaced)
    rows = layout.rows
    columns, decimal = _parse_quickly(lines, splitter, layout, options)
    if columns is None:  # reading cell by cell is slow, but names any fault
        columns, rows = columns_of(layout, cells)
    points_may_group = splitter.separator == ";"
    return to_table(layout, columns, rows, notes, options, decimal, points_may_group)


def _header_text(lines: Lines, line: int) -> str:
    """The text of a line that may be the header, without the sign of a comment."""
    text = lines[line]
    if re.match(r"\s*variables\s*=", text, re.I):  # Tecplot's list may go on over more lines
        for following in range(line + 1, len(lines) + 1):
            if not re.match(r'\s*"', lines[following]):
                break
            text += " " + lines[following]
    elif COMMENT.match(text):  # as numpy.savetxt writes its header
        text = text.strip().lstrip("#%/@!")
    return text


def _parse_quickly(
    lines: Lines, splitter: Splitter, layout: Layout, options: Options
) -> tuple[list[Array] | None, str | None]:
    """Parse a large table with NumPy or pandas.

    Returns:
        The columns, or `None` if they have to be read cell by cell; and the decimal mark, if known.
    """
    if layout.width > _MANY_COLUMNS and splitter.separator != ";" and options.decimal != ",":
        with suppress(ValueError):
            body = (lines[line] for line in layout.rows)
            values = np.loadtxt(body, delimiter=splitter.separator, comments=None, ndmin=2)
            if values.shape[1] == layout.width:
                return list(values.T), None
    if len(layout.rows) * layout.width > _FEW_CELLS:
        with suppress(ValueError, Warning):
            return _parse_with_pandas(lines, splitter, layout, options.decimal)
    return None, None


def _parse_with_pandas(
    lines: Lines, splitter: Splitter, layout: Layout, decimal: str | None
) -> tuple[list[Array], str | None]:
    """Return the columns, as floats where they are plain numbers, and their decimal mark.

    Raises `ValueError` wherever pandas may have read the lines otherwise than `splitter` would.
    """
    width = layout.width
    sampled = [splitter.cells(lines[line]) for line in sample(layout.rows, lines.__getitem__)]
    if not decimal:
        unplaced_cells = [("", cell) for row in sampled for cell in row]
        decimal = decimal_mark(unplaced_cells, points_may_group=splitter.separator == ";")
    cell_count = max(width, *map(len, sampled))  # a separator may end each line
    numeric = [k for k in range(width) if _holds_plain_numbers(sampled, k, decimal or ".")]
    try:
        frame = _read_csv(lines, layout.rows, splitter, decimal, cell_count, numeric)
    except ValueError:  # such as grouped thousands, or a word among the numbers
        frame = _read_csv(lines, layout.rows, splitter, decimal, cell_count, numeric=[])

    columns = [frame[k].to_numpy() for k in range(cell_count)]
    has_extra_cells = any((column != "").any() for column in columns[width:])
    if len(frame) != len(layout.rows) or has_extra_cells:
        raise ValueError("stray quotes or cells")
    columns = columns[:width]
    if layout.header and columns[0].dtype == object and layout.header[0] in columns[0]:
        raise ValueError("a repeated header")
    if _has_short_line(lines, splitter, layout, columns, decimal, cell_count):
        raise ValueError("a short line")
    return columns, decimal


def _holds_plain_numbers(rows: list[list[str]], column: int, decimal: str) -> bool:
    cells = [row[column] for row in rows if column < len(row)]
    if are_bare_offsets(cells):  # as numbers, offsets from UTC could no longer be told from data
        return False
    return all(number(cell, decimal) is not None for cell in cells)


def _read_csv(
    lines: Lines,
    rows: Array,
    splitter: Splitter,
    decimal: str | None,
    cell_count: int,
    numeric: list[int],
) -> Any:
    """Read some lines into a pandas frame.

    Args:
        lines: the whole text.
        rows: the numbers of the lines to read.
        splitter: gives the separator, and spreads out vectors.
        decimal: the decimal mark, if it is known.
        cell_count: the number of cells in a line.
        numeric: the columns to read as floats. The others stay strings.
    """
    import pandas as pd

    row_bytes = 24 * cell_count + 85 * (cell_count - len(numeric))  # a string takes 85 more
    check_room(len(rows) * row_bytes)
    body = lines.stream(rows)
    if splitter.vector_sizes:
        body = io.BytesIO(splitter.flattened(body.read().decode()).encode())
    version = tuple(map(int, pd.__version__.split(".")[:2]))
    # Before 3.1, pandas by default misses the last digit.
    precision = {} if version >= (3, 1) else {"float_precision": "round_trip"}
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)
        return pd.read_csv(
            body,
            sep=splitter.separator or r"\s+",
            decimal=decimal or "\a",  # unknown, so a cell with either mark stays a string
            names=range(cell_count),
            index_col=False,
            skipinitialspace=b" " in lines,
            dtype=dict.fromkeys(range(cell_count), object) | dict.fromkeys(numeric, float),
            na_values=dict.fromkeys(numeric, MISSING),
            keep_default_na=False,
            **precision,
        )


def _has_short_line(
    lines: Lines,
    splitter: Splitter,
    layout: Layout,
    columns: list[Array],
    decimal: str | None,
    cell_count: int,
) -> bool:
    """Whether pandas may have silently filled up a line that has too few cells.

    Args:
        lines: the whole text.
        splitter: splits a line into cells.
        layout: gives the lines of data, and how many cells each must have.
        columns: what pandas has made of those lines.
        decimal: the decimal mark, if it is known.
        cell_count: the number of cells in a line.
    """
    separator = splitter.separator
    last = columns[layout.min_width - 1]
    is_empty = last == "" if last.dtype == object else np.isnan(last)
    suspects = layout.rows[is_empty]
    if not len(suspects):
        return False
    # Counting the separators is quick, and mostly rules it out.
    if decimal != separator and all(column.dtype == float for column in columns):
        counted = layout.rows if separator else suspects
        if lines.count_cells(counted, separator) == cell_count * len(counted):
            return False
    if not separator and last.dtype == object:  # two cells may touch, as Fortran's numbers do
        return True
    return any(len(splitter.cells(lines[line])) < layout.min_width for line in suspects)


def _read_bytes(path: Path) -> bytes:
    """Read a whole file, within the limits on size and memory."""
    declared_size = path.stat().st_size
    blocks: list[bytes] = []
    size_read = 0
    with path.open("rb") as stream:  # in blocks, since a pipe declares no size
        while max(size_read, declared_size) <= MAX_TEXT_BYTES:
            check_room(4 * max(size_read, declared_size) - size_read)
            block = stream.read(declared_size or _PIPE_BLOCK_BYTES)
            if not block:
                return b"".join(blocks)
            blocks.append(block)
            size_read += len(block)
    raise ValueError(
        f"The file is over the limit of {MAX_TEXT_BYTES:,} bytes for text. Save it as .npy or HDF5."
    )


def _to_utf8(raw: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Recode a text as UTF-8, without a byte order mark or the Ctrl-Z that ends a DOS file."""
    if raw.isascii() and b"\0" not in raw and not encoding:
        return raw.rstrip(b"\x1a")
    encoding = _encoding_of(raw, encoding)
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


def _encoding_of(raw: bytes, chosen: str | None) -> str | None:
    """The encoding that a byte order mark gives, or else the `chosen` one, or else a guess."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    if chosen is not None:
        return chosen
    # In UTF-16, the high byte of most characters is zero.
    head = raw[:2000]
    for encoding, high_bytes in (("utf-16-be", head[::2]), ("utf-16-le", head[1::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return encoding
    return None
