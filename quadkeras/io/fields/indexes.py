"""ParaView's `.pvd` and `.series` files, which list snapshots and their times."""

import json
from pathlib import Path

import numpy as np
from defusedxml import ElementTree

from quadkeras.utils import limits
from quadkeras.utils.typing import Array

INDEXES = (".pvd", ".series")


def read_index(path: Path) -> tuple[list[Path], Array]:
    """The files and their times, in order of time."""
    parts = []
    with limits.parsing(path.suffix):
        if path.suffix.lower() == ".series":
            steps = [(x["time"], x["name"]) for x in json.loads(path.read_bytes())["files"]]
        else:
            entries = list(ElementTree.parse(path).iter("DataSet"))
            if not all(x.get("timestep") for x in entries):
                raise limits.Refusal(
                    "It lists a file without a timestep. Add the times, or name the files "
                    "themselves."
                )
            steps = [(x.attrib["timestep"], x.attrib["file"]) for x in entries]
            parts = [(x.get("group") or "", x.get("part") or "0") for x in entries]
        times, names = zip(*sorted((float(time), name) for time, name in steps), strict=True)
    paths = [path.parent / name.replace("\\", "/") for name in names]
    lost = [each for each in paths if not each.is_file()]
    if lost:
        raise ValueError(f"It lists {lost[0]}, which is not there. Copy the whole series.")
    for k in range(1, len(times)):
        if times[k] == times[k - 1]:
            raise ValueError(
                f"It lists several files for one time: {names[k - 1]} and {names[k]} at "
                f"{times[k]:g}. If they are parts of the mesh, list each time's as the pieces of "
                "a .pvtu file, or merge them in ParaView. If a restart wrote one, remove its entry."
            )
    # A part that is new at every time only counts the steps.
    if 1 < len(set(parts)) < len(parts):
        raise ValueError(
            "It lists several parts, each at times of its own. List one part, or save all at the "
            "same times and merge them in ParaView."
        )
    return paths, np.array(times)
