"""The options of `read`, and how messages name them."""

import codecs
import re
from dataclasses import dataclass
from numbers import Integral
from typing import Any

# Each option as a message names it: for Python, and for the command.
TIME = "time= (--time)"
DT = "dt= (--dt)"
NO_TIME = "time=False (--time none)"
STATES = "states= (--states)"
INPUTS = "inputs= (--inputs)"
PARAMETERS = "parameters= (--parameters)"
RUN = "run= (--run)"
AXIS = "time_axis= (--time-axis)"
EACH = "each= (--each)"
DATES = "dates= (--dates)"
HEADER = "header= (--header)"
SKIP = "skip_columns= (--skip-columns)"
VARIABLE = "variable= (--variable)"

# The orders of day, month and year that `dates` can name.
ORDERS = ("dmy", "mdy", "ymd")


def skipping(line: int) -> str:
    """The option that leaves out a line."""
    return f"skip_rows=[{line}] (--skip-rows {line}-{line})"


def leaving(column: int) -> str:
    """The option that leaves out a column."""
    return f"skip_columns=[{column}] (--skip-columns {column})"


def header_on(line: int) -> str:
    """The option that makes a line the header."""
    return f"header={line} (--header {line})"


@dataclass(frozen=True)
class Options:
    """The options that the user has given to `read`, which describes each field."""

    time: str | int | bool | None = None
    dt: float | None = None
    states: tuple[str | int, ...] = ()
    inputs: tuple[str | int, ...] = ()
    parameters: tuple[str | int, ...] = ()
    run: str | int | None = None
    time_axis: int | None = None
    sheet: str | None = None
    decimal: str | None = None
    dates: str | None = None
    encoding: str | None = None
    each: str | None = None
    header: int | bool | None = None
    skip_rows: tuple[Any, ...] | int | None = None
    skip_columns: tuple[str | int, ...] = ()
    separator: str | None = None
    missing: tuple[str | float, ...] | None = None
    variable: str | int | None = None
    files: int = 1  # how many are read together, and so share the memory

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal is {self.decimal!r}. Give '.' or ','.")
        if self.dates not in (None, *ORDERS) and "%" not in str(self.dates):
            raise ValueError(
                f"dates is {self.dates!r}. Give 'dmy', 'mdy', 'ymd' or a format such as '%d.%m.%y'."
            )
        is_line = isinstance(self.header, Integral) and int(self.header) > 0
        if not (is_line or self.header is None or self.header is False):
            raise ValueError(
                f"header is {self.header!r}. Give its line, counting from 1, or False for none."
            )
        if self.separator is not None and len(str(self.separator).encode()) != 1:
            raise ValueError(f"separator is {self.separator!r}. Give one ASCII character.")
        self.skipped_lines(0)  # refuses a list that it cannot read
        if self.each not in (None, "run", "step"):
            raise ValueError(f"each is {self.each!r}. Give 'run' or 'step'.")
        if not isinstance(self.time_axis, Integral | None):
            raise ValueError(f"time_axis is {self.time_axis!r}. Give an axis, counting from 0.")
        try:
            codec = codecs.lookup(self.encoding or "utf-8")
            "".encode(codec.name)  # refuses a codec that is not for text, such as base64
        except LookupError as error:
            raise ValueError(
                f"There is no encoding {self.encoding!r}. Give one such as cp1251 or shift_jis."
            ) from error

    def skipped_lines(self, count: int) -> list[tuple[int, int]]:
        """The first and the last line of each stretch to skip, in a file of `count` lines."""
        rows = self.skip_rows
        if not rows:
            return []
        if not isinstance(rows, tuple):
            if rows > 0:
                return [(1, rows)]
            return [(count + rows + 1, count)]

        stretches = []
        for row in rows:
            match = re.fullmatch(r"([1-9]\d*)(-(\d*))?", str(row).strip())
            if match is None:
                raise ValueError(
                    f"skip_rows is {list(rows)}. Give a number of first lines, or list lines "
                    "counting from 1, as in [2, '7-9', '50-']."
                )
            first, dash, last = match.groups()
            if not dash:
                stretches.append((int(first), int(first)))
            elif last:
                stretches.append((int(first), int(last)))
            else:
                stretches.append((int(first), count))
        return stretches
