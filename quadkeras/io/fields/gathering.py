"""Which of the files and folders that `read` is given belong together."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from quadkeras.data.trajectories import listed
from quadkeras.io.fields.indexes import INDEXES, read_index
from quadkeras.io.fields.joining import read_datasets
from quadkeras.io.fields.meshes import MESHES
from quadkeras.io.fields.names import as_steps, check_left_out, in_order, series_in
from quadkeras.io.fields.netcdf import is_netcdf
from quadkeras.io.fields.snapshots import holds_one_time, read_snapshots
from quadkeras.io.formats.registry import is_registered
from quadkeras.io.options import EACH, Options
from quadkeras.io.sources import read_runs
from quadkeras.io.table import FileRun


@dataclass(frozen=True)
class Source:
    """A file, a frame, or files that are read together, with `notes` on how they were chosen."""

    name: str
    runs: Callable[[Options], list[FileRun]]
    notes: tuple[str, ...] = ()


def gathered(sources: Sequence[Any], options: Options) -> list[Source]:
    """What to read, for these files, folders, frames and xarray objects."""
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
        if source.suffix.lower() in INDEXES:
            return "index"
        if source.suffix.lower() in MESHES:
            return "mesh"
    return "netcdf" if is_netcdf(source) else "other"


def _together(
    sources: list[Any], folder: Path | None, options: Options, steps: bool
) -> list[Source]:
    """Group sources into runs. `steps` says whether arrays and tables are snapshots."""
    kinds = set(map(_kind, sources))
    are_files = all(isinstance(x, Path) for x in sources)
    if len(kinds) > 1:
        return [each for x in sources for each in _together([x], None, options, False)]
    ends = dict.fromkeys([sources[0], sources[-1]]) if are_files else ["the xarray data"]
    name = str(folder or " to ".join(map(str, ends)))
    ordered = as_steps(sources) if are_files else sources
    if kinds == {"netcdf"}:
        return [Source(name, partial(read_datasets, ordered))]
    if kinds == {"index"}:
        return [Source(str(path), partial(_indexed, path)) for path in sources]
    if are_files and options.each != "run" and (steps or kinds == {"mesh"}):
        return [Source(name, partial(read_snapshots, ordered, None))]
    if kinds == {"mesh"}:
        return [Source(str(path), partial(read_snapshots, [path], None)) for path in sources]
    return [Source(str(x) if isinstance(x, Path) else "", partial(read_runs, x)) for x in sources]


def _indexed(path: Path, options: Options) -> list[FileRun]:
    return read_snapshots(*read_index(path), options)


def _of_folder(folder: Path, options: Options) -> list[Source]:
    """The runs in a folder's index files, or else in the files of its commonest type."""
    files = [x for x in folder.iterdir() if x.is_file() and not x.name.startswith((".", "~$"))]
    if not files:
        raise ValueError(f"The folder holds no files. Name them, as in {folder / '*' / 'u.vtu'}.")
    indexes = [path for path in files if _kind(path) == "index"]
    if indexes:
        return _together(in_order(indexes), None, options, True)
    # These keep their arrays or their pieces in other files beside them.
    files = [path for path in files if path.suffix.lower() in (".xdmf", ".xmf", ".pvtu")] or files
    suffixes = Counter(path.suffix.lower() for path in files).most_common(2)
    if len(suffixes) > 1 and suffixes[1][1] == suffixes[0][1]:
        raise ValueError(
            f"The folder holds as many {suffixes[0][0]} files as {suffixes[1][0]}. Name those to "
            f"read, as in {folder / '*'}{suffixes[0][0]}, and set {EACH} to step or to run."
        )
    paths = in_order([path for path in files if path.suffix.lower() == suffixes[0][0]])
    # A lone file beside a numbered series is a mesh, a mean or a note.
    series = {pattern: group for pattern, group in series_in(paths).items() if len(group) > 1}
    numbered = [path for group in series.values() for path in group] or paths
    steps = options.each == "step" or _kind(paths[0]) == "mesh"
    if options.each is None and _kind(paths[0]) == "other" and options.time_axis is None:
        shown = len(paths) > 1 and holds_one_time(numbered, options)
        if shown is None:
            raise ValueError(
                f"Each file, such as {numbered[0].name}, could be one time step or a whole run. "
                f"Set {EACH} to step or to run."
            )
        steps = shown
    if steps:
        if len(series) > 1:
            raise ValueError(
                f"The folder holds the series {listed(sorted(series))}. Name one, as in "
                f"{folder / min(series)}, and set {EACH} to step."
            )
        check_left_out(numbered, in_order(list(set(paths) - set(numbered))))
        paths = numbered
    first, *rest = _together(paths, folder, options, steps)
    left = [path.name for path in in_order(list(set(files) - set(paths)))]
    if left:
        first = replace(first, notes=(f"left out {listed(left)}",))
    return [first, *rest]
