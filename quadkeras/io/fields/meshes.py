"""Snapshots on a mesh: the chosen fields of a file, joined into one state for each time."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from quadkeras.data.grid import CELL, POINT, POINTS, Grid, Variable
from quadkeras.data.trajectories import listed
from quadkeras.io.fields.gmsh import read_gmsh
from quadkeras.io.fields.legacy_vtk import read_legacy_vtk
from quadkeras.io.fields.mesh_records import Mesh, Record
from quadkeras.io.fields.other_meshes import read_avs, read_med, read_ply, read_tecplot
from quadkeras.io.fields.vtu import read_vtu
from quadkeras.io.fields.xdmf import read_xdmf
from quadkeras.io.options import STATES, Options
from quadkeras.io.table import FileRun
from quadkeras.utils.extras import require
from quadkeras.utils.limits import Refusal, parsing
from quadkeras.utils.typing import Array

_READERS = {
    ".vtk": read_legacy_vtk,
    ".vtu": read_vtu,
    ".pvtu": read_vtu,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".msh": read_gmsh,
    ".med": read_med,
    ".ply": read_ply,
    ".avs": read_avs,
    ".tec": read_tecplot,
}
_UNREAD = (".vti", ".vtr", ".vts", ".vtp", ".vtm")
MESHES = (*_READERS, *_UNREAD)
_ON_CELLS = " (cells)"


def read_meshes(path: Path, options: Options) -> Iterator[FileRun]:
    """The snapshots in a file, in order of time."""
    suffix = path.suffix.lower()
    if suffix in _UNREAD:
        raise ValueError(f"meshio does not read {suffix} files. Save them as .vtu or .vtk.")
    require("meshio", "mesh", "Meshes")
    with parsing(suffix):
        fields = _by_name(_READERS[suffix](path, options))
        chosen = {name: fields[name] for name in _chosen(fields, options)}
        _check_times(chosen)
        skipped = [name for name in fields if name not in chosen]
        notes = (f"skipped {listed(skipped)}",) if skipped else ()
        for records in zip(*chosen.values(), strict=True):
            yield _snapshot(dict(zip(chosen, records, strict=True)), notes)


def _by_name(records: list[Record]) -> dict[str, list[Record]]:
    """Each field's records, in order of time."""
    on_points = {record.name for record in records if record.location == POINT}
    fields: dict[str, list[Record]] = {}
    for record in sorted(records, key=lambda record: (record.time or 0, record.step)):
        is_twin = record.location == CELL and record.name in on_points
        name = record.name + _ON_CELLS if is_twin else record.name
        fields.setdefault(name, []).append(record)
    return fields


def _chosen(fields: dict[str, list[Record]], options: Options) -> list[str]:
    if not fields:
        raise Refusal("The mesh has no fields. Write the solution's values with it.")
    names = [str(name) for name in options.states]
    if not names:
        states = [name for name in fields if any(record.is_state for record in fields[name])]
        # A field on both points and cells counts once.
        names = sorted(name for name in states if not name.endswith(_ON_CELLS))
    names = [name for name in names if name not in options.skip_columns]
    if not names or set(names) - set(fields):
        raise Refusal(
            f"The mesh has the fields {listed(list(fields))}. Choose among them with {STATES}."
        )
    return names


def _check_times(fields: dict[str, list[Record]]) -> None:
    """Refuse fields that do not make one state for each time."""
    for name, records in fields.items():
        if len({(record.time, record.step) for record in records}) < len(records):
            raise Refusal(
                f"The file holds {name!r} more than once for one time. Give each field a name of "
                "its own, and merge the parts of the mesh into one."
            )
    times = {name: [record.time for record in records] for name, records in fields.items()}
    first = next(iter(times))
    is_series = any(len(own) > 1 for own in times.values())
    for name in times:
        if is_series and times[name] != times[first]:
            raise Refusal(
                f"The fields {first!r} ({len(times[first])} steps) and {name!r} "
                f"({len(times[name])}) are not saved at the same times. Choose fields that are "
                f"with {STATES}."
            )


def _snapshot(records: dict[str, Record], notes: tuple[str, ...]) -> FileRun:
    loaded = {name: record.load() for name, record in records.items()}
    first = next(iter(loaded))
    mesh = loaded[first][0]
    fields = {}
    for name, (own_mesh, values) in loaded.items():
        if not _are_same(mesh, own_mesh):
            raise Refusal(
                f"The fields {first!r} and {name!r} are on different meshes. Choose those of one "
                f"mesh with {STATES}."
            )
        location = records[name].location
        _check_rows(name, location, mesh, values)
        axes = Variable.unnamed(values.shape).dims[1:]
        fields[name] = Variable((location, *axes), values.shape)
    points = np.asarray(mesh.points, np.float64)
    cells = [(kind, nodes.astype(np.int32)) for kind, nodes in mesh.cells]
    grid = Grid(fields, {POINTS: Variable((POINT, "xyz"), points.shape, {}, points)}, cells)
    state = np.concatenate([values.ravel() for _, values in loaded.values()], dtype=np.float64)
    times = {record.time for record in records.values()}
    if len(times) > 1:
        notes += ("the fields' own times differ, and are not used",)
    time = times.pop() if len(times) == 1 else None
    return FileRun(state, time, None, notes + mesh.notes, grid=grid)


def _are_same(one: Mesh, other: Mesh) -> bool:
    if one is other:
        return True
    if len(one.cells) != len(other.cells) or not np.array_equal(one.points, other.points):
        return False
    return all(np.array_equal(a, b) for (_, a), (_, b) in zip(one.cells, other.cells, strict=True))


def _check_rows(name: str, location: str, mesh: Mesh, values: Array) -> None:
    count = len(mesh.points) if location == POINT else sum(len(nodes) for _, nodes in mesh.cells)
    if len(values) != count:
        raise Refusal(
            f"The field {name!r} has {len(values)} values, but the mesh has {count} {location}s. "
            f"If the file is cut short, copy it again. Or choose other fields with {STATES}."
        )
