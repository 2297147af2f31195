"""Fields in a plane, on their grid or mesh."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from quadkeras.data.grid import CELL, POINTS, Grid, Variable
from quadkeras.utils.typing import Array

# An axis this short counts a vector's components, or a few layers.
_COMPONENTS = 3


@dataclass(frozen=True)
class Map:
    """One scalar field in a plane, and how to draw it.

    Attributes:
        title: the field's name, with its units and any component or layer.
        columns: the indices of its states, in the shape that `paint` takes.
        paint: `(panel, values, **style)` draws the values of those states.
        labels: of the horizontal and the vertical axis.
        aspect: the height over the width.
    """

    title: str
    columns: Array
    paint: Callable[..., Any]
    labels: tuple[str, str]
    aspect: float


def maps_of(grid: Grid) -> Iterator[Map]:
    """Yield a map for each component of each plane field, and for the middle of each box."""
    for name, field in grid._fields.items():
        span = grid._columns[name]
        columns = np.arange(span.start, span.stop).reshape(field.shape)
        title = _with_units(name, field)
        if POINTS in grid._coords:
            yield from _maps_on_mesh(grid, title, field.dims[0] == CELL, columns)
        else:
            lengths = zip(field.dims, field.shape, strict=True)
            dims = [dim for dim, length in lengths if length > 1]
            yield from _maps_on_grid(grid, title, dims, columns.squeeze())


def _with_units(name: str, variable: Variable) -> str:
    units = variable.attrs.get("units")
    return f"{name} ({units})" if units else name


def _maps_on_grid(grid: Grid, title: str, dims: list[str], columns: Array) -> Iterator[Map]:
    """Yield the maps of `columns`, whose axes are `dims`. Beyond two, the shortest is sliced."""
    if len(dims) == 2:
        yield _plane_map(grid, title, dims, columns)
    elif len(dims) > 2:
        axis = int(np.argmin(columns.shape))
        count = columns.shape[axis]
        dim = dims[axis]
        other_dims = dims[:axis] + dims[axis + 1 :]
        layers = range(count) if count <= _COMPONENTS else [count // 2]
        for k in layers:
            place = (
                f"{dim} = {grid._coords[dim].values[k]}" if dim in grid._coords else f"layer {k}"
            )
            yield from _maps_on_grid(grid, f"{title}, {place}", other_dims, columns.take(k, axis))


def _plane_map(grid: Grid, title: str, dims: list[str], columns: Array) -> Map:
    """Return the map of two axes. The first is vertical, unless it is named like x or longitude."""
    if dims[0].lower().startswith(("x", "lon")):
        dims = dims[::-1]
        columns = columns.T
    y, vertical = _axis(grid, dims[0], columns.shape[0])
    x, horizontal = _axis(grid, dims[1], columns.shape[1])

    def paint(panel: Axes, values: Array, **style: Any) -> Any:
        return panel.pcolormesh(x, y, values, **style)

    return Map(title, columns, paint, (horizontal, vertical), np.ptp(y) / np.ptp(x))


def _axis(grid: Grid, dim: str, count: int) -> tuple[Array, str]:
    """Return the positions along a dimension, and their label. Indices stand in for poor ones."""
    coord = grid._coords.get(dim)
    if coord and coord.values.dtype.kind in "iuf" and coord.shape == (count,):
        positions = coord.values.astype(float)
        steps = np.diff(positions)
        if (steps > 0).all() or (steps < 0).all():
            return positions, _with_units(dim, coord)
    label = f"{dim} (index)" if grid._coords else "index"
    return np.arange(count), label


def _maps_on_mesh(grid: Grid, title: str, on_cells: bool, columns: Array) -> Iterator[Map]:
    """Yield a map for each component of a field on a flat mesh's points, or `on_cells`."""
    points = grid._coords[POINTS].values
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    widths = np.ptp(points, axis=0)
    normal = _flat_axis(points)
    if normal is None:
        return
    plane = [axis for axis in range(3) if axis != normal]
    if not widths[plane].all():
        return
    xy = points[:, plane]
    heights = points[:, normal]
    is_low = heights <= heights.min() + widths[normal] / 2
    faces = list(_faces(grid, xy, is_low))
    if on_cells and not faces:
        return

    def paint(panel: Axes, values: Array, **style: Any) -> Any:
        if faces:
            return _paint_faces(panel, values, xy, faces, on_cells, style)
        dot_area = min(2e4 / len(xy), 40)
        return panel.scatter(xy[:, 0], xy[:, 1], dot_area, values, lw=0, **style)

    horizontal, vertical = plane
    labels = ("xyz"[horizontal], "xyz"[vertical])
    aspect = widths[vertical] / widths[horizontal]
    components = columns.reshape(len(columns), -1).T
    for k, component in enumerate(components):
        suffix = f", component {k}" if len(components) > 1 else ""
        yield Map(title + suffix, component, paint, labels, aspect)


def _flat_axis(points: Array) -> int | None:
    """Return the axis along which `points` `(P, 3)` have the fewest layers, if at most two.

    Two are allowed since a plane flow may be stored one cell thick. A tie goes to the later axis.
    """
    resolution = 1e-9 * np.ptp(points, axis=0).max() or 1
    layer_counts = [len(np.unique(np.round(x / resolution))) for x in points.T]
    axis = min((2, 1, 0), key=lambda axis: layer_counts[axis])
    return axis if layer_counts[axis] <= 2 else None


def _faces(grid: Grid, xy: Array, is_low: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the cells that have an area, in groups with the same number of corners.

    Args:
        grid: has the cells.
        xy: `(P, 2)`, the points in the plane.
        is_low: `(P,)`, which of them are in the lower layer. Only those are corners.

    Yields:
        The cells' indices `(C,)`, and their corners' `(C, corners)` in order round each cell.
    """
    first_cell = 0
    for kind, nodes in grid._cells:
        if not kind.startswith("line"):
            corner_counts = is_low[nodes].sum(axis=1)
            for count in np.unique(corner_counts[corner_counts > 2]):
                cells = np.flatnonzero(corner_counts == count)
                cell_nodes = nodes[cells]
                corners = cell_nodes[is_low[cell_nodes]].reshape(-1, count)
                yield first_cell + cells, _sorted_by_angle(corners, xy)
        first_cell += len(nodes)


def _sorted_by_angle(corners: Array, xy: Array) -> Array:
    """Sort each row of `corners` by the angle round its centre."""
    offsets = xy[corners] - xy[corners].mean(axis=1, keepdims=True)
    angles = np.arctan2(offsets[..., 1], offsets[..., 0])
    return np.take_along_axis(corners, angles.argsort(axis=1), axis=1)


def _paint_faces(
    panel: Axes,
    values: Array,
    xy: Array,
    faces: list[tuple[Array, Array]],
    on_cells: bool,
    style: dict[str, Any],
) -> PolyCollection:
    """Fill each of `_faces` with its own value if `on_cells`, or else with its corners' mean."""
    polygons: list[Array] = []
    colors = []
    for cells, corners in faces:
        polygons.extend(xy[corners])
        colors.append(values[cells] if on_cells else values[corners].mean(axis=1))
    collection = PolyCollection(polygons, array=np.concatenate(colors), antialiased=False, **style)
    panel.add_collection(collection)
    panel.margins(0)
    return collection
