"""A forecast as a VTK series for ParaView: an index, and a folder with a file for each time."""

import json
import re
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from quadkeras.data.field_names import legacy_vtk_name, renamed, vtu_name
from quadkeras.data.grid import CELL, POINTS, Grid
from quadkeras.utils.extras import require
from quadkeras.utils.files import atomic_file, atomic_folder, check_file, check_folder
from quadkeras.utils.marks import FORECAST, first_bytes
from quadkeras.utils.typing import Array

# Release 0.1 marked only the index, and did not add these words.
_INDEX_MARK = f"{FORECAST}, as is each of its files"
_MESHIO_CREDIT = re.compile(rb"(This file was created|written) by meshio v[\w.]+")
_ENTITIES = {'"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"}


class Series:
    """The series that a name ending in `.pvd`, `.vtu` or `.vtk` stands for."""

    def __init__(self, path: Path) -> None:
        self.is_legacy = path.suffix.lower() == ".vtk"
        self.suffix = ".vtk" if self.is_legacy else ".vtu"
        self.folder = path.expanduser().with_suffix("")
        # A `.pvd` cannot list legacy files.
        self.index = path.expanduser().with_suffix(".vtk.series" if self.is_legacy else ".pvd")

    def check(self) -> None:
        """Refuse an index or a folder that `write` would refuse."""
        require("meshio", "mesh", "Meshes")
        check_file(self.index, _is_forecast)
        check_folder(self.folder, self._holds_only_steps)

    def write(self, grid: Grid, times: Array, blocks: Iterable[Array]) -> None:
        """Write the states, which come some rows at a time."""
        needs_cells = any(CELL in field.dims for field in grid._fields.values())
        if POINTS not in grid._coords or (needs_cells and not grid._cells):
            raise ValueError(
                f"The model's data did not come on a mesh. Write {self.folder}.nc, which "
                "ParaView opens too."
            )
        width = max(len(str(len(times) - 1)), 4)
        names = [f"{self.folder.name}_{k:0{width}}{self.suffix}" for k in range(len(times))]
        grid = grid._with_names(self._field_names(grid))
        with (
            atomic_file(self.index, _is_forecast) as index,
            atomic_folder(self.folder, self._holds_only_steps) as folder,
        ):
            for name, state in zip(names, chain.from_iterable(blocks), strict=True):
                self._write_step(grid.to_mesh(np.ascontiguousarray(state)), folder / name)
            index.write_text(self._listing(names, times.tolist()), encoding="utf-8")

    def _field_names(self, grid: Grid) -> Iterable[str]:
        if self.is_legacy:
            return renamed(grid.shapes, legacy_vtk_name).values()
        # meshio puts names into its XML unescaped, and in the locale's encoding.
        escaped = [escape(name, _ENTITIES) for name in renamed(grid.shapes, vtu_name).values()]
        return [name.encode("ascii", "xmlcharrefreplace").decode() for name in escaped]

    def _write_step(self, mesh: Any, file: Path) -> None:
        for name, values in mesh.point_data.items():
            mesh.point_data[name] = self._components(values)
        for name, blocks in mesh.cell_data.items():
            mesh.cell_data[name] = [self._components(values) for values in blocks]
        mesh.write(file)
        _mark(file)

    def _components(self, values: Array) -> Array:
        """VTK holds a tensor as one row of components."""
        if values.ndim == 1:
            return values
        rows = values.reshape(len(values), -1)
        # Without a third axis, meshio's legacy writer would pad two components to three.
        return rows[..., None] if self.is_legacy else rows

    def _listing(self, names: list[str], times: list[float]) -> str:
        steps = [(f"{self.folder.name}/{x}", t) for x, t in zip(names, times, strict=True)]
        if self.is_legacy:
            files = [{"name": name, "time": time} for name, time in steps]
            series = {"file-series-version": "1.0", "source": _INDEX_MARK, "files": files}
            return json.dumps(series, indent=1)
        entries = "".join(f'<DataSet timestep="{t!r}" file={quoteattr(x)}/>\n' for x, t in steps)
        return (
            f'<?xml version="1.0"?>\n<!-- {_INDEX_MARK} -->\n'
            '<VTKFile type="Collection" version="0.1">\n'
            f"<Collection>\n{entries}</Collection>\n</VTKFile>\n"
        )

    def _holds_only_steps(self, folder: Path) -> bool:
        step_name = re.compile(re.escape(self.folder.name) + rf"(_\d+\{self.suffix})")
        unmarked = self._unmarked_steps()
        for entry in folder.iterdir():
            step = step_name.fullmatch(entry.name)
            if not step or entry.is_symlink() or not entry.is_file():
                return False
            if step[1] not in unmarked and not _is_forecast(entry):
                return False
        return True

    def _unmarked_steps(self) -> set[str]:
        """The ends of the names, such as `_0003.vtu`, in an index of release 0.1."""
        if not self.index.is_file() or not _is_forecast(self.index):
            return set()
        text = self.index.read_text(encoding="utf-8")
        return set() if _INDEX_MARK in text else set(re.findall(r"_\d+\.vt[uk]", text))


def _mark(file: Path) -> None:
    """Write our mark over meshio's, since it takes no title or comment."""
    start = _MESHIO_CREDIT.sub(
        lambda credit: FORECAST.encode().ljust(len(credit[0])), first_bytes(file), count=1
    )
    with file.open("r+b") as stream:
        stream.write(start)


def _is_forecast(file: Path) -> bool:
    return FORECAST.encode() in first_bytes(file)
