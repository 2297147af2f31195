"""XDMF files, with one time or a series.

meshio's readers are not used: they keep one temporal collection, put every step on one mesh, and
ignore the byte order and the offset of binary data.
"""

import re
from dataclasses import replace
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Literal
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml import ElementTree, EntitiesForbidden

from quadkeras.data.grid import CELL, POINT
from quadkeras.io.fields.mesh_records import Mesh, Record, cells_of_meshio, refusing
from quadkeras.io.options import Options
from quadkeras.utils.limits import Refusal
from quadkeras.utils.typing import Array

_LOCATIONS = {"Node": POINT, "Cell": CELL}
_KINDS = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}
_BYTE_ORDERS: dict[str, Literal[">", "<", "="]] = {"Big": ">", "Little": "<", "Native": "="}
_CONVERT = "Save the data from ParaView as a .pvd series"


def read_xdmf(path: Path, options: Options) -> list[Record]:
    """The records of every attribute of every grid."""
    return _File(path).records()


class _File:
    """The elements of an XDMF file, and the arrays that they stand for."""

    def __init__(self, path: Path) -> None:
        self.folder = path.resolve().parent
        try:
            self.root = ElementTree.parse(path).getroot()
        except EntitiesForbidden as error:
            raise Refusal(
                f"The file defines the XML entity {error.name}, and entities are not expanded. "
                "Expand them with `xmllint --noent --dropdtd`."
            ) from None
        if self.root.tag != "Xdmf":
            raise ValueError(f"its root is {self.root.tag}")
        # Most series have one mesh for all their steps.
        self.mesh = lru_cache(maxsize=1)(self._read_mesh)
        self.find = cache(self._search)

    def records(self) -> list[Record]:
        """One record for each attribute at each step."""
        grids = [grid for domain in self.root for grid in self._children(domain, "Grid")]
        is_series = any(grid.get("CollectionType") == "Temporal" for grid in grids)
        records = []
        constants = []
        for outer in grids:
            for step, (grid, time) in enumerate(self._steps(outer)):
                # Beside a series, a grid without a time holds the mesh's tags and constants.
                is_constant = is_series and grid is outer and time is None
                for attribute in self._children(grid, "Attribute"):
                    record = self._record(grid, attribute, time, step)
                    if is_constant:
                        constants.append(replace(record, is_state=False))
                    else:
                        records.append(record)
        changing = {record.name for record in records}
        return records + [record for record in constants if record.name not in changing]

    def _steps(self, outer: Element) -> list[tuple[Element, float | None]]:
        """The grids of a temporal collection, or else the grid itself, each with its time."""
        is_series = outer.get("CollectionType") == "Temporal"
        grids = self._children(outer, "Grid") if is_series else [outer]
        listed = self._times(outer, len(grids))
        steps = []
        for step, grid in enumerate(grids):
            if grid.get("GridType", "Uniform") != "Uniform":
                raise Refusal(
                    f"The grid {grid.get('Name', '')!r} is in parts. Merge them with ParaView's "
                    "Merge Blocks filter, and save a .pvd series."
                )
            own = self._times(grid, 1) or listed[step : step + 1]
            steps.append((grid, own[0] if own else None))
        untimed = sum(time is None for _, time in steps)
        if 0 < untimed < len(steps):
            raise Refusal(
                f"{untimed} of the {len(steps)} steps of {outer.get('Name', '')!r} have no time. "
                "Give each a Time element."
            )
        return steps

    def _times(self, grid: Element, count: int) -> list[float]:
        """The times in a grid's `Time` element, if it has one."""
        for clock in self._children(grid, "Time"):
            if "Value" in clock.attrib:
                return [float(clock.attrib["Value"])]
            numbers = self._array(clock[0]).ravel().tolist()
            kind = clock.get("TimeType") or clock.get("Type", "Single")
            if kind == "HyperSlab":  # the start, the stride and the count
                return [numbers[0] + numbers[1] * step for step in range(count)]
            if kind != "Range":
                return numbers
        return []

    def _record(self, grid: Element, attribute: Element, time: float | None, step: int) -> Record:
        name = attribute.attrib["Name"]
        center = attribute.get("Center", "Node")
        items = self._children(attribute, "DataItem")
        if center not in _LOCATIONS or len(items) != 1:
            reason = (
                "is a checkpoint, or on edges, faces or the whole grid. Write it on nodes or cells"
            )
            is_state = center != "Grid"
            return Record(name, POINT, refusing(name, reason), is_state, time, step)
        is_state = self._holds_floats(items[0])
        load = partial(self._load, grid, items[0])
        return Record(name, _LOCATIONS[center], load, is_state, time, step)

    def _load(self, grid: Element, item: Element) -> tuple[Mesh, Array]:
        mesh = self.mesh(self._part(grid, "Topology"), self._part(grid, "Geometry"))
        return mesh, self._array(item)

    def _part(self, grid: Element, tag: str) -> Element:
        """A grid's topology or geometry, or else the only one in the file."""
        found = self._children(grid, tag) or list(self.root.iter(tag))
        if len(found) != 1:
            raise Refusal(
                f"The grid {grid.get('Name', '')!r} lacks a {tag}, or has several. {_CONVERT}."
            )
        return found[0]

    def _read_mesh(self, topology: Element, geometry: Element) -> Mesh:
        from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type

        kind = topology.get("TopologyType") or topology.attrib["Type"]
        layout = geometry.get("GeometryType") or geometry.get("Type", "XYZ")
        kinds = {name.lower(): value for name, value in xdmf_to_meshio_type.items()}
        if kind.lower() not in (*kinds, "mixed") or layout not in ("XY", "XYZ"):
            raise Refusal(f"The topology {kind} with geometry {layout} is not read. {_CONVERT}.")
        points = self._array(self._children(geometry, "DataItem")[0])
        if points.ndim != 2:
            points = points.reshape(-1, len(layout))
        nodes = self._array(self._children(topology, "DataItem")[0]).astype(np.int64)
        if kind.lower() == "mixed":
            try:
                cells = cells_of_meshio(translate_mixed_cells(nodes.ravel()))
            except KeyError as error:
                raise Refusal(
                    f"The mixed cells of type {error} are not read. {_CONVERT}."
                ) from None
        else:
            count = int(topology.get("NumberOfElements", len(nodes)))
            cells = [(kinds[kind.lower()], nodes if nodes.ndim == 2 else nodes.reshape(count, -1))]
        base = int(topology.get("BaseOffset", 0))
        return Mesh(points, [(name, block - base) for name, block in cells])

    def _children(self, parent: Element, tag: str) -> list[Element]:
        """The children with this tag, after following XIncludes and references."""
        children = []
        for child in parent:
            children += self._included(child) if child.tag.endswith("}include") else [child]
        return [self._referenced(child) for child in children if child.tag == tag]

    def _included(self, include: Element) -> list[Element]:
        if include.get("href"):
            raise Refusal(
                f"The file includes {include.get('href')}. Name the included files themselves, or "
                "merge them with `xmllint --xinclude`."
            )
        pointer = include.get("xpointer", "")
        xpath = pointer.removeprefix("xpointer(").removesuffix(")")
        # ElementTree does not know the form `/*[self::Topology or self::Geometry]`.
        tags = re.findall(r"self::(\w+)", xpath)
        if tags:
            parents = self.find(xpath.rpartition("/")[0])[:1]
            return [child for parent in parents for child in parent if child.tag in tags]
        if pointer.startswith("element("):  # the place of each ancestor, counting from 1
            element = self.root
            for place in re.findall(r"\d+", pointer)[1:]:
                element = element[int(place) - 1]
            return [element]
        found = self.find(xpath)
        if not found:
            raise Refusal(f"The XInclude {pointer} cannot be followed. {_CONVERT}.")
        return found

    def _referenced(self, element: Element) -> Element:
        xpath = element.get("Reference")
        if xpath is None:
            return element
        if xpath == "XML":
            xpath = (element.text or "").strip()
        return self.find(xpath)[0]

    def _search(self, xpath: str) -> list[Element]:
        # In `[@Name="a"][1]`, ElementTree would count all the siblings, and not only the matches.
        head, first, tail = xpath.partition("][1]")
        document = Element("document")
        document.append(self.root)
        if first:
            matches = document.findall(f".{head}]")[:1]
            return [found for match in matches for found in match.findall("." + tail)]
        return document.findall("." + xpath)

    def _holds_floats(self, item: Element) -> bool:
        if item.get("Format") != "HDF":
            return _dtype(item).kind == "f"
        # HDF5 knows better than the XML, in which FEniCS leaves out the type of its labels.
        return self._hdf5(item, with_values=False).dtype.kind == "f"

    def _array(self, item: Element) -> Array:
        """The values of a `DataItem`."""
        form = item.get("Format", "XML")
        kind = item.get("ItemType") or item.get("Type", "Uniform")
        if kind != "Uniform" or item.get("Compression", "Raw") != "Raw":
            raise Refusal(
                f"A DataItem is compressed or is a {kind}, which is not read. {_CONVERT}."
            )
        if form == "HDF":
            return self._hdf5(item, with_values=True)
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        text = (item.text or "").strip()
        if form == "XML":
            # Text keeps all its digits, though the precision is 4 bytes where none is given.
            wide = np.float64 if _dtype(item).kind == "f" else np.int64
            return np.array(text.split(), wide).reshape(shape)
        dtype = _dtype(item).newbyteorder(_BYTE_ORDERS[item.get("Endian", "Native")])
        # meshio writes the path from the working folder.
        path = self.folder / text if (self.folder / text).is_file() else Path(text)
        values = np.fromfile(path, dtype, int(np.prod(shape)), offset=int(item.get("Seek", 0)))
        return values.reshape(shape)

    def _hdf5(self, item: Element, with_values: bool) -> Array:
        """A dataset's values, or an empty array of their type."""
        import h5py

        name, _, dataset = (item.text or "").strip().rpartition(":")
        if not (self.folder / name).is_file():
            raise Refusal(f"Its arrays are in {name}, which is not there. Copy that file too.")
        with h5py.File(self.folder / name, "r") as file:
            return file[dataset][()] if with_values else np.empty(0, file[dataset].dtype)


def _dtype(item: Element) -> np.dtype:
    name = item.get("DataType") or item.get("NumberType", "Float")
    size = "1" if name.endswith("Char") else item.get("Precision", "4")
    return np.dtype(_KINDS[name] + size)
