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

# The coordinate that holds a mesh's points, and the axes of the fields on its points and cells.
POINTS, POINT, CELL = "mesh_points", "point", "cell"


@dataclass(frozen=True, eq=False)
class Variable:
    """One time's worth of a field, or a coordinate, which also has `values`."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: dict[str, Any] = field(default_factory=dict)
    values: Any = None

    @classmethod
    def unnamed(cls, shape: Sequence[int]) -> "Variable":
        """A field whose axes have no names. Its length is in each name, as fields may differ."""
        return cls(tuple(f"axis{k}_{n}" for k, n in enumerate(shape)), tuple(shape))


@dataclass(frozen=True)
class Clock:
    """A file's time. If it holds dates, `origin` is its value at 0, and `seconds` its unit."""

    name: str = "time"
    attrs: dict[str, Any] = field(default_factory=dict)
    origin: float = 0.0
    seconds: float | None = None

    @property
    def units(self) -> str | None:
        """Of the times of the data, if the file says."""
        return "seconds" if self.seconds else self.attrs.get("units")


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """The layout of states that are fields: each flattened, one after the other.

    It is the `grid` of data that were read from fields, and of a solution that was fitted to them.
    """

    _fields: dict[str, Variable]
    _coords: dict[str, Variable] = field(default_factory=dict)
    _cells: Sequence[tuple[str, Array]] = ()
    _clock: Clock = field(default_factory=Clock)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Each field's shape at one time."""
        return {name: each.shape for name, each in self._fields.items()}

    def split(self, states: ArrayLike) -> dict[str, Array]:
        """Each field, as `(..., *shape)`, of the states `(..., N)`."""
        x, columns = np.asarray(states, np.float64), self._columns
        if x.shape[-1:] != (n := sum(map(math.prod, self.shapes.values())),):
            raise ValueError(f"The grid has {n} states, but got an array of shape {x.shape}.")
        return {k: x[..., columns[k]].reshape(x.shape[:-1] + s) for k, s in self.shapes.items()}

    def to_xarray(self, states: ArrayLike, times: ArrayLike) -> Any:
        """The states `(T, N)` as an `xarray.Dataset`. Dates count from the data's first sample."""
        dataset = self._dataset(states, times)
        return require("xarray", "netcdf", "Datasets").decode_cf(
            dataset, decode_times=bool(self._clock.seconds), decode_timedelta=False
        )

    def to_mesh(self, state: ArrayLike) -> Any:
        """One state `(N,)` as a `meshio.Mesh`, if the data came on a mesh or on listed points."""
        if POINTS not in self._coords:
            raise ValueError("The data did not come on a mesh. Use to_xarray, or write a .nc file.")
        points, on_points, on_cells = self._coords[POINTS].values, {}, {}
        cells = self._cells or [("vertex", np.arange(len(points))[:, None])]
        for name, values in self.split(state).items():
            if self._fields[name].dims[0] == CELL:
                on_cells[name] = np.split(values, np.cumsum([len(x) for _, x in cells])[:-1])
            else:
                on_points[name] = values
        points = _in_space(points)
        return require("meshio", "mesh", "Meshes").Mesh(points, list(cells), on_points, on_cells)

    def _dataset(self, states: ArrayLike, times: ArrayLike) -> Any:
        """With the time in the file's own numbers."""
        clock = self._clock
        t = clock.origin + np.asarray(times, np.float64) / (clock.seconds or 1)
        fields = {
            name: ((clock.name, *self._fields[name].dims), values, self._fields[name].attrs)
            for name, values in self.split(states).items()
        }
        coords = {name: (each.dims, each.values, each.attrs) for name, each in self._coords.items()}
        coords[clock.name] = (clock.name,), t, clock.attrs
        return require("xarray", "netcdf", "NetCDF files").Dataset(fields, coords)

    @property
    def _columns(self) -> dict[str, slice]:
        ends = np.cumsum([0, *map(math.prod, self.shapes.values())]).tolist()
        return dict(zip(self._fields, map(slice, ends, ends[1:]), strict=False))

    def _label(self, state: int) -> str:
        """A state's name, such as `u[3, 14]`."""
        name, own = next(pair for pair in self._columns.items() if state < pair[1].stop)
        spot = np.unravel_index(state - own.start, self.shapes[name])
        return f"{name}{list(map(int, spot))}" if spot else name

    def _with_names(self, names: Iterable[str]) -> "Grid":
        """The same grid, with these names for its fields."""
        return replace(self, _fields=dict(zip(names, self._fields.values(), strict=True)))

    def _netcdf_names(self) -> dict[str, str]:
        """Each field's name in a NetCDF file, where it must differ from those of the axes."""
        axes = [dim for each in self._fields.values() for dim in each.dims]
        reserved = [self._clock.name, *self._coords, *axes]
        return renamed(self._fields, netcdf_name, map(netcdf_name, reserved))

    def _spellings(self) -> list[list[str]]:
        """The fields' names as they are, and as each format that we write holds them."""
        written = [renamed(self._fields, legal) for legal in (vtu_name, legacy_vtk_name)]
        written.append(self._netcdf_names())
        return [list(self._fields), *(list(names.values()) for names in written)]

    def _difference(self, other: "Grid") -> str | None:
        """Why states on `other` cannot stand for states on this grid."""
        # Bare arrays have only a shape, so their names are not compared.
        named = bool(self._coords and other._coords)
        names = list(other._fields)
        is_renamed = named and names != list(self._fields) and names not in self._spellings()
        if is_renamed or self._layout(named) != other._layout(named):
            return f"the fields are {other}, not {self}"
        if None not in (units := (other._clock.units, self._clock.units)) and len(set(units)) > 1:
            return "the time is in {}, not {}".format(*units)
        for name, their_name in zip(self._fields, names, strict=True) if named else ():
            units = (
                other._fields[their_name].attrs.get("units"),
                self._fields[name].attrs.get("units"),
            )
            if None not in units and len(set(units)) > 1:
                return "{} is in {}, not {}".format(name, *units)
        if self._cells and other._cells:  # Such a mesh may move, but not be numbered anew.
            a, b = (np.concatenate([x.ravel() for _, x in each._cells]) for each in (self, other))
            return None if np.array_equal(a, b) else "the mesh has other cells"
        for name, each in self._coords.items():
            theirs = other._coords.get(name) or other._coords.get(netcdf_name(name))
            if not each.dims or theirs is None:
                continue
            a, b = each.values, theirs.values
            if not (_close(_in_space(a), _in_space(b)) if name == POINTS else _close(a, b)):
                return f"the coordinate {name!r} has other values, or another order"
        return None

    def _layout(self, named: bool) -> list[Any]:
        """Each field's axes that are longer than 1: their lengths, and if `named` their names."""
        layout = []
        for each in self._fields.values():
            axes = [(netcdf_name(k), n) for k, n in zip(each.dims, each.shape, strict=True)]
            if named and POINTS in self._coords and axes:
                # VTK holds a tensor as one row of components.
                axes = [axes[0], ("components", math.prod(each.shape[1:]))]
            layout.append([(name if named else "", n) for name, n in axes if n > 1])
        return layout

    def _to_json(self) -> dict[str, Any]:
        def record(x: Variable) -> list[Any]:
            return [x.dims, x.shape, x.attrs, None if x.values is None else packed(x.values)]

        return {
            "fields": {name: record(each) for name, each in self._fields.items()},
            "coords": {name: record(each) for name, each in self._coords.items()},
            "cells": [[kind, packed(nodes)] for kind, nodes in self._cells],
            "clock": asdict(self._clock),
        }

    @classmethod
    def _from_json(cls, saved: dict[str, Any]) -> "Grid":
        fields, coords = (
            {
                name: Variable(tuple(dims), tuple(shape), attrs, values and unpacked(values))
                for name, (dims, shape, attrs, values) in saved[key].items()
            }
            for key in ("fields", "coords")
        )
        cells = [(kind, unpacked(nodes)) for kind, nodes in saved["cells"]]
        return cls(fields, coords, cells, Clock(**saved["clock"]))

    def __str__(self) -> str:
        def axes(x: Variable) -> str:
            pairs = zip(x.dims, x.shape, strict=True)
            return " × ".join(f"{k} {n}" if self._coords else str(n) for k, n in pairs)

        return ", ".join(f"{k} ({axes(x)})" if x.dims else k for k, x in self._fields.items())

    def __repr__(self) -> str:
        return f"Grid({self})"


def of_shapes(shapes: dict[str, Sequence[int]]) -> Grid:
    """The grid of bare arrays. One without a name is called `state`."""
    return Grid({name or "state": Variable.unnamed(shape) for name, shape in shapes.items()})


def packed(array: Array) -> list[Any]:
    """An array as JSON, in a third of the room that its digits would take."""
    return [array.dtype.str, array.shape, base64.b64encode(array.tobytes()).decode()]


def unpacked(saved: list[Any]) -> Array:
    dtype, shape, text = saved
    return np.frombuffer(base64.b64decode(text), dtype).reshape(shape)


def _in_space(points: Array) -> Array:
    """Points on a line or in a plane get zeros, as VTK has three coordinates."""
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


def _close(a: Array, b: Array) -> bool:
    if a.shape != b.shape or not {a.dtype.kind, b.dtype.kind} <= set("iuf"):
        return np.array_equal(a, b)
    size = np.abs(a).max(initial=0, where=np.isfinite(a))
    return np.allclose(a, b, rtol=0, atol=1e-6 * size, equal_nan=True)
