"""The options of `read`, and how messages name them."""

import codecs
import re
from dataclasses import dataclass
from numbers import Integral
from typing import Any

TIME, DT, NO_TIME = "time= (--time)", "dt= (--dt)", "time=False (--time none)"
STATES, RUN, AXIS = "states= (--states)", "run= (--run)", "time_axis= (--time-axis)"
INPUTS, PARAMETERS = "inputs= (--inputs)", "parameters= (--parameters)"
EACH, DATES, HEADER = "each= (--each)", "dates= (--dates)", "header= (--header)"
SKIP, VARIABLE = "skip_columns= (--skip-columns)", "variable= (--variable)"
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
    """What the user has settled. `read` describes each field."""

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
    files: int = 1  # that are read together, and so share the memory

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal is {self.decimal!r}. Give '.' or ','.")
        if self.dates not in (None, *ORDERS) and "%" not in str(self.dates):
            raise ValueError(
                f"dates is {self.dates!r}. Give 'dmy', 'mdy', 'ymd' or a format such as '%d.%m.%y'."
            )
        counted = isinstance(self.header, Integral) and int(self.header) > 0
        if not (counted or self.header is None or self.header is False):
            raise ValueError(
                f"header is {self.header!r}. Give its line, counting from 1, or False for none."
            )
        if self.separator is not None and len(str(self.separator).encode()) != 1:
            raise ValueError(f"separator is {self.separator!r}. Give one ASCII character.")
        self.skipped_lines(0)
        if self.each not in (None, "run", "step"):
            raise ValueError(f"each is {self.each!r}. Give 'run' or 'step'.")
        if not isinstance(self.time_axis, Integral | None):
            raise ValueError(f"time_axis is {self.time_axis!r}. Give an axis, counting from 0.")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError as error:
            raise ValueError(
                f"There is no encoding {self.encoding!r}. Give one such as cp1251 or shift_jis."
            ) from error

    def skipped_lines(self, count: int) -> list[tuple[int, int]]:
        """The first and the last line of each stretch to skip, in a file of `count` lines."""
        rows = self.skip_rows
        if not isinstance(rows, tuple):
            return [] if not rows else [(1, rows) if rows > 0 else (count + rows + 1, count)]
        found = [re.fullmatch(r"([1-9]\d*)(-(\d*))?", str(row).strip()) for row in rows]
        if not all(found):
            raise ValueError(
                f"skip_rows is {list(rows)}. Give a number of first lines, or list lines counting "
                "from 1, as in [2, '7-9', '50-']."
            )
        return [(int(m[1]), int(m[3] or count if m[2] else m[1])) for m in found if m]
