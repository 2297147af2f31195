"""VTK's `.vtu` and `.pvtu` files.

meshio decodes the arrays. Its whole reader is not used, since it keeps only the last piece's
cells, drops cell data, and can swap raw appended arrays.
"""

import base64
import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml import ElementTree

from quadkeras.data.grid import CELL, POINT
from quadkeras.io.fields.mesh_records import Record, clock_among, refusing
from quadkeras.io.fields.vtk_cells import vtk_records
from quadkeras.io.options import Options
from quadkeras.utils.limits import Refusal
from quadkeras.utils.typing import Array

_RAW = re.compile(rb"""<AppendedData[^>]*["']raw["'][^>]*>\s*_""")


@dataclass(frozen=True)
class _Piece:
    """A part of the mesh, as `vtk_records` takes it, with the fields by name and location."""

    points: Array
    connectivity: Array
    sizes: Array
    types: Array
    fields: dict[tuple[str, str], Array]

    def count(self, location: str) -> int:
        """The number of its points or cells."""
        return len(self.points if location == POINT else self.types)


def read_vtu(path: Path, options: Options) -> list[Record]:
    """The fields of a `.vtu` or `.pvtu` file, with its pieces one after the other."""
    files = [_XmlFile(path)]
    for element in files[0].root.iterfind("PUnstructuredGrid/Piece"):
        source = path.parent / element.attrib["Source"].replace("\\", "/")
        if not source.is_file():
            raise Refusal(f"It lists the piece {source}, which is not there. Copy every piece.")
        files.append(_XmlFile(source))
    pieces = [piece for file in files for piece in file.pieces()]
    if not pieces:
        raise Refusal("The mesh has no points. Leave this file out.")
    times = [file.time(options) for file in files]
    return _joined(pieces, next((time for time in times if time is not None), None))


def _joined(pieces: list[_Piece], time: float | None) -> list[Record]:
    """The records of the mesh that the pieces make."""
    fields = []
    incomplete = []
    for name, location in dict.fromkeys(key for piece in pieces for key in piece.fields):
        holders = [piece for piece in pieces if piece.count(location)]
        parts = [x.fields[name, location] for x in holders if (name, location) in x.fields]
        if len(parts) == len(holders):
            fields.append((name, location, np.concatenate(parts)))
        else:
            reason = f"is in only {len(parts)} of the {len(holders)} pieces. Write it in each"
            is_state = parts[0].dtype.kind == "f"
            incomplete.append(Record(name, location, refusing(name, reason), is_state, time))
    # Each piece numbers its own points from 0.
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces[:-1])])
    return incomplete + vtk_records(
        np.concatenate([piece.points for piece in pieces]),
        np.concatenate([x.connectivity + start for x, start in zip(pieces, starts, strict=True)]),
        np.concatenate([piece.sizes for piece in pieces]),
        np.concatenate([piece.types for piece in pieces]),
        fields,
        time,
    )


class _XmlFile:
    """The elements of a VTK XML file, and the arrays that they stand for."""

    def __init__(self, path: Path) -> None:
        from meshio.vtu._vtu import VtuReader

        content = path.read_bytes()
        raw = _RAW.search(content)
        self.raw = None if raw is None else memoryview(content)[raw.end() :]
        # Raw bytes are not XML.
        text = content if raw is None else content[: raw.start()] + b"</VTKFile>"
        self.root = ElementTree.fromstring(text)
        if self.root.get("type") not in ("UnstructuredGrid", "PUnstructuredGrid"):
            raise ValueError(f"its type is {self.root.get('type')}")
        # The constructor would read the whole file.
        self.decoder = VtuReader.__new__(VtuReader)
        self.decoder.compression = self.root.get("compressor")
        self.decoder.header_type = self.root.get("header_type", "UInt32")
        self.decoder.byte_order = self.root.get("byte_order")
        self.decoder.appended_data = self.root.findtext("AppendedData", "").strip()[1:]
        if self.decoder.compression == "vtkLZ4DataCompressor":
            raise Refusal("The file is compressed with LZ4. Save it with ZLib or LZMA.")

    def pieces(self) -> list[_Piece]:
        """The pieces that hold points. A process of a parallel run may have had none."""
        elements = self.root.findall("UnstructuredGrid/Piece")
        return [self._piece(x) for x in elements if int(x.attrib["NumberOfPoints"])]

    def _piece(self, piece: Element) -> _Piece:
        count = int(piece.attrib["NumberOfPoints"])
        points = self.array(piece.findall("Points/DataArray")[0]).reshape(count, -1)
        fields = self._fields(piece, "PointData", POINT)
        cells = dict.fromkeys(("connectivity", "offsets", "types"), np.zeros(0, np.int64))
        if int(piece.get("NumberOfCells", 0)):
            arrays = {x.get("Name"): x for x in piece.iterfind("Cells/DataArray")}
            cells = {name: self.array(arrays[name]).ravel().astype(np.int64) for name in cells}
            fields |= self._fields(piece, "CellData", CELL)
        sizes = np.diff(cells["offsets"], prepend=0)
        return _Piece(points, cells["connectivity"], sizes, cells["types"], fields)

    def _fields(self, piece: Element, section: str, location: str) -> dict[tuple[str, str], Array]:
        fields = {}
        for element in piece.iterfind(f"{section}/DataArray"):
            name = element.attrib["Name"]
            if "TimeStep" in element.attrib:
                raise Refusal("The file holds several time steps. Save a file for each.")
            if (name, location) in fields:
                raise Refusal(f"Two fields are named {name!r}. Give each a name of its own.")
            if element.get("type") not in ("Bit", "String"):
                fields[name, location] = self.array(element)
        return fields

    def array(self, element: Element) -> Array:
        """The values of a `DataArray`."""
        # Firedrake leaves the number of components empty.
        plain = Element(element.tag, {key: text for key, text in element.items() if text})
        plain.text = element.text or ""
        if self.raw is not None and element.get("format") == "appended":
            plain.set("format", "binary")
            plain.text = self._as_base64(self.raw[int(element.attrib["offset"]) :])
        return self.decoder.read_data(plain)

    def time(self, options: Options) -> float | None:
        """The time in the file's field data."""
        constants = {x.get("Name", ""): x for x in self.root.iterfind("*/FieldData/DataArray")}
        clock = clock_among(constants, options)
        return None if clock is None else float(self.array(constants[clock]).flat[0])

    def _as_base64(self, raw: memoryview) -> str:
        """The array at the start of `raw`, as it would be written inline."""
        order = ">" if self.decoder.byte_order == "BigEndian" else "<"
        word = np.dtype(self.decoder.header_type.lower()).newbyteorder(order)
        first = int(np.frombuffer(raw, word, 1)[0])
        if self.decoder.compression is None:  # The header is the count of bytes.
            return base64.b64encode(raw[: word.itemsize + first]).decode()
        # The header is the count of blocks, two unpacked sizes, and each block's packed size.
        header = np.frombuffer(raw, word, 3 + first)
        blocks = raw[header.nbytes : header.nbytes + int(header[3:].sum())]
        return (base64.b64encode(header.tobytes()) + base64.b64encode(blocks)).decode()
