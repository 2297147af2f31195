"""What the reader of each mesh format returns: one record for each field at each time."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from quadkeras.data.grid import CELL, POINT
from quadkeras.io.options import SKIP, STATES, Options
from quadkeras.utils.limits import Refusal
from quadkeras.utils.typing import Array

_TIMES = ("timevalue", "time", "t")


@dataclass(frozen=True, eq=False)
class Mesh:
    """Points, and blocks of cells as pairs of meshio's type name and the points' indices."""

    points: Array
    cells: list[tuple[str, Array]]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Record:
    """One field at one time. It is loaded on demand, since a series may not fit in memory.

    Attributes:
        location: `POINT` or `CELL`.
        load: returns the mesh and the values, with a row for each point or cell.
        is_state: whether the field is read when the user names none.
        step: orders the records of a field that have the same time, or none.
    """

    name: str
    location: str
    load: Callable[[], tuple[Mesh, Array]]
    is_state: bool = True
    time: float | None = None
    step: int = 0


def record_of(
    name: str, location: str, mesh: Mesh, values: Array, time: float | None = None, step: int = 0
) -> Record:
    """A record of loaded values. Whole numbers label cells and regions, so they are no states."""
    return Record(name, location, lambda: (mesh, values), values.dtype.kind == "f", time, step)


def refusing(name: str, reason: str) -> Callable[[], tuple[Mesh, Array]]:
    """A `load` for a field that cannot be read, so that the file's other fields still can be."""

    def load() -> tuple[Mesh, Array]:
        raise Refusal(
            f"The field {name!r} {reason}, or leave it out with {SKIP}, or name the fields to "
            f"read with {STATES}."
        )

    return load


def records_of_meshio(source: Any) -> list[Record]:
    """The fields of a `meshio.Mesh`."""
    mesh = Mesh(source.points, cells_of_meshio(source.cells))
    records = [record_of(name, POINT, mesh, values) for name, values in source.point_data.items()]
    for name, blocks in source.cell_data.items():
        records.append(record_of(name, CELL, mesh, np.concatenate(blocks)))
    return records


def cells_of_meshio(blocks: Iterable[Any]) -> list[tuple[str, Array]]:
    """The cells in meshio's `CellBlock`s."""
    return [(block.type, block.data) for block in blocks]


def clock_among(constants: Mapping[str, Any], options: Options) -> str | None:
    """The name of the time among a file's constants."""
    if isinstance(options.time, str):
        return options.time if options.time in constants else None
    return next((name for name in constants if name.lower() in _TIMES), None)
