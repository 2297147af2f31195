"""The lines of a text, which become strings only when they are asked for."""

import re
from io import BytesIO
from itertools import pairwise

import numpy as np

from quadkeras.io.formats.layout import COMMENT
from quadkeras.utils.typing import Array

_BLOCK_BYTES = 1 << 18  # few enough to stay in the cache
_BLOCK_LINES = 4096
_MAX_PADDING = 39  # bytes at the start of a line
_CR = ord("\r")
_LF = ord("\n")
# Tables by byte: what may come before a line's first cell, and what surely starts a cell.
_IS_PADDING = np.isin(np.arange(256), list(b' \t,;"-=+|:()[]{}'))
_STARTS_CELL = np.array([(k < 128 and chr(k).isalnum()) or k == ord(".") for k in range(256)])
# Only separators, Excel's "sep=;", a rule across a table, or only brackets.
_BLANK = re.compile(r'[\s,;"\x1a]*|"?sep=.["\s,;]*|[-=+|: \t]{3,}|[\s(){}\[\]]+')
_QUOTED_CELL = re.compile(r'(?<![^,;|\t ])"[^"]*(?:""[^"]*)*"(?![^,;|\t ])')
_TWO_NUMBERS = re.compile(r'(^|[,;|\s])"?[-+.]*\d[-+.:/\deET]*"?[,;|\s]+"?[-+.]*\d')


class Lines:
    """UTF-8 text, by lines that count from 1. A cell in quotes may hold line breaks."""

    def __init__(self, text: bytes) -> None:
        self._text = text if text.endswith(b"\n") else text + b"\n"
        self._bytes = np.frombuffer(self._text, np.uint8)
        # Line k runs from _starts[k - 1] up to _starts[k].
        self._starts = np.concatenate([[-1], self._line_ends()])
        self._starts += 1
        if b'"' in text:
            self._join_quoted()

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, line: int) -> str:
        return self._span(line, line)

    def __contains__(self, part: bytes) -> bool:
        return part in self._text

    def count_cells(self, lines: Array, separator: str | None) -> int:
        """Count the cells in some lines, supposing that quotes hide no separator."""
        stream = self.stream(lines)
        if separator is None:
            return len(stream.read().split())
        count = len(lines)  # each line has one cell more than it has separators
        for block in iter(lambda: stream.read(_BLOCK_BYTES), b""):
            count += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(separator)))
        return count

    def stream(self, lines: Array) -> BytesIO:
        """Return some lines, given in order, as one text."""
        if lines[0] + len(lines) > len(self):  # all the rest, which needs no copy
            stream = BytesIO(self._text)
            stream.seek(self._starts[lines[0] - 1])
            return stream
        # Copy each stretch of consecutive lines in one piece.
        gaps = np.flatnonzero(np.diff(lines) > 1)
        first_lines = lines[np.r_[0, gaps + 1]]
        last_lines = lines[np.r_[gaps, -1]]
        starts = self._starts[first_lines - 1].tolist()
        ends = self._starts[last_lines].tolist()
        stretches = [self._text[start:end] for start, end in zip(starts, ends, strict=True)]
        return BytesIO(b"".join(stretches))

    def rows_and_comments(self) -> tuple[Array, list[int]]:
        """Return the numbers of the lines that hold cells, and those of the comments."""
        holds_cells = self._starts[1:] > self._starts[:-1]
        # A line that starts with a digit or a letter holds cells. Only the others are decoded,
        # and the first line, which may be Excel's "sep=;".
        is_unclear = holds_cells & ~_STARTS_CELL.take(self._first_bytes(holds_cells))
        is_unclear[0] = True
        comments = []
        for k in np.flatnonzero(is_unclear).tolist():
            text = self[k + 1]
            if _BLANK.fullmatch(text):
                holds_cells[k] = False
            elif COMMENT.match(text):
                holds_cells[k] = False
                comments.append(k + 1)
        rows = np.flatnonzero(holds_cells)
        rows += 1
        return rows, comments

    def _span(self, first: int, last: int) -> str:
        """The text from one line to another, without the last line break."""
        return self._text[self._starts[first - 1] : self._starts[last]].decode().rstrip("\r\n")

    def _first_bytes(self, is_filled: Array) -> Array:
        """Each line's first byte that is not padding."""
        first_bytes = self._bytes.take(self._starts[:-1], mode="clip")
        padded = np.flatnonzero(is_filled & _IS_PADDING.take(first_bytes))
        for offset in range(1, _MAX_PADDING + 1):
            next_bytes = self._bytes.take(self._starts.take(padded) + offset)
            first_bytes[padded] = next_bytes
            padded = padded[_IS_PADDING.take(next_bytes)]
        return first_bytes

    def _line_ends(self) -> Array:
        """The position of each line's last byte."""
        ends = self._positions(_LF)
        if b"\r" not in self._text:
            return ends
        # A carriage return ends a line, unless it is part of \r\n or \r\r\n.
        returns = self._positions(_CR)
        returns = returns[self._bytes[returns + 1] != _LF]
        returns = returns[(self._bytes[returns + 1] != _CR) | (self._bytes[returns + 2] != _LF)]
        return np.union1d(ends, returns) if len(returns) else ends

    def _positions(self, byte: int) -> Array:
        found = []
        for start in range(0, len(self._bytes), _BLOCK_BYTES):
            block = self._bytes[start : start + _BLOCK_BYTES]
            found.append(start + np.flatnonzero(block == byte))
        return np.concatenate(found)

    def _join_quoted(self) -> None:
        """Join the lines that continue a quoted cell to the line on which it starts.

        They are left empty, so that the later lines keep their numbers.
        """
        for first, last in pairwise(self._lines_with_odd_quotes()):
            if not self[first] or COMMENT.match(self[first]):
                continue
            # Stray quotes, such as ditto marks and inches, must not swallow rows of data.
            rows_of_data = [k for k in range(first, last + 1) if _TWO_NUMBERS.search(self[k])]
            if len(rows_of_data) > 1:
                continue
            outside_quotes = _QUOTED_CELL.sub("", self._span(first, last))
            if not re.search(r"[\r\n]", outside_quotes):
                self._starts[first:last] = self._starts[last]

    def _lines_with_odd_quotes(self) -> list[int]:
        lines = []
        # In blocks, to need no array of the text's size.
        for k in range(0, len(self), _BLOCK_LINES):
            starts = self._starts[k : k + _BLOCK_LINES + 1]
            is_quote = self._bytes[starts[0] : starts[-1]] == ord('"')
            is_odd = np.bitwise_xor.reduceat(is_quote.view(np.uint8), starts[:-1] - starts[0])
            lines += (np.flatnonzero(is_odd) + k + 1).tolist()
        return lines
