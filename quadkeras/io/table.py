"""A file's columns, and the runs that are made of them."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np

from quadkeras.data import checks
from quadkeras.data.streaming.lazy import Lazy, frozen
from quadkeras.data.trajectories import counted, listed
from quadkeras.utils.typing import Array


@dataclass
class Table:
    """What a reader of rows and columns returns.

    Attributes:
        values: `(rows, columns)`, with NaN in place of text.
        header: the columns' names, if the file has any.
        lines: each row's line in the file, counting from 1.
        notes: what the reader decided or skipped, for the user.
        text: the cells of the columns that are not all numbers.
        faults: for such a column, why it cannot be read. That matters only if it is used.
        stamps: the columns of timestamps, whose values are seconds since the first.
        units: the row under the header, if the file has one.
    """

    values: Array
    header: tuple[str, ...] | None = None
    lines: Array | None = None
    notes: tuple[str, ...] = ()
    text: dict[int, Array] = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)
    stamps: list[int] = field(default_factory=list)
    units: tuple[str, ...] = ()

    def column(self, index: int) -> str:
        """Name a column for a message."""
        name = self.header[index] if self.header else ""
        return f"column {name!r}" if name else f"column {index}"

    def row(self, index: int) -> str:
        """Name a row for a message, by its line in the file if that is known."""
        return f"row {index}" if self.lines is None else f"line {self.lines[index]}"

    def unit(self, index: int) -> str:
        """A column's unit: the brackets that end its name, or else its cell under the header."""
        if self.header:
            in_name = re.search(r"[(\[](.+)[)\]]$", self.header[index])
            if in_name:
                return in_name[1]
        if index < len(self.units):
            return self.units[index].strip("()[]")
        return ""

    def numbers(self, index: int) -> Array:
        """Return a column's values, or refuse it if a cell is not a number."""
        if index in self.faults:
            raise ValueError(self.faults[index])
        return self.values[:, index]

    def labels(self, index: int) -> list[str]:
        """A column's cells as text. Whole numbers have no decimal point."""
        if index in self.text:
            return self.text[index].tolist()
        return [repr(value).removesuffix(".0") for value in self.numbers(index).tolist()]

    def is_words(self, index: int) -> bool:
        """Whether a column is text, with no cell that was meant as a number."""
        cells = set(self.text.get(index, ()))
        return bool(cells) and not any(re.match(r"\W*\d", cell) for cell in cells)

    def find(self, name: str | int, option: str) -> int:
        """Find the column that the user has given to `option`, by name or by number."""
        width = self.values.shape[1]
        if self.header and name in self.header:
            if self.header.count(str(name)) > 1:
                raise ValueError(f"Several columns are named {name!r}. Give {option} a number.")
            return self.header.index(str(name))
        index = as_index(name, width)
        if index is not None:
            return index
        names = f"one of the names {listed(self.header)}, or " if self.header else ""
        raise ValueError(
            f"There is no column {name!r}. For {option} give {names}a number from 0 to {width - 1}."
        )

    def take(self, rows: Array) -> "Table":
        """Return a table of only these rows, without the cells of text."""
        lines = None if self.lines is None else self.lines[rows]
        return replace(self, values=frozen(self.values[rows]), lines=lines, text={})


@dataclass(frozen=True)
class FileRun:
    """A run, or the part of one that a file holds.

    Attributes:
        states: `(samples, states)`.
        times: the samples' times or their step. `None` in a part that holds none.
        names: those of the states, if the file has any.
        notes: how the times and the states were found, for the user.
        label: which of its source's runs this is.
        start: where its first row lies in a table, as a message names it.
        units: those that a table states, by what messages call their columns.
        place: its source, as a message names it.
    """

    states: Array
    times: Any
    names: tuple[str, ...] | None
    notes: tuple[str, ...]
    inputs: Array | None = None
    parameters: Array | None = None
    input_names: tuple[str, ...] | None = None
    parameter_names: tuple[str, ...] | None = None
    label: str | None = None
    start: str | None = None
    grid: Any = None
    units: dict[str, str] = field(default_factory=dict)
    place: str = ""

    @property
    def summary(self) -> str:
        """One line for the user on what was read as what."""
        samples, states = self.states.shape
        size = f"{counted(samples, 'sample')} of {counted(states, 'state')}"
        if self.names:
            size += f" ({listed(self.names)})"
        if isinstance(self.states, Lazy):
            size += ", not loaded"
        parts = [size, *self.notes]
        missing = checks.missing(self.states)
        if missing:
            parts.append(counted(missing, "missing value"))
        return "; ".join(parts)


def names_of(names: Sequence[str], blocks: Iterable[Array]) -> tuple[str, ...] | None:
    """Use the names of arrays for their variables, if each array has a name and one column."""
    if not all(names):
        return None
    widths = {block.shape[1] for block in blocks}
    return tuple(names) if widths == {1} else None


def check_roles(used: Iterable[Any], describe: Callable[[Any], str] = repr) -> None:
    """Refuse a column or an array that is `used` twice. `None` is a role that nothing has."""
    for key, count in Counter(used).items():
        if count > 1 and key is not None:
            raise ValueError(
                f"There are two roles for {describe(key)}. Make it the time, the run, a state, an "
                "input or a parameter."
            )


def coded(cells: list[str]) -> tuple[list[str], Array]:
    """Return the distinct cells in the order in which they appear, and each row's index in them."""
    distinct = list(dict.fromkeys(cells))
    index_of = {cell: k for k, cell in enumerate(distinct)}
    indexes = np.fromiter(map(index_of.__getitem__, cells), dtype=int, count=len(cells))
    return distinct, indexes


def as_index(name: object, size: int) -> int | None:
    """Turn a whole number or its text into a position among `size`, or `None` if it is not one.

    A negative number counts from the end.
    """
    if not isinstance(name, str | Integral) or isinstance(name, bool):
        return None
    if isinstance(name, str) and not re.fullmatch(r"-?\d+", name):
        return None
    index = int(name)
    return index % size if -size <= index < size else None
