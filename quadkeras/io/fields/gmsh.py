"""Gmsh's `.msh` files, versions 2 and 4.

Values belong to nodes and elements by their tags, in any order. meshio discards those tags, the
times and all steps but the last, so the sections that hold them are read here.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from quadkeras.data.grid import CELL, POINT
from quadkeras.io.fields.mesh_records import Mesh, Record, record_of, refusing
from quadkeras.io.options import Options
from quadkeras.utils.limits import Refusal
from quadkeras.utils.typing import Array

_PARAMETRIC = "The nodes have parametric coordinates. Save them with Mesh.SaveParametric = 0."


@dataclass(frozen=True)
class _View:
    """The header of a data section, and the mesh that it follows."""

    name: str
    section: str
    time: float | None
    step: int
    mesh: int


def read_gmsh(path: Path, options: Options) -> list[Record]:
    """The records of every step of every view. Nodes and elements without a value get NaN."""
    nodes = []
    elements = []
    # A partitioned mesh has several sections for one step.
    views: dict[_View, list[tuple[Array, Array]]] = {}
    with path.open("rb") as stream:
        file = _File(stream)
        for line in stream:
            section = line.decode().strip().removeprefix("$")
            if section == "ParametricNodes":
                raise Refusal(_PARAMETRIC)
            if section == "Nodes":
                nodes.append(file.nodes())
            elif section == "Elements":
                elements.append(file.elements())
            elif section in ("NodeData", "ElementData", "ElementNodeData"):
                view, rows = file.data(section, max(len(nodes) - 1, 0))
                views.setdefault(view, []).append(rows)
            if section not in ("", "Nodes"):
                file.skip_to(f"$End{section}")
    if not nodes or len(nodes) != len(elements):
        raise Refusal("The file lacks $Nodes or $Elements. Save the mesh in it, with the values.")
    meshes = [_mesh(*own, blocks) for own, blocks in zip(nodes, elements, strict=True)]
    return [_record(view, *meshes[view.mesh], parts) for view, parts in views.items()]


def _mesh(
    tags: Array, points: Array, blocks: list[tuple[int, Array]]
) -> tuple[Mesh, dict[str, Array]]:
    """The mesh, and the tags of its points and of its cells."""
    from meshio.gmsh.common import _gmsh_to_meshio_order

    # One search serves all the blocks, of which there may be thousands.
    corners = _positions(tags, np.concatenate([[], *(rows[:, 1:].ravel() for _, rows in blocks)]))
    cells = []
    start = 0
    for number, rows in blocks:
        kind = _element(number)[0]
        end = start + rows[:, 1:].size
        cells.append((kind, _gmsh_to_meshio_order(kind, corners[start:end].reshape(len(rows), -1))))
        start = end
    cell_tags = np.concatenate([[], *(rows[:, 0] for _, rows in blocks)])
    return Mesh(points, cells), {POINT: tags, CELL: cell_tags}


def _record(
    view: _View, mesh: Mesh, tags: dict[str, Array], parts: list[tuple[Array, Array]]
) -> Record:
    if view.section == "ElementNodeData":
        reason = "is $ElementNodeData. Save it as $NodeData or $ElementData"
        return Record(view.name, CELL, refusing(view.name, reason), True, view.time, view.step)
    location = POINT if view.section == "NodeData" else CELL
    rows = _positions(tags[location], np.concatenate([own for own, _ in parts]))
    given = np.concatenate([values for _, values in parts])
    values = np.full((len(tags[location]), given.shape[1]), np.nan)
    values[rows] = given
    if not np.array_equal(values[rows], given, equal_nan=True):
        raise Refusal(
            f"The view {view.name!r} has two values for one {location} at step {view.step}. Give "
            "each view a name, and each step a number, of its own."
        )
    if values.shape[1] == 1:
        values = values[:, 0]
    return record_of(view.name, location, mesh, values, view.time, view.step)


def _positions(tags: Array, wanted: Array) -> Array:
    """The index of each wanted tag in `tags`."""
    order = np.argsort(tags)
    found = order[np.searchsorted(tags[order], wanted).clip(max=len(tags) - 1)]
    unknown = wanted[tags[found] != wanted]
    if len(unknown):
        raise Refusal(
            f"The file uses the tag {int(unknown[0])}, which no node or element of its mesh has. "
            "Save the whole mesh with the values (Mesh.SaveAll)."
        )
    return found


def _element(number: int) -> tuple[str, int]:
    """meshio's name for an element type, and its number of nodes."""
    from meshio._common import num_nodes_per_cell
    from meshio.gmsh.common import _gmsh_to_meshio_type

    if number not in _gmsh_to_meshio_type:
        raise Refusal(f"Elements of Gmsh type {number} are not read. Save a mesh of order 1 or 2.")
    kind = _gmsh_to_meshio_type[number]
    return kind, num_nodes_per_cell[kind]


class _File:
    """The sections of an open file. Each method starts after the line that names its section."""

    def __init__(self, stream: BinaryIO) -> None:
        from meshio.gmsh.main import _read_header

        self.stream = stream
        self.skip_to("$MeshFormat")
        self.version, self.size_bytes, self.is_ascii = _read_header(stream)
        if self.version == "4":  # Gmsh writes 4.0 so, and meshio would take it for 4.1.
            self.version = "4.0"
        if not self.version.startswith(("2", "4")):
            raise Refusal(f"Version {self.version} of .msh is not read. Save version 2.2 or 4.1.")

    def skip_to(self, marker: str) -> None:
        """Go past the next line that is `marker`."""
        if not any(line.strip() == marker.encode() for line in self.stream):
            raise ValueError(f"it lacks {marker}")

    def nodes(self) -> tuple[Array, Array]:
        """The tags and the coordinates. Like meshio, this reads the section's last line too."""
        from meshio import ReadError
        from meshio.gmsh import _gmsh40, _gmsh41

        if self.version.startswith("2"):
            tags, points = self._tagged_rows(int(self.stream.readline()), 3)
            self.skip_to("$EndNodes")
            return tags, points
        if self.version == "4.0":
            points, tags = _gmsh40._read_nodes(self.stream, self.is_ascii)
            return tags, points
        try:
            points, tags, _ = _gmsh41._read_nodes(self.stream, self.is_ascii, self.size_bytes)
        except ReadError as error:
            if "parametric" in str(error):
                raise Refusal(_PARAMETRIC) from None
            raise
        return tags + 1, points  # meshio subtracts 1.

    def elements(self) -> list[tuple[int, Array]]:
        """Blocks of one element type, with a row of its tag and its nodes for each element."""
        if self.version.startswith("2"):
            return self._elements_2()
        is_old = self.version == "4.0"
        size = np.dtype("L" if is_old else f"u{self.size_bytes}")
        blocks = []
        for _ in range(self._numbers(size, 2 if is_old else 4)[0]):
            number = int(self._numbers("i4", 3)[2])
            count = int(self._numbers(size, 1)[0])
            width = 1 + _element(number)[1]
            rows = self._numbers("i4" if is_old else size, count * width).reshape(count, width)
            if count:
                blocks.append((number, rows.astype(np.int64)))
        return blocks

    def _elements_2(self) -> list[tuple[int, Array]]:
        """The blocks of version 2, in which a count of labels and the labels precede the nodes."""
        left = int(self.stream.readline())
        blocks: list[tuple[int, list[list[int]]]] = []
        while left > 0:
            if self.is_ascii:
                tag, number, labels, *rest = map(int, self.stream.readline().split())
                rows = [[tag, *rest[labels:]]]
            else:
                number, count, labels = self._numbers("i4", 3).tolist()
                width = 1 + labels + _element(number)[1]
                table = self._numbers("i4", count * width).reshape(count, width).tolist()
                rows = [[row[0], *row[1 + labels :]] for row in table]
            if not blocks or blocks[-1][0] != number:
                blocks.append((number, []))
            blocks[-1][1].extend(rows)
            left -= len(rows)
        return [(number, np.array(rows)) for number, rows in blocks]

    def data(self, section: str, mesh: int) -> tuple[_View, tuple[Array, Array]]:
        """A data section's header, and its tags and values."""
        name = self._header_lines()[0].replace('"', "")
        reals = self._header_lines()
        step, components, count = map(int, self._header_lines()[:3])
        view = _View(name, section, float(reals[0]) if reals else None, step, mesh)
        return view, self._tagged_rows(0 if section == "ElementNodeData" else count, components)

    def _header_lines(self) -> list[str]:
        count = int(self.stream.readline())
        return [self.stream.readline().decode().strip() for _ in range(count)]

    def _tagged_rows(self, count: int, width: int) -> tuple[Array, Array]:
        if self.is_ascii:
            table = self._numbers("f8", count * (1 + width)).reshape(count, 1 + width)
            return table[:, 0].astype(np.int64), table[:, 1:]
        table = self._numbers([("tag", "i4"), ("values", "f8", (width,))], count)
        return table["tag"], table["values"]

    def _numbers(self, dtype: Any, count: int) -> Array:
        numbers = np.fromfile(self.stream, dtype, count, " " if self.is_ascii else "")
        if len(numbers) < count:
            raise ValueError("a section ends early")
        return numbers
