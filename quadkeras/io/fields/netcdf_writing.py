"""A forecast as a NetCDF file."""

import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from quadkeras.data.field_names import netcdf_name
from quadkeras.data.grid import Grid
from quadkeras.utils.extras import require
from quadkeras.utils.files import atomic_file, check_file
from quadkeras.utils.marks import FORECAST
from quadkeras.utils.typing import Array

# xarray copies the mark into files that are derived from ours. Their variables tell them apart.
_SHAPES = "quadkeras_shapes"


def check_netcdf(path: Path) -> None:
    """Refuse a path that `write_netcdf` would refuse."""
    require("xarray", "netcdf", "NetCDF files")
    require("netCDF4", "netcdf", "NetCDF files")
    check_file(path, _is_forecast)


def write_netcdf(path: Path, grid: Grid, times: Array, blocks: Iterable[Array]) -> None:
    """Write the states, which come some rows at a time."""
    import netCDF4

    grid = _with_legal_fields(grid)
    clock = netcdf_name(grid._clock.name)
    done = 0
    with atomic_file(path, _is_forecast) as draft:
        for block in blocks:
            rows = slice(done, done + len(block))
            part = grid._dataset(block, times[rows])
            axes = {*part.dims, *part.coords}
            part = part.rename({k: netcdf_name(k) for k in axes if netcdf_name(k) != k})
            if done:
                with netCDF4.Dataset(draft, "a") as file:
                    for key in (clock, *part.data_vars):
                        file[key][rows] = part[key].values
            else:
                plain = {key: {"_FillValue": None} for key in part.coords}
                part.to_netcdf(draft, engine="netcdf4", encoding=plain, unlimited_dims=[clock])
            done += len(block)
        with netCDF4.Dataset(draft, "a") as file:
            file.setncatts({"source": FORECAST, _SHAPES: _shapes(file)})


def _with_legal_fields(grid: Grid) -> Grid:
    """A field whose name has to change keeps it as its `long_name`."""
    fields = {}
    for name, legal in grid._netcdf_names().items():
        field = grid._fields[name]
        if legal != name:
            field = replace(field, attrs={"long_name": name} | field.attrs)
        fields[legal] = field
    return replace(grid, _fields=fields)


def _shapes(file: Any) -> str:
    return json.dumps({name: each.shape for name, each in file.variables.items()}, sort_keys=True)


def _is_forecast(path: Path) -> bool:
    import netCDF4

    try:
        with netCDF4.Dataset(path) as file:
            if str(getattr(file, "source", "")) != FORECAST or file.groups:
                return False
            # Release 0.1 recorded no shapes.
            return _SHAPES not in file.ncattrs() or file.getncattr(_SHAPES) == _shapes(file)
    except OSError:
        return False
