"""The lines of a text, which become strings only when they are asked for."""

import re
from io import BytesIO
from itertools import pairwise

import numpy as np

from quadkeras.io.formats.layout import COMMENT
from quadkeras.utils.typing import Array

_PART = 1 << 18  # bytes that stay in the cache
_BLANK = re.compile(r'[\s,;"\x1a]*|"?sep=.["\s,;]*|[-=+|: \t]{3,}|[\s(){}\[\]]+')
_PADDING = np.isin(np.arange(256), list(b' \t,;"-=+|:()[]{}'))
_PLAIN = np.array([(k < 128 and chr(k).isalnum()) or k == ord(".") for k in range(256)])
_QUOTED = re.compile(r'(?<![^,;|\t ])"[^"]*(?:""[^"]*)*"(?![^,;|\t ])')
# Two numbers side by side.
_NUMBERS = re.compile(r'(^|[,;|\s])"?[-+.]*\d[-+.:/\deET]*"?[,;|\s]+"?[-+.]*\d')


class Lines:
    """UTF-8 text, by lines that count from 1. A cell in quotes may hold line breaks."""

    def __init__(self, text: bytes) -> None:
        self._text = text if text.endswith(b"\n") else text + b"\n"
        self._bytes = codes = np.frombuffer(self._text, np.uint8)
        ends = self._where("\n")
        if b"\r" in text:  # alone it ends a line, but not in \r\n or \r\r\n
            lone = self._where("\r")
            lone = lone[codes[lone + 1] != ord("\n")]
            lone = lone[(codes[lone + 1] != ord("\r")) | (codes[lone + 2] != ord("\n"))]
            ends = np.union1d(ends, lone) if len(lone) else ends
        self._starts = np.concatenate([[-1], ends])  # and where the last one ends
        self._starts += 1
        if b'"' in text:
            self._join_quoted()

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, line: int) -> str:
        return self._text[self._starts[line - 1] : self._starts[line]].decode().rstrip("\r\n")

    def __contains__(self, part: bytes) -> bool:
        return part in self._text

    def count_cells(self, lines: Array, separator: str | None) -> int:
        """The cells in some lines, if quotes hide no separator."""
        stream = self.stream(lines)
        if separator is None:
            return len(stream.read().split())
        parts = (np.frombuffer(part, np.uint8) for part in iter(lambda: stream.read(_PART), b""))
        return len(lines) + sum(int(np.count_nonzero(part == ord(separator))) for part in parts)

    def stream(self, lines: Array) -> BytesIO:
        """Some lines as one text."""
        if lines[0] + len(lines) > len(self):  # all the rest, which needs no copy
            (stream := BytesIO(self._text)).seek(self._starts[lines[0] - 1])
            return stream
        gaps = np.flatnonzero(np.diff(lines) > 1)
        starts = self._starts[lines[np.r_[0, gaps + 1]] - 1]
        ends = self._starts[lines[np.r_[gaps, -1]]]
        parts = map(slice, starts.tolist(), ends.tolist())
        return BytesIO(b"".join(map(self._text.__getitem__, parts)))

    def sorted_out(self) -> tuple[Array, list[int]]:
        """The lines that hold cells, and the comments."""
        filled, comments = self._starts[1:] > self._starts[:-1], []
        signs = self._bytes.take(self._starts[:-1], mode="clip")
        padded = np.flatnonzero(filled & _PADDING.take(signs))
        for skip in range(1, 40):  # a line whose first sign is a digit or a letter holds cells
            signs[padded] = found = self._bytes.take(self._starts.take(padded) + skip)
            padded = padded[_PADDING.take(found)]
        doubtful = filled & ~_PLAIN.take(signs)
        for k in sorted({0, *np.flatnonzero(doubtful).tolist()}):
            if _BLANK.fullmatch(line := self[k + 1]):
                filled[k] = False
            elif COMMENT.match(line):
                filled[k] = False
                comments.append(k + 1)
        return np.flatnonzero(np.concatenate([[False], filled])), comments

    def _where(self, mark: str) -> Array:
        starts = range(0, len(self._bytes), _PART)
        found = [k + np.flatnonzero(self._bytes[k : k + _PART] == ord(mark)) for k in starts]
        return np.concatenate(found)

    def _join_quoted(self) -> None:
        """The lines that continue a cell join its line and are left empty, to keep the count."""
        odd = []
        for k in range(0, len(self), 4096):  # in parts, to need no array of the text's size
            starts = self._starts[k : k + 4097]
            quotes = (self._bytes[starts[0] : starts[-1]] == ord('"')).view(np.uint8)
            parity = np.bitwise_xor.reduceat(quotes, starts[:-1] - starts[0])
            odd += (np.flatnonzero(parity) + k + 1).tolist()
        for first, last in pairwise(odd):
            if not self[first] or COMMENT.match(self[first]):
                continue
            # Stray quotes, such as ditto marks and inches, must not swallow rows of data.
            if sum(bool(_NUMBERS.search(self[k])) for k in range(first, last + 1)) > 1:
                continue
            whole = self._text[self._starts[first - 1] : self._starts[last]].decode()
            if not re.search(r"[\r\n]", _QUOTED.sub("", whole.rstrip("\r\n"))):
                self._starts[first:last] = self._starts[last]
