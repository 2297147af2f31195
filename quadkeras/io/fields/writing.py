"""A forecast on the grid that its data came on: as NetCDF, or as a VTK series for ParaView."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.data.grid import Grid
from quadkeras.io.fields.netcdf_writing import check_netcdf, write_netcdf
from quadkeras.io.fields.vtk_writing import Series
from quadkeras.utils.typing import Array


def targets(path: Path) -> list[Path]:
    """What a forecast under the name `path` replaces."""
    if _is_netcdf(path):
        return [path]
    series = Series(path)
    return [series.index, series.folder]


def check_target(path: Path) -> None:
    """Refuse a path that could not be written. Call this before long work."""
    if _is_netcdf(path):
        check_netcdf(path)
    else:
        Series(path).check()


def write_fields(path: Path, grid: Grid, times: ArrayLike, blocks: Iterable[Array]) -> Path:
    """Write the states, which come some rows at a time, and return the file to open."""
    check_target(path)
    if _is_netcdf(path):
        write_netcdf(path, grid, np.asarray(times), blocks)
        return path
    series = Series(path)
    series.write(grid, np.asarray(times), blocks)
    return series.index


def _is_netcdf(path: Path) -> bool:
    return path.suffix.lower() == ".nc"
