"""Which of the files and folders that `read` is given belong together."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from quadkeras.data.trajectories import listed
from quadkeras.io.fields.joining import read_datasets
from quadkeras.io.fields.meshes import INDEXES, MESHES, read_index
from quadkeras.io.fields.names import in_order, template
from quadkeras.io.fields.netcdf import is_netcdf
from quadkeras.io.fields.snapshots import holds_one_time, read_snapshots
from quadkeras.io.formats.registry import is_registered
from quadkeras.io.options import EACH, Options
from quadkeras.io.table import FileRun


@dataclass(frozen=True)
class Series:
    """Files that are read together."""

    name: str
    runs: Callable[[Options], list[FileRun]]

    def __str__(self) -> str:
        return self.name


def gathered(sources: Sequence[Any], options: Options) -> list[Any]:
    """The `sources`, with a `Series` or its runs' files for each folder, and for loose fields."""
    folders = [x for x in sources if isinstance(x, Path) and x.is_dir()]
    loose = [x for x in sources if not (isinstance(x, Path) and x.is_dir())]
    found = _together(loose, None, options, options.each == "step") if loose else []
    for folder in folders:
        try:
            found += _of_folder(folder, options)
        except ValueError as error:
            raise ValueError(f"{folder}: {error}") from error
    return found


def _kind(source: Any) -> str:
    if isinstance(source, Path):
        if is_registered(source):
            return "other"
        if (suffix := source.suffix.lower()) in (*INDEXES, *MESHES):
            return "index" if suffix in INDEXES else "mesh"
    return "netcdf" if is_netcdf(source) else "other"


def _together(sources: list[Any], folder: Path | None, options: Options, steps: bool) -> list[Any]:
    """`steps` says whether files of no telling kind are snapshots."""
    kinds, are_files = set(map(_kind, sources)), all(isinstance(x, Path) for x in sources)
    if len(kinds) > 1:
        return [each for x in sources for each in _together([x], None, options, False)]
    ends = dict.fromkeys([sources[0], sources[-1]]) if are_files else ["the xarray data"]
    name = str(folder or " to ".join(map(str, ends)))
    if kinds == {"netcdf"}:
        return [Series(name, partial(read_datasets, in_order(sources) if are_files else sources))]
    if kinds == {"index"}:
        return [Series(str(path), partial(_indexed, path)) for path in sources]
    if are_files and options.each != "run" and (steps or kinds == {"mesh"}):
        paths = in_order(sources)
        return [Series(name, lambda options: [read_snapshots(paths, None, options)])]
    if kinds == {"mesh"}:
        return [Series(str(path), partial(_alone, path)) for path in sources]
    return sources


def _indexed(path: Path, options: Options) -> list[FileRun]:
    return [read_snapshots(*read_index(path), options)]


def _alone(path: Path, options: Options) -> list[FileRun]:
    return [read_snapshots([path], None, options)]


def _of_folder(folder: Path, options: Options) -> list[Any]:
    files = [x for x in folder.iterdir() if x.is_file() and not x.name.startswith((".", "~$"))]
    if not files:
        raise ValueError(f"The folder holds no files. Name them, as in {folder / '*' / 'u.vtu'}.")
    if indexes := [path for path in files if _kind(path) == "index"]:
        return _together(in_order(indexes), None, options, True)
    # An XDMF file keeps its arrays in an HDF5 file beside it.
    files = [path for path in files if path.suffix.lower() in (".xdmf", ".xmf")] or files
    suffixes = Counter(path.suffix for path in files).most_common(2)
    if len(suffixes) > 1 and suffixes[1][1] == suffixes[0][1]:
        raise ValueError(
            f"The folder holds as many {suffixes[0][0]} files as {suffixes[1][0]}. Name those to "
            f"read, as in {folder / '*'}{suffixes[0][0]}, and set {EACH} to step or to run."
        )
    paths = in_order([path for path in files if path.suffix == suffixes[0][0]])
    # A lone file beside a numbered series is a mesh, a mean or a note.
    counts = Counter(map(template, paths))
    numbered = [path for path in paths if counts[template(path)] > 1] or paths
    steps = options.each == "step"
    if options.each is None and _kind(paths[0]) == "other" and options.time_axis is None:
        shown = len(paths) > 1 and holds_one_time(numbered, options)
        if shown is None:
            raise ValueError(
                f"Each file, such as {numbered[0].name}, could be one time step or a whole run. "
                f"Set {EACH} to step or to run."
            )
        steps = shown
    if not (steps or _kind(paths[0]) == "mesh"):
        return _together(paths, folder, options, False)
    if len(series := sorted(name for name, count in counts.items() if count > 1)) > 1:
        raise ValueError(
            f"The folder holds the series {listed(series)}. Name one, as in {folder / series[0]}, "
            f"and set {EACH} to step."
        )
    found = _together(numbered, folder, options, True)
    if left := [path.name for path in in_order(files) if path not in set(numbered)]:
        return [replace(x, runs=partial(_noted, x.runs, f"left out {listed(left)}")) for x in found]
    return found


def _noted(runs: Callable[[Options], list[FileRun]], note: str, options: Options) -> list[FileRun]:
    return [replace(run, notes=(*run.notes, note)) for run in runs(options)]
