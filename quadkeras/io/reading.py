"""Read trajectories from files."""

import glob
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.data import checks
from quadkeras.data.trajectories import Trajectories, listed
from quadkeras.io.fields.gathering import Source, gathered
from quadkeras.io.fields.netcdf import is_xarray
from quadkeras.io.formats.frame import is_frame
from quadkeras.io.missing import without_marks
from quadkeras.io.options import DT, EACH, RUN, TIME, VARIABLE, Options
from quadkeras.io.table import FileRun
from quadkeras.utils.limits import STREAM

Columns = str | int | Sequence[str | int] | None
_NO_MEMORY = f"Reading this needs more memory than is left. {STREAM}"


def read(
    files: Any,
    *,
    time: str | int | bool | None = None,
    dt: float | None = None,
    states: Columns = None,
    inputs: Columns = None,
    parameters: Columns = None,
    interpolation: str = "linear",
    run: str | int | None = None,
    time_axis: int | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    each: str | None = None,
    header: int | bool | None = None,
    skip_rows: int | str | Sequence[int | str] | None = None,
    skip_columns: Columns = None,
    separator: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    variable: str | int | None = None,
) -> Trajectories:
    """Read text, `.xlsx`, Parquet, NumPy, HDF5, `.mat`, NetCDF or mesh files, or pandas frames.

    The result's `source` says what was read as what. Most files need no option, and one that
    could be read two ways is refused with the option that settles it. Columns go by name or by
    number from 0, and a file's arrays by name. States of more than 200 MB stay in a `.npy`,
    HDF5 or uncompressed `.npz` file, and are read a part at a time when they are needed.

    Args:
        files: a path, a pattern such as `"runs/*.csv"`, a folder of snapshots, a frame, an xarray
            object, or a list of them.
        time: the time's column or array, or `False` if there is none. Left out, it is the one
            named `t` or `time`, or in a table without a header a first column that rises.
        dt: the step between samples, where there is no time or to replace the one in `time`.
        states: the columns or arrays that hold the states. By default, all that are left.
        inputs: those that hold inputs.
        parameters: those that hold parameters. Each must be constant within a run.
        interpolation: how the inputs behave between samples: `"linear"`, or `"hold"`.
        run: the column that names each row's run, or the axis of an array that counts runs.
        time_axis: the axis along which time runs, where the time vector does not tell.
        sheet: the name of a workbook's sheet.
        decimal: the decimal mark, `"."` or `","`.
        dates: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/24, or a `strptime` format.
        encoding: the code page of text that is not Unicode.
        each: what each file holds, a `"run"` or a `"step"` in time, where that is not clear.
        header: the line that names the columns, counting from 1, or `False` if there is none.
        skip_rows: how many lines to skip at the top, or at the end if negative. Or a list of
            lines, counting from 1, such as `[2, "7-9", "50-"]`.
        skip_columns: the columns or arrays to leave out.
        separator: the character between cells. `" "` stands for any white space.
        missing: words or numbers that mark a missing value, in place of the usual numbers.
        variable: in a long table, the column that says which variable each row gives.

    Returns:
        The runs, as `Trajectories`.
    """
    columns = _several(states), _several(inputs), _several(parameters)
    options = Options(time, dt, *columns, run, time_axis, sheet, decimal, dates, encoding, each)
    if isinstance(skip_rows, str):
        skip_rows = int(skip_rows) if re.fullmatch(r"-?\d+", skip_rows) else skip_rows.split(",")
    options = replace(
        options,
        header=header,
        skip_rows=skip_rows if isinstance(skip_rows, Integral | None) else _several(skip_rows),
        skip_columns=_several(skip_columns),
        separator=separator,
        missing=None if missing is None else _several(missing),
        variable=variable,
    )
    options = replace(options, files=len(sources := gathered(_expand(files), options)))
    runs = [
        part
        for k, source in enumerate(sources)
        for part in _read(source, source.name or f"frame {k}", options)
    ]
    first, places = runs[0], [part.place for part in runs]
    for place, part in zip(places, runs, strict=True):
        if _columns(part) != _columns(first):
            raise ValueError(
                f"{place} has {_describe(part)}, but {places[0]} has {_describe(first)}. "
                "Give every file the same columns in the same order."
            )
        if first.grid and part.grid and (why := first.grid._difference(part.grid)):
            raise ValueError(f"{place}: Unlike in {places[0]}, {why}. Give runs on one grid.")
        for what, unit in part.units.items():
            if unit and (first.units.get(what) or unit) != unit:
                warnings.warn(
                    f"{place} has {what} in {unit}, but {places[0]} in {first.units[what]}. "
                    "Units are not converted, so give every file the same.",
                    stacklevel=2,
                )
    # Nothing in equal blocks of bare numbers tells runs from snapshots.
    doubt = not (options.each or first.names) and len(sources) == len(runs) > 1
    doubt = doubt and len({part.states.shape for part in runs}) == 1
    if doubt and time is None and places[0].lower().endswith(".xy"):  # mostly samples along a line
        raise ValueError(
            f"{listed(places)}: Each file could be one time step or a whole run. Set {EACH} to "
            "step or to run."
        )
    try:
        data = Trajectories(
            [part.states for part in runs],
            [part.times for part in runs],
            inputs=None if first.inputs is None else [part.inputs for part in runs],
            parameters=None
            if first.parameters is None
            else np.array([part.parameters for part in runs]),
            interpolation=interpolation,
            input_names=first.input_names,
            parameter_names=first.parameter_names,
            names=first.names,
        )
    except ValueError as error:
        raise ValueError(f"{listed(places)}: {error}") from error
    except MemoryError:
        raise ValueError(f"{listed(places)}: {_NO_MEMORY}") from None
    data.grid = first.grid
    data.source = "\n".join(f"{part.place}: {part.summary}" for part in runs)
    data.source += f"\neach file is a run, unless {EACH} is step" * doubt
    return data


def _read(source: Source, name: str, options: Options) -> list[FileRun]:
    """A source's runs, each with the place that messages give for it."""
    place, start, found = name, None, []
    try:
        for run in source.runs(options):
            place, start = name if run.label is None else f"{name}, run {run.label}", run.start
            run = without_marks(run, options)
            (times,) = checks.as_times(run.times, checks.as_states(run.states))
            found.append(replace(run, times=times, place=place, notes=run.notes + source.notes))
    except ValueError as error:
        message = f"{place}: {error}"
        if start and "counting" in str(error):
            message += f" Sample 0 is {start}."
        if start and re.search("go back|repeats at", str(error)):
            message += f" If a column names the run, give it with {RUN}."
            message += f" If one names each row's variable, give it with {VARIABLE}."
        if "repeats at" in str(error):
            message += f" If the steps are even, name the time with {TIME} and give {DT}."
        if options.files > 1 and not options.each and "Found no time" in str(error):
            message = f"If each file is one step in time, set {EACH} to step. If not: {message}"
        raise ValueError(message) from error
    except MemoryError as error:  # the readers' estimates are not exact
        error.__traceback__ = None  # it holds on to all that was read
        raise ValueError(f"{place}: {_NO_MEMORY}") from None
    return found


def _several(items: Any) -> tuple[Any, ...]:
    if isinstance(items, Iterable) and not isinstance(items, str):
        return tuple(items)
    return () if items is None else (items,)


def _columns(run: FileRun) -> tuple[object, ...]:
    return run.states.shape[1], run.names, run.input_names, run.parameter_names


def _describe(run: FileRun) -> str:
    if not run.names:
        return f"{run.states.shape[1]} unnamed states"
    drives = (run.input_names or ()) + (run.parameter_names or ())
    return f"the states {listed(run.names)}" + f" driven by {listed(drives)}" * bool(drives)


def _expand(files: Any) -> list[Any]:
    """The paths and the frames."""
    paths: list[Any] = []
    for item in [files] if is_frame(files) or is_xarray(files) else _several(files):
        if is_frame(item) or is_xarray(item):
            paths.append(item)
            continue
        if not isinstance(item, str | os.PathLike):
            raise TypeError(
                f"Give paths or frames, not {type(item).__name__}. For arrays, use Trajectories."
            )
        name = os.path.expanduser(item)
        # A real name wins over a pattern, since names may hold brackets.
        found = [name] if os.path.exists(name) else glob.glob(name, recursive=True)
        if not found:
            raise FileNotFoundError(f"No file matches {name}. Check the name and the folder.")
        paths += map(Path, sorted(found, key=_natural))
    if not paths:
        raise ValueError("The list of files is empty. Give at least one.")
    seen = set()
    for path in (path for path in paths if isinstance(path, Path)):
        if path.resolve() in seen:  # a run held out for testing would also be trained on
            raise ValueError(f"{path} is given twice. Give each run once.")
        seen.add(path.resolve())
    return paths


def _natural(name: str) -> list[str | int]:
    """A sort key that puts run2 before run10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name))]
