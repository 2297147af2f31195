"""MED, Tecplot, PLY and AVS files through meshio, with checks for what it would misread.

Each format's own `read` is called, since `meshio.read` ends the process if a file is damaged.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from quadkeras.data.trajectories import listed
from quadkeras.io.fields.mesh_records import Record, records_of_meshio
from quadkeras.io.options import Options
from quadkeras.utils.limits import Refusal


def read_med(path: Path, options: Options) -> list[Record]:
    """The fields of a MED file, at every step."""
    import h5py
    import meshio

    # meshio makes each step a field of its own, whose name holds the rounded time.
    steps = {}
    with h5py.File(path, "r") as file:
        cell_types = _med_cell_types(file)
        for name, field in file.get("CHA", {}).items():
            for step, key in enumerate(sorted(field)):
                own_types = {part.partition(".")[2] for part in field[key] if part != "NOE"}
                if own_types and own_types != cell_types:
                    raise Refusal(
                        f"The field {name!r} has no values on the cells of type "
                        f"{listed(sorted(cell_types - own_types))}, so meshio cannot read the "
                        "file. Save the mesh without those cells, or save it as .vtu."
                    )
                time = float(field[key].attrs.get("PDT", 0))
                label = name if len(field) == 1 else f"{name}[{step}] - {time:g}"
                steps[label] = {"name": name, "time": time, "step": step}
    records = records_of_meshio(meshio.med.read(str(path)))
    return [replace(record, **steps.get(record.name, {})) for record in records]


def _med_cell_types(file: Any) -> set[str]:
    mesh = next(iter(file["ENS_MAA"].values()))
    if "NOE" not in mesh:  # It is in a group for its time step.
        mesh = next(iter(mesh.values()))
    return set(mesh["MAI"])


def read_tecplot(path: Path, options: Options) -> list[Record]:
    """The fields of a Tecplot file. meshio stops after the first zone, and splits long names."""
    import meshio

    text = path.read_bytes()
    zones = list(re.finditer(rb"(?im)^[ \t]*ZONE\b", text))
    if len(zones) > 1:
        raise Refusal(
            f"The file holds {len(zones)} zones. Merge the parts of the mesh into one zone, and "
            "save a file for each time."
        )
    if re.search(rb"(?i)\b(SOLUTIONTIME|STRANDID)\s*=", text):
        raise Refusal("meshio reads no zone with a SOLUTIONTIME or a STRANDID. Save it as .vtu.")
    variables = re.search(rb"(?ims)^\s*VARIABLES(.*?)^\s*(?:ZONE|TITLE|\w*AUXDATA)\b", text)
    names = re.findall(rb'"([^"]*)"', variables[1] if variables else b"")
    for name in names:
        if len(name.replace(b",", b" ").split()) > 2:
            raise Refusal(
                f"The variable {name.decode('latin-1')!r} has more than two words in its name, "
                "which meshio misreads. Join them with underscores."
            )
    mesh = meshio.tecplot.read(str(path))
    if mesh.points.shape[1] + len(mesh.point_data) + len(mesh.cell_data) < len(names):
        raise Refusal(
            "Two variables have the same name but for capitals, and meshio keeps one. Rename one."
        )
    return records_of_meshio(mesh)


def read_ply(path: Path, options: Options) -> list[Record]:
    """The fields of a PLY file. In binary, meshio misreads `uchar` and the faces' values."""
    import meshio

    header = path.read_bytes().partition(b"end_header")[0].decode()
    is_binary = "format binary" in header
    if is_binary and header.partition("element face")[2].count("\nproperty") > 1:
        raise Refusal("Values on the faces of a binary .ply file are not read. Save it as text.")
    try:
        mesh = meshio.ply.read(str(path))
    except ValueError as error:
        if "Incompatible cell data" in str(error):
            raise Refusal(
                "meshio cannot read values on faces of mixed sizes. Split them into triangles, or "
                "save the mesh as .vtu."
            ) from None
        raise
    for name in re.findall(r"property uchar (\S+)", header):
        if name in mesh.point_data:
            mesh.point_data[name] = mesh.point_data[name].astype("uint8")
    return records_of_meshio(mesh)


def read_avs(path: Path, options: Options) -> list[Record]:
    """The fields of an AVS UCD file."""
    import meshio

    return records_of_meshio(meshio.avsucd.read(str(path)))
