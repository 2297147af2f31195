"""A forecast on the grid that its data came on: as NetCDF, or as a VTK series for ParaView."""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.data.grid import POINTS, Grid
from quadkeras.utils.extras import require
from quadkeras.utils.files import atomic_file, atomic_folder, check_file, check_folder
from quadkeras.utils.typing import Array

_MARK = "A forecast by quadkeras"


def check_target(path: Path, grid: Grid | None = None) -> None:
    """Refuse what could not be written. Without a `grid`, whatever can be told without it."""
    if path.suffix.lower() == ".nc":
        require("xarray", "netcdf", "NetCDF files")
        require("netCDF4", "netcdf", "NetCDF files")
        check_file(path)
        return
    require("meshio", "mesh", "Meshes")
    index = _index(path)
    check_file(index, _is_ours)
    check_folder(path.with_suffix(""), lambda _: _is_ours(index))
    if grid and POINTS not in grid._coords:
        raise ValueError(
            f"The model's data did not come on a mesh. Write {path.with_suffix('.nc')}, which "
            "ParaView opens too."
        )


def write_fields(path: Path, grid: Grid, times: ArrayLike, blocks: Iterable[Array]) -> Path:
    """Write the states, which come some rows at a time, and return the file to open."""
    check_target(path, grid)
    write = _write_netcdf if path.suffix.lower() == ".nc" else _write_series
    return write(path, grid, np.asarray(times), blocks)


def _write_netcdf(path: Path, grid: Grid, times: Array, blocks: Iterable[Array]) -> Path:
    import netCDF4

    name, done = grid._clock.name, 0
    with atomic_file(path) as draft:
        for block in blocks:
            part = grid._dataset(block, times[done : done + len(block)])
            # NetCDF keeps the slash for groups.
            part = part.rename({k: k.replace("/", "_") for k in part.data_vars if "/" in k})
            if done:
                with netCDF4.Dataset(draft, "a") as file:
                    for key in (name, *part.data_vars):
                        file[key][done : done + len(block)] = part[key].values
            else:
                plain = {key: {"_FillValue": None} for key in part.coords}
                part.attrs["source"] = _MARK
                part.to_netcdf(draft, engine="netcdf4", encoding=plain, unlimited_dims=[name])
            done += len(block)
    return path


def _write_series(path: Path, grid: Grid, times: Array, blocks: Iterable[Array]) -> Path:
    index, folder = _index(path), path.with_suffix("")
    suffix = ".vtu" if index.suffix == ".pvd" else ".vtk"
    width = max(len(str(len(times) - 1)), 4)
    names = [f"{folder.name}_{k:0{width}}{suffix}" for k in range(len(times))]
    steps = [(f"{folder.name}/{x}", t) for x, t in zip(names, times.tolist(), strict=True)]
    if suffix == ".vtk":
        files = [{"name": name, "time": time} for name, time in steps]
        text = json.dumps({"file-series-version": "1.0", "source": _MARK, "files": files}, indent=1)
    else:
        entries = "".join(f'<DataSet timestep="{t!r}" file={quoteattr(x)}/>\n' for x, t in steps)
        text = (
            f'<?xml version="1.0"?>\n<!-- {_MARK} -->\n<VTKFile type="Collection" version="0.1">\n'
            f"<Collection>\n{entries}</Collection>\n</VTKFile>\n"
        )
    with (
        atomic_file(index, _is_ours) as listing,
        atomic_folder(folder, lambda _: _is_ours(index)) as draft,
    ):
        for name, state in zip(names, (row for block in blocks for row in block), strict=True):
            mesh = grid.to_mesh(np.ascontiguousarray(state))
            for fields in (mesh.point_data, mesh.cell_data) if suffix == ".vtk" else ():
                for key in list(fields):  # The legacy format ends a name at a space.
                    fields[key.replace(" ", "_")] = fields.pop(key)
            mesh.write(draft / name)
        listing.write_text(text, encoding="utf-8")
    return index


def _index(path: Path) -> Path:
    """A `.pvd` cannot list legacy files."""
    return path.with_suffix(".vtk.series" if path.suffix.lower() == ".vtk" else ".pvd")


def _is_ours(index: Path) -> bool:
    with suppress(OSError), index.open("rb") as stream:
        return _MARK.encode() in stream.read(200)
    return False
