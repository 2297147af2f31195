"""Snapshots on a mesh, through meshio, and the files that list a series of them."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.data.grid import CELL, POINT, POINTS, Grid, Variable
from quadkeras.data.trajectories import listed
from quadkeras.io.options import STATES, Options
from quadkeras.io.table import FileRun
from quadkeras.utils import limits
from quadkeras.utils.extras import require
from quadkeras.utils.typing import Array

# Each suffix's module in meshio, whose own `read` ends the process if a file is damaged.
_MODULES = {".vtk": "vtk", ".vtu": "vtu", ".xdmf": "xdmf", ".xmf": "xdmf", ".msh": "gmsh"}
_MODULES |= {".med": "med", ".ply": "ply", ".avs": "avsucd", ".tec": "tecplot"}
_UNREAD = (".vti", ".vtr", ".vts", ".vtp", ".vtm", ".pvtu")
MESHES, INDEXES = (*_MODULES, *_UNREAD), (".pvd", ".series")
_TIMES = ("timevalue", "time", "t")


def read_index(path: Path) -> tuple[list[Path], Array]:
    """The files and the times in ParaView's `.pvd` or `.series`."""
    from defusedxml import ElementTree

    with limits.parsing(path.suffix):
        if path.suffix.lower() == ".series":
            steps = [(x["time"], x["name"]) for x in json.loads(path.read_bytes())["files"]]
        else:
            entries = ElementTree.parse(path).iter("DataSet")
            steps = [(x.attrib["timestep"], x.attrib["file"]) for x in entries]
        times, names = zip(*sorted((float(time), name) for time, name in steps), strict=True)
    paths = [path.parent / name.replace("\\", "/") for name in names]
    if lost := [each for each in paths if not each.is_file()]:
        raise ValueError(f"It lists {lost[0]}, which is not there. Copy the whole series.")
    if len(set(times)) < len(times):
        raise ValueError(
            "It lists several files for one time. Merge each time's parts in ParaView."
        )
    return paths, np.array(times)


def read_meshes(path: Path, options: Options) -> Iterator[FileRun]:
    """The snapshot in a file, or all those of an XDMF series."""
    if (suffix := path.suffix.lower()) in _UNREAD:
        raise ValueError(f"meshio does not read {suffix} files. Save them as .vtu or .vtk.")
    meshio = require("meshio", "mesh", "Meshes")
    if _MODULES[suffix] == "xdmf" and b"Temporal" in path.read_bytes():
        with limits.parsing(suffix), meshio.xdmf.TimeSeriesReader(path) as series:
            points, cells = series.read_points_cells()
            for time, *data in map(series.read_data, range(series.num_steps)):
                yield _snapshot(meshio.Mesh(points, cells, *data, {"time": time}), options)
        return
    with limits.parsing(suffix):
        mesh = getattr(meshio, _MODULES[suffix]).read(str(path))
        if suffix == ".vtk":
            mesh.field_data |= _legacy_time(path)
    yield _snapshot(mesh, options)


def _legacy_time(path: Path) -> dict[str, Any]:
    """meshio drops the time that a legacy VTK file holds before its points."""
    with path.open("rb") as stream:
        lines = stream.read(2048).split(b"\n")
    for k, line in enumerate(lines[:-1]):
        name, *form = line.decode("latin-1").lower().split() or [""]
        if name in _TIMES and form in (["1", "1", "float"], ["1", "1", "double"]):
            rest = b"\n".join(lines[k + 1 :])
            if lines[2].strip().upper() == b"ASCII":
                return {name: float(rest.split()[0])}
            return {name: np.frombuffer(rest, ">f4" if form[2] == "float" else ">f8", 1)}
    return {}


def _snapshot(mesh: Any, options: Options) -> FileRun:
    if any(block.type.startswith("polyhedron") for block in mesh.cells):
        raise limits.Refusal("The mesh has polyhedra. Split them into tetrahedra in ParaView.")
    found = {name: (POINT, np.asarray(x)) for name, x in mesh.point_data.items()}
    for name, blocks in mesh.cell_data.items():
        found[f"{name} (cells)" if name in found else name] = CELL, np.concatenate(blocks)
    # Whole numbers label cells and regions, and a field on both points and cells counts once.
    names = [str(name) for name in options.states] or sorted(
        k for k, (_, x) in found.items() if x.dtype.kind == "f" and not k.endswith(" (cells)")
    )
    names = [name for name in names if name not in options.skip_columns]
    if not names or set(names) - set(found):
        raise limits.Refusal(
            f"The mesh has the fields {listed(list(found))}. Choose among them with {STATES}."
            if found
            else "The mesh has no fields. Write the solution's values with it."
        )
    fields = {}
    for name in names:
        where, x = found[name]
        fields[name] = Variable((where, *Variable.unnamed(x.shape).dims[1:]), x.shape)
    points = np.asarray(mesh.points, np.float64)
    cells = [(block.type, block.data.astype(np.int32)) for block in mesh.cells]
    grid = Grid(fields, {POINTS: Variable((POINT, "xyz"), points.shape, {}, points)}, cells)
    clocks = [options.time] if isinstance(options.time, str) else []
    clocks = clocks or [name for name in mesh.field_data if name.lower() in _TIMES]
    time = next(
        (float(np.ravel(mesh.field_data[k])[0]) for k in clocks if k in mesh.field_data), None
    )
    skipped = [name for name in found if name not in names]
    values = np.concatenate([found[name][1].ravel() for name in names], dtype=np.float64)
    return FileRun(values, time, None, (f"skipped {listed(skipped)}",) * bool(skipped), grid=grid)
