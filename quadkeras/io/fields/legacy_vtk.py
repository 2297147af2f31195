"""VTK's legacy `.vtk` files, in text or binary.

meshio's reader is not used. It drops the time and some cell data, reads an `int` of version 5.1
as eight bytes, and fails on normals, strings, lookup tables and the names of components.
"""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from quadkeras.data.grid import CELL, POINT
from quadkeras.io.fields.mesh_records import Record, clock_among
from quadkeras.io.fields.vtk_cells import vtk_records
from quadkeras.io.options import Options
from quadkeras.utils.limits import Refusal
from quadkeras.utils.typing import Array

_DATASETS = ("UNSTRUCTURED_GRID", "STRUCTURED_GRID", "STRUCTURED_POINTS", "RECTILINEAR_GRID")
_TYPES = {
    "char": "i1",
    "signed_char": "i1",
    "unsigned_char": "u1",
    "short": "i2",
    "unsigned_short": "u2",
    "int": "i4",
    "unsigned_int": "u4",
    "vtkidtype": "i4",
    "long": "i8",
    "unsigned_long": "u8",
    "float": "f4",
    "double": "f8",
}
# The attributes whose line is `KEYWORD name type`, and the shape of each of their values.
_SHAPES = {
    "VECTORS": (3,),
    "NORMALS": (3,),
    "TENSORS": (3, 3),
    "TENSORS6": (6,),
    "GLOBAL_IDS": (),
    "PEDIGREE_IDS": (),
    "EDGE_FLAGS": (),
}


def read_legacy_vtk(path: Path, options: Options) -> list[Record]:
    """The fields of a `.vtk` file."""
    with path.open("rb") as stream:
        file = _File(stream)
    clock = clock_among(file.constants, options)
    time = None if clock is None else float(file.constants[clock].flat[0])
    return vtk_records(_points(file.geometry), *_cells(file.geometry), file.fields, time)


class _File:
    """The sections of a file.

    Attributes:
        geometry: the numbers of the sections that describe the mesh, by their keywords.
        fields: each field's name, location and values.
        constants: the arrays that belong to the whole file, by their names.
    """

    def __init__(self, stream: BinaryIO) -> None:
        self.stream = stream
        self.geometry: dict[str, Array] = {}
        self.fields: list[tuple[str, str, Array]] = []
        self.constants: dict[str, Array] = {}
        # Where the attributes that follow lie, and how many points or cells that is.
        self.location: str | None = None
        self.count = 0
        # The last array's components, which its METADATA may name.
        self.components = 0
        header = stream.readline().lower()
        stream.readline()  # the title
        encoding = stream.readline().strip().upper()
        if not header.startswith(b"# vtk datafile") or encoding not in (b"ASCII", b"BINARY"):
            raise ValueError("it has no VTK header")
        self.has_offsets = float(header.split()[-1]) >= 5
        self.is_ascii = encoding == b"ASCII"
        for keyword, *words in iter(self._next_line, []):
            self._read_section(keyword.upper(), words)

    def _read_section(self, keyword: str, words: list[str]) -> None:
        if keyword == "DATASET":
            if words[0].upper() not in _DATASETS:
                raise Refusal(f"The file holds {words[0]}. Save it as an unstructured grid.")
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            self.geometry[keyword.replace("ASPECT_RATIO", "SPACING")] = np.array(words, float)
        elif keyword == "POINTS":
            self.geometry[keyword] = self._array(words[1], int(words[0]), 3)
        elif keyword.endswith("_COORDINATES") and self.location is None:
            self.geometry[keyword] = self._array(words[1], int(words[0]))
        elif keyword == "CELLS" and self.has_offsets:
            for count in words[:2]:
                name, kind = self._next_line()
                self.geometry[name.upper()] = self._array(kind, int(count))
        elif keyword in ("CELLS", "CELL_TYPES"):
            self.geometry[keyword] = self._array("int", int(words[-1]))
        elif keyword in ("POINT_DATA", "CELL_DATA"):
            self.location = POINT if keyword == "POINT_DATA" else CELL
            self.count = int(words[0])
        elif keyword == "FIELD":
            for _ in range(int(words[1])):
                self._read_field_array()
        else:
            self._read_attribute(keyword, words)

    def _read_attribute(self, keyword: str, words: list[str]) -> None:
        colour = "float" if self.is_ascii else "unsigned_char"
        if keyword == "SCALARS":
            if self._next_line()[0].upper() != "LOOKUP_TABLE":
                raise ValueError(f"{words[0]} lacks its LOOKUP_TABLE line")
            components = int(words[2]) if len(words) > 2 else 1
            self._keep(words[0], words[1], self.count, components)
        elif keyword in _SHAPES:
            self._keep(words[0], words[1], self.count, *_SHAPES[keyword])
        elif keyword == "TEXTURE_COORDINATES":
            self._keep(words[0], words[2], self.count, int(words[1]))
        elif keyword == "COLOR_SCALARS":
            self._array(colour, self.count, int(words[1]))
        elif keyword == "LOOKUP_TABLE":
            self._array(colour, int(words[1]), 4)
        else:
            raise ValueError(f"it has the unknown section {keyword}")

    def _read_field_array(self) -> None:
        words = self._next_line()
        if words == ["NULL_ARRAY"]:
            return
        name, components, count, kind = words
        if int(components) == 1:
            self._keep(name, kind, int(count))
        else:
            self._keep(name, kind, int(count), int(components))

    def _keep(self, name: str, kind: str, *shape: int) -> None:
        """Read an array as a field or a constant. Strings and bits are neither, and are skipped."""
        size = int(np.prod(shape))
        if kind.lower() in ("string", "utf8_string"):
            for _ in range(size):
                self._skip_string()
        elif kind.lower() == "bit":
            self._array("unsigned_char", size if self.is_ascii else (size + 7) // 8)
        elif self.location is None or (size == 1 and self.count != 1):
            self.constants[name] = self._array(kind, *shape)
        else:
            self.fields.append((name, self.location, self._array(kind, *shape)))

    def _skip_string(self) -> None:
        if self.is_ascii:
            self.stream.readline()
            return
        # The first two bits say how many bytes the length takes.
        first = self.stream.read(1)[0]
        rest = self.stream.read((7, 3, 1, 0)[first >> 6])
        self.stream.read(int.from_bytes(bytes([first & 0x3F]) + rest, "big"))

    def _array(self, kind: str, *shape: int) -> Array:
        dtype = np.dtype(_TYPES.get(kind.lower()) or kind.lower().removeprefix("vtktype"))
        size = int(np.prod(shape))
        if self.is_ascii:
            values = np.fromfile(self.stream, dtype, size, " ")
        else:
            values = np.fromfile(self.stream, dtype.newbyteorder(">"), size).astype(dtype)
        if len(values) < size:
            raise ValueError("a section ends early")
        self.components = int(np.prod(shape[1:]))
        return values.reshape(shape)

    def _next_line(self) -> list[str]:
        """The words of the next line that is neither blank nor metadata, or none at the end."""
        for line in self.stream:
            words = line.decode().split()
            if words and words[0].upper() == "METADATA":
                self._skip_metadata()
            elif words:
                return words
        return []

    def _skip_metadata(self) -> None:
        """Skip to the blank line that ends it. A component without a name is a blank line too."""
        for line in self.stream:
            if not line.strip():
                return
            if line.startswith(b"COMPONENT_NAMES"):
                for _ in range(self.components):
                    self.stream.readline()


def _points(geometry: dict[str, Array]) -> Array:
    if "POINTS" in geometry:
        return geometry["POINTS"]
    if "SPACING" in geometry:
        steps = zip(geometry["ORIGIN"], geometry["SPACING"], geometry["DIMENSIONS"], strict=True)
        x, y, z = (origin + spacing * np.arange(count) for origin, spacing, count in steps)
    else:
        x, y, z = (geometry[f"{axis}_COORDINATES"] for axis in "XYZ")
    # x runs fastest.
    return np.column_stack([each.ravel("F") for each in np.meshgrid(x, y, z, indexing="ij")])


def _cells(geometry: dict[str, Array]) -> tuple[Array, Array, Array]:
    """The connectivity, and each cell's number of points and type."""
    from meshio.vtk._vtk_42 import _generate_cells

    if "DIMENSIONS" in geometry:
        counted, types = _generate_cells(geometry["DIMENSIONS"].astype(int).tolist())
    elif "OFFSETS" in geometry:
        sizes = np.diff(geometry["OFFSETS"].astype(np.int64))
        return geometry["CONNECTIVITY"], sizes, geometry["CELL_TYPES"]
    elif "CELLS" in geometry:
        counted = geometry["CELLS"]
        types = geometry["CELL_TYPES"]
    else:
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0, int)
    starts = _cell_starts(counted, len(types))
    return np.delete(counted, starts), counted[starts], types


def _cell_starts(counted: Array, count: int) -> Array:
    """Where each of `count` cells starts in a list that puts its size before its points."""
    if count and len(counted) == count * (int(counted[0]) + 1):
        even = np.arange(count) * (int(counted[0]) + 1)
        if (counted[even] == counted[0]).all():
            return even
    starts = np.zeros(count, int)
    start = 0
    for cell in range(count):
        starts[cell] = start
        start += int(counted[start]) + 1
    return starts
