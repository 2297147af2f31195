"""Where the states of a field lie, so that a forecast can be put back on its grid or mesh."""

import base64
import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.data.field_names import legacy_vtk_name, netcdf_name, renamed, vtu_name
from quadkeras.utils.extras import require
from quadkeras.utils.typing import Array

# The name of the coordinate that holds a mesh's points.
POINTS = "mesh_points"
# The names of the first axis of a field on a mesh's points, and of one on its cells.
POINT = "point"
CELL = "cell"


@dataclass(frozen=True, eq=False)
class Variable:
    """A field at one time, or a coordinate.

    Attributes:
        dims: the names of its axes.
        shape: their lengths.
        attrs: the file's attributes, such as `units`.
        values: those of a coordinate. A field has None.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: dict[str, Any] = field(default_factory=dict)
    values: Any = None

    @classmethod
    def unnamed(cls, shape: Sequence[int]) -> "Variable":
        """Return a field of this `shape`, with made-up names for its axes.

        Each name holds the axis's length, since that may differ between the fields of one grid.
        """
        dims = tuple(f"axis{index}_{length}" for index, length in enumerate(shape))
        return cls(dims, tuple(shape))


@dataclass(frozen=True)
class Clock:
    """A file's time coordinate.

    Attributes:
        name: its name in the file.
        attrs: its attributes there.
        origin: if it holds dates, its value at the data's time 0.
        seconds: if it holds dates, its unit in seconds.
    """

    name: str = "time"
    attrs: dict[str, Any] = field(default_factory=dict)
    origin: float = 0.0
    seconds: float | None = None

    @property
    def units(self) -> str | None:
        """The unit of the data's times, if the file says."""
        return "seconds" if self.seconds else self.attrs.get("units")


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """The layout of states that are fields: each flattened, one after the other.

    It is the `grid` of data that were read from fields, and of a solution that was fitted to them.
    """

    _fields: dict[str, Variable]
    _coords: dict[str, Variable] = field(default_factory=dict)
    # A mesh's blocks of cells: each one's kind, and the points of each of its cells.
    _cells: Sequence[tuple[str, Array]] = ()
    _clock: Clock = field(default_factory=Clock)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Each field's shape at one time."""
        return {name: each.shape for name, each in self._fields.items()}

    def split(self, states: ArrayLike) -> dict[str, Array]:
        """Take states apart into their fields.

        Args:
            states: `(..., N)`.

        Returns:
            Each field by its name, as `(..., *shape)`.
        """
        x = np.asarray(states, np.float64)
        n = sum(math.prod(shape) for shape in self.shapes.values())
        if x.shape[-1:] != (n,):
            raise ValueError(f"The grid has {n} states, but got an array of shape {x.shape}.")
        columns = self._columns
        return {
            name: x[..., columns[name]].reshape(x.shape[:-1] + shape)
            for name, shape in self.shapes.items()
        }

    def to_xarray(self, states: ArrayLike, times: ArrayLike) -> Any:
        """Put a run on the grid.

        Args:
            states: `(T, N)`.
            times: `(T,)`. If the file had dates, these are seconds from the data's first sample.

        Returns:
            An `xarray.Dataset`, with the file's coordinates and attributes.
        """
        dataset = self._dataset(states, times)
        xarray = require("xarray", "netcdf", "Datasets")
        has_dates = bool(self._clock.seconds)
        return xarray.decode_cf(dataset, decode_times=has_dates, decode_timedelta=False)

    def to_mesh(self, state: ArrayLike) -> Any:
        """Put one state on the mesh, if the data came on a mesh or on listed points.

        Args:
            state: `(N,)`.

        Returns:
            A `meshio.Mesh`. Listed points each become a cell of their own.
        """
        if POINTS not in self._coords:
            raise ValueError("The data did not come on a mesh. Use to_xarray, or write a .nc file.")
        points = self._coords[POINTS].values
        cells = self._cells or [("vertex", np.arange(len(points))[:, None])]
        block_ends = np.cumsum([len(nodes) for _, nodes in cells])
        point_data = {}
        cell_data = {}
        for name, values in self.split(state).items():
            if self._fields[name].dims[0] == CELL:
                cell_data[name] = np.split(values, block_ends[:-1])
            else:
                point_data[name] = values
        points = _in_three_dimensions(points)
        meshio = require("meshio", "mesh", "Meshes")
        return meshio.Mesh(points, list(cells), point_data, cell_data)

    def _dataset(self, states: ArrayLike, times: ArrayLike) -> Any:
        """Return the run as an `xarray.Dataset`, with the time in the file's own numbers."""
        clock = self._clock
        file_times = clock.origin + np.asarray(times, np.float64) / (clock.seconds or 1)
        fields = {}
        for name, values in self.split(states).items():
            variable = self._fields[name]
            fields[name] = ((clock.name, *variable.dims), values, variable.attrs)
        coords = {name: (each.dims, each.values, each.attrs) for name, each in self._coords.items()}
        coords[clock.name] = ((clock.name,), file_times, clock.attrs)
        return require("xarray", "netcdf", "NetCDF files").Dataset(fields, coords)

    @property
    def _columns(self) -> dict[str, slice]:
        """Where each field lies among the states."""
        columns = {}
        start = 0
        for name, shape in self.shapes.items():
            stop = start + int(math.prod(shape))
            columns[name] = slice(start, stop)
            start = stop
        return columns

    def _label(self, state: int) -> str:
        """Return the name of the state with this index, such as `u[3, 14]`."""
        columns = self._columns
        name = next(name for name in columns if state < columns[name].stop)
        position = np.unravel_index(state - columns[name].start, self.shapes[name])
        indices = [int(index) for index in position]
        return f"{name}{indices}" if indices else name

    def _with_names(self, names: Iterable[str]) -> "Grid":
        """Return the same grid, with these names for its fields."""
        return replace(self, _fields=dict(zip(names, self._fields.values(), strict=True)))

    def _netcdf_names(self) -> dict[str, str]:
        """Return each field's name in a NetCDF file, where it must differ from the axes' names."""
        axes = [dim for each in self._fields.values() for dim in each.dims]
        reserved = [self._clock.name, *self._coords, *axes]
        return renamed(self._fields, netcdf_name, map(netcdf_name, reserved))

    def _spellings(self) -> list[list[str]]:
        """Return the fields' names as they are, and as each format that we write holds them."""
        return [
            list(self._fields),
            list(renamed(self._fields, vtu_name).values()),
            list(renamed(self._fields, legacy_vtk_name).values()),
            list(self._netcdf_names().values()),
        ]

    def _difference(self, other: "Grid") -> str | None:
        """Say why states on `other` cannot stand for states on this grid; None if they can."""
        # Bare arrays have only a shape, so their names are not compared.
        named = bool(self._coords and other._coords)
        names = list(other._fields)
        is_renamed = named and names != list(self._fields) and names not in self._spellings()
        if is_renamed or self._layout(named) != other._layout(named):
            return f"the fields are {other}, not {self}"
        return self._difference_in_units(other, named) or self._difference_in_places(other)

    def _difference_in_units(self, other: "Grid", named: bool) -> str | None:
        """Name a unit that differs: the time's, or if the grids are `named`, a field's."""
        units = [("the time", self._clock.units, other._clock.units)]
        if named:
            fields = zip(self._fields.items(), other._fields.values(), strict=True)
            for (name, our_field), their_field in fields:
                units.append((name, our_field.attrs.get("units"), their_field.attrs.get("units")))
        for name, ours, theirs in units:
            if ours is not None and theirs is not None and ours != theirs:
                return f"{name} is in {theirs}, not {ours}"
        return None

    def _difference_in_places(self, other: "Grid") -> str | None:
        """Say if the cells differ, or without cells, which coordinate does."""
        if self._cells and other._cells:  # Such a mesh may move, but not be numbered anew.
            if np.array_equal(self._connectivity(), other._connectivity()):
                return None
            return "the mesh has other cells"
        for name, coordinate in self._coords.items():
            their_coordinate = other._coords.get(name) or other._coords.get(netcdf_name(name))
            if not coordinate.dims or their_coordinate is None:
                continue
            ours = coordinate.values
            theirs = their_coordinate.values
            if name == POINTS:
                ours = _in_three_dimensions(ours)
                theirs = _in_three_dimensions(theirs)
            if not _are_close(ours, theirs):
                return f"the coordinate {name!r} has other values, or another order"
        return None

    def _connectivity(self) -> Array:
        """Return the points of all cells, as one flat array."""
        return np.concatenate([nodes.ravel() for _, nodes in self._cells])

    def _layout(self, named: bool) -> list[Any]:
        """List each field's axes that are longer than 1: their lengths, and if `named`, names."""
        layout = []
        for variable in self._fields.values():
            axes = list(zip(map(netcdf_name, variable.dims), variable.shape, strict=True))
            if named and POINTS in self._coords and axes:
                # VTK holds a tensor as one row of components.
                axes = [axes[0], ("components", math.prod(variable.shape[1:]))]
            layout.append([(name if named else "", length) for name, length in axes if length > 1])
        return layout

    def _to_json(self) -> dict[str, Any]:
        return {
            "fields": {name: _variable_to_json(each) for name, each in self._fields.items()},
            "coords": {name: _variable_to_json(each) for name, each in self._coords.items()},
            "cells": [[kind, packed(nodes)] for kind, nodes in self._cells],
            "clock": asdict(self._clock),
        }

    @classmethod
    def _from_json(cls, saved: dict[str, Any]) -> "Grid":
        fields = {name: _variable_from_json(each) for name, each in saved["fields"].items()}
        coords = {name: _variable_from_json(each) for name, each in saved["coords"].items()}
        cells = [(kind, unpacked(nodes)) for kind, nodes in saved["cells"]]
        return cls(fields, coords, cells, Clock(**saved["clock"]))

    def __str__(self) -> str:
        descriptions = []
        for name, variable in self._fields.items():
            axes = [
                f"{dim} {length}" if self._coords else str(length)
                for dim, length in zip(variable.dims, variable.shape, strict=True)
            ]
            descriptions.append(f"{name} ({' × '.join(axes)})" if axes else name)
        return ", ".join(descriptions)

    def __repr__(self) -> str:
        return f"Grid({self})"


def of_shapes(shapes: dict[str, Sequence[int]]) -> Grid:
    """Return the grid of bare arrays with these `shapes`. One without a name is called `state`."""
    return Grid({name or "state": Variable.unnamed(shape) for name, shape in shapes.items()})


def packed(array: Array) -> list[Any]:
    """Return `array` as JSON, in a third of the room that its digits would take."""
    return [array.dtype.str, array.shape, base64.b64encode(array.tobytes()).decode()]


def unpacked(saved: list[Any]) -> Array:
    """Return the read-only array that `packed` turned into `saved`."""
    dtype, shape, text = saved
    return np.frombuffer(base64.b64decode(text), dtype).reshape(shape)


def _variable_to_json(variable: Variable) -> list[Any]:
    values = None if variable.values is None else packed(variable.values)
    return [variable.dims, variable.shape, variable.attrs, values]


def _variable_from_json(saved: list[Any]) -> Variable:
    dims, shape, attrs, values = saved
    return Variable(tuple(dims), tuple(shape), attrs, values and unpacked(values))


def _in_three_dimensions(points: Array) -> Array:
    """Pad points on a line or in a plane with zeros, as VTK has three coordinates."""
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


def _are_close(a: Array, b: Array) -> bool:
    """Return whether two coordinates agree: numbers to about float32, anything else exactly."""
    are_numbers = a.dtype.kind in "iuf" and b.dtype.kind in "iuf"
    if a.shape != b.shape or not are_numbers:
        return np.array_equal(a, b)
    size = np.abs(a).max(initial=0, where=np.isfinite(a))
    return np.allclose(a, b, rtol=0, atol=1e-6 * size, equal_nan=True)
