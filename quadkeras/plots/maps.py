"""Fields in a plane, on their grid or mesh."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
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
    """Some `columns` of the states. `paint(panel, values, **style)` draws them."""

    title: str
    columns: Array
    paint: Callable[..., Any]
    labels: tuple[str, str]
    aspect: float  # the height over the width


def maps_of(grid: Grid) -> Iterator[Map]:
    """One for each component of each plane field, and for the middle of each box."""
    for name, field in grid._fields.items():
        own = grid._columns[name]
        columns = np.arange(own.start, own.stop).reshape(field.shape)
        units = f" ({field.attrs['units']})" if field.attrs.get("units") else ""
        find = _on_mesh if POINTS in grid._coords else _on_grid
        for part, *rest in find(grid, field, columns):
            yield Map(f"{name}{units}{part}", *rest)


def _on_grid(grid: Grid, field: Variable, columns: Array) -> Iterator[tuple[Any, ...]]:
    dims, columns = (
        [k for k, n in zip(field.dims, field.shape, strict=True) if n > 1],
        columns.squeeze(),
    )
    if len(dims) > 2:
        axis = int(np.argmin(columns.shape))
        count, dim = columns.shape[axis], dims.pop(axis)
        for k in range(count) if count <= _COMPONENTS else [count // 2]:
            layer = columns.take(k, axis)
            at = f"{dim} = {grid._coords[dim].values[k]}" if dim in grid._coords else f"layer {k}"
            for part, *rest in _on_grid(grid, Variable(tuple(dims), layer.shape), layer):
                yield f", {at}{part}", *rest
    elif len(dims) == 2:
        if dims[0].lower().startswith(("x", "lon")):
            dims, columns = dims[::-1], columns.T
        (y, vertical), (x, horizontal) = map(partial(_axis, grid), dims, columns.shape)

        def paint(panel: Axes, values: Array, **style: Any) -> Any:
            return panel.pcolormesh(x, y, values, **style)

        yield "", columns, paint, (horizontal, vertical), np.ptp(y) / np.ptp(x)


def _axis(grid: Grid, dim: str, count: int) -> tuple[Array, str]:
    """The positions along a dimension, and their label."""
    coord = grid._coords.get(dim)
    if coord and coord.values.dtype.kind in "iuf" and coord.shape == (count,):
        steps = np.diff(x := coord.values.astype(float))
        if (steps > 0).all() or (steps < 0).all():
            return x, dim + (f" ({coord.attrs['units']})" if coord.attrs.get("units") else "")
    return np.arange(count), f"{dim} (index)" if grid._coords else "index"


def _on_mesh(grid: Grid, field: Variable, columns: Array) -> Iterator[tuple[Any, ...]]:
    points = grid._coords[POINTS].values
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    widths = np.ptp(points, axis=0)
    levels = [len(np.unique(np.round(x / (1e-9 * widths.max() or 1)))) for x in points.T]
    thin = 2 - int(np.argmin(levels[::-1]))
    plane = [k for k in range(3) if k != thin]
    # A plane flow may be stored one cell thick.
    if levels[thin] > 2 or not widths[plane].all():
        return
    xy, on_cells = points[:, plane], field.dims[0] == CELL
    faces = list(_faces(grid, xy, points[:, thin] <= points[:, thin].min() + widths[thin] / 2))

    def paint(panel: Axes, values: Array, **style: Any) -> Any:
        if not faces:
            return panel.scatter(xy[:, 0], xy[:, 1], min(2e4 / len(xy), 40), values, lw=0, **style)
        colors = [values[own] if on_cells else values[nodes].mean(axis=1) for own, nodes in faces]
        polygons = [polygon for _, nodes in faces for polygon in xy[nodes]]
        drawn = PolyCollection(polygons, array=np.concatenate(colors), antialiased=False, **style)
        panel.add_collection(drawn)
        panel.margins(0)
        return drawn

    labels, aspect = tuple("xyz"[k] for k in plane), widths[plane[1]] / widths[plane[0]]
    for k, own in enumerate(columns.reshape(len(columns), -1).T if faces or not on_cells else ()):
        yield f", component {k}" * (columns.size > len(columns)), own, paint, labels, aspect


def _faces(grid: Grid, xy: Array, is_low: Array) -> Iterator[tuple[Array, Array]]:
    """For cells with an area their numbers, and their nodes in the lower plane, in a ring."""
    ends = np.cumsum([0, *(len(nodes) for _, nodes in grid._cells)])
    for (kind, nodes), (start, _) in zip(grid._cells, pairwise(ends), strict=True):
        counts = is_low[nodes].sum(axis=1) * (not kind.startswith("line"))
        for count in np.unique(counts[counts > 2]):
            some = nodes[own := np.flatnonzero(counts == count)]
            ring = some[is_low[some]].reshape(-1, count)
            x, y = np.moveaxis(xy[ring] - xy[ring].mean(axis=1, keepdims=True), -1, 0)
            yield start + own, np.take_along_axis(ring, np.arctan2(y, x).argsort(axis=1), axis=1)
