"""The cells of VTK files, and the records of the fields on them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from quadkeras.data.grid import CELL
from quadkeras.io.fields.mesh_records import Mesh, Record, cells_of_meshio, record_of, refusing
from quadkeras.utils.limits import Refusal
from quadkeras.utils.typing import Array

_POLYHEDRON = 42
_NAMES = {2: "poly-vertex", 4: "poly-line", 6: "triangle strip", 8: "pixel", 11: "voxel"}


def vtk_records(
    points: Array,
    connectivity: Array,
    sizes: Array,
    types: Array,
    fields: Iterable[tuple[str, str, Array]],
    time: float | None,
) -> list[Record]:
    """The records of a VTK file. Cells that meshio cannot hold are left out of their mesh.

    Args:
        points: the coordinates.
        connectivity: the indices of each cell's points, one cell after the other.
        sizes: each cell's number of points.
        types: each cell's VTK type.
        fields: each field's name, location and values.
        time: the file's time, if it has one.

    Returns:
        A record for each field. If cells were left out, those on cells refuse to load.
    """
    from meshio._vtk_common import vtk_cells_from_data

    unread = _unread_types(types)
    is_kept = ~np.isin(types, unread)
    cells = []
    if is_kept.any():
        nodes = connectivity[np.repeat(is_kept, sizes)]
        blocks, _ = vtk_cells_from_data(nodes, np.cumsum(sizes[is_kept]), types[is_kept], {})
        cells = cells_of_meshio(blocks)
    mesh = Mesh(points, cells, (f"left out {_describe(unread)}",) if unread else ())
    records = []
    for name, location, values in fields:
        record = record_of(name, location, mesh, values, time)
        if unread and location == CELL:
            reason = (
                f"is on {_describe(unread)}. Convert them with ParaView's Tetrahedralize filter"
            )
            record = replace(record, load=refusing(name, reason))
        records.append(record)
    return records


def _unread_types(types: Array) -> list[int]:
    """The VTK cell types among `types` that meshio cannot hold."""
    from meshio._common import num_nodes_per_cell
    from meshio._mesh import topological_dimension
    from meshio._vtk_common import vtk_to_meshio_type

    if _POLYHEDRON in types:
        raise Refusal("The mesh has polyhedra. Split them into tetrahedra in ParaView.")
    unread = []
    for number in np.unique(types).tolist():
        name = vtk_to_meshio_type.get(number, "")
        has_size = name in num_nodes_per_cell or name.startswith(("polygon", "VTK_LAGRANGE"))
        if not has_size or name not in topological_dimension:
            unread.append(number)
    return unread


def _describe(types: list[int]) -> str:
    names = [f"{number} ({_NAMES.get(number, 'higher order or other')})" for number in types]
    return f"cells of VTK type {', '.join(names)}, which meshio does not read"
