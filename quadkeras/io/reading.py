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
    options = Options(
        time=time,
        dt=dt,
        states=_as_tuple(states),
        inputs=_as_tuple(inputs),
        parameters=_as_tuple(parameters),
        run=run,
        time_axis=time_axis,
        sheet=sheet,
        decimal=decimal,
        dates=dates,
        encoding=encoding,
        each=each,
    )
    options = replace(
        options,
        header=header,
        skip_rows=_rows_to_skip(skip_rows),
        skip_columns=_as_tuple(skip_columns),
        separator=separator,
        missing=None if missing is None else _as_tuple(missing),
        variable=variable,
    )
    sources = gathered(_paths_and_frames(files), options)
    options = replace(options, files=len(sources))
    runs = []
    for k, source in enumerate(sources):
        runs += _read_source(source, source.name or f"frame {k}", options)

    first = runs[0]
    for other in runs:
        _check_same_variables(first, other)
        _warn_of_other_units(first, other)

    could_be_snapshots = _could_be_snapshots(runs, len(sources), options)
    # An .xy file mostly holds samples along a line, so it is not assumed to be a run.
    if could_be_snapshots and time is None and first.place.lower().endswith(".xy"):
        raise ValueError(
            f"{_places(runs)}: Each file could be one time step or a whole run. Set {EACH} to "
            "step or to run."
        )

    data = _as_trajectories(runs, interpolation)
    data.grid = first.grid
    summaries = [f"{part.place}: {part.summary}" for part in runs]
    if could_be_snapshots:
        summaries.append(f"each file is a run, unless {EACH} is step")
    data.source = "\n".join(summaries)
    return data


def _as_tuple(items: Any) -> tuple[Any, ...]:
    """Turn an option that is `None`, one item or several into a tuple."""
    if items is None:
        return ()
    if isinstance(items, Iterable) and not isinstance(items, str):
        return tuple(items)
    return (items,)


def _rows_to_skip(skip_rows: Any) -> Any:
    """Turn `skip_rows` into `None`, a number of lines, or a tuple of lines and ranges."""
    if isinstance(skip_rows, Integral | None):
        return skip_rows
    if not isinstance(skip_rows, str):
        return _as_tuple(skip_rows)
    if re.fullmatch(r"-?\d+", skip_rows):
        return int(skip_rows)
    return tuple(skip_rows.split(","))


def _paths_and_frames(files: Any) -> list[Any]:
    """List what is to be read, with each pattern replaced by the paths that it matches."""
    items = (files,) if _is_in_memory(files) else _as_tuple(files)
    found: list[Any] = []
    for item in items:
        if _is_in_memory(item):
            found.append(item)
        elif isinstance(item, str | os.PathLike):
            found += _matching_paths(os.path.expanduser(item))
        else:
            raise TypeError(
                f"Give paths or frames, not {type(item).__name__}. For arrays, use Trajectories."
            )
    if not found:
        raise ValueError("The list of files is empty. Give at least one.")
    _check_distinct([item for item in found if isinstance(item, Path)])
    return found


def _is_in_memory(item: Any) -> bool:
    return is_frame(item) or is_xarray(item)


def _matching_paths(name: str) -> list[Path]:
    # A real name wins over a pattern, since names may hold brackets.
    matches = [name] if os.path.exists(name) else glob.glob(name, recursive=True)
    if not matches:
        raise FileNotFoundError(f"No file matches {name}. Check the name and the folder.")
    return [Path(match) for match in sorted(matches, key=_natural_order)]


def _natural_order(name: str) -> list[str | int]:
    """A sort key that puts run2 before run10."""
    parts = re.split(r"(\d+)", name)  # text and digits in turn
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]


def _check_distinct(paths: list[Path]) -> None:
    """Refuse a file that is given twice: a run held out for testing would also be trained on."""
    seen = set()
    for path in paths:
        resolved = path.resolve()
        if resolved in seen:
            raise ValueError(f"{path} is given twice. Give each run once.")
        seen.add(resolved)


def _read_source(source: Source, name: str, options: Options) -> list[FileRun]:
    """Read and check a source's runs, and give each the place by which messages name it."""
    runs = []
    # An error is reported at the run that was reached last.
    place = name
    start = None
    try:
        for run in source.runs(options):
            place = name if run.label is None else f"{name}, run {run.label}"
            start = run.start
            run = without_marks(run, options)
            (times,) = checks.as_times(run.times, checks.as_states(run.states))
            runs.append(replace(run, times=times, place=place, notes=run.notes + source.notes))
    except ValueError as error:
        raise ValueError(_with_advice(str(error), place, start, options)) from error
    except MemoryError as error:  # the readers' estimates are not exact
        error.__traceback__ = None  # it holds on to all that was read
        raise ValueError(f"{place}: {_NO_MEMORY}") from None
    return runs


def _with_advice(error: str, place: str, start: str | None, options: Options) -> str:
    """Add to an error's text its place, and the options that could mend it.

    `start` is the line or row of the run's first sample, if the run comes from a table.
    """
    message = f"{place}: {error}"
    times_repeat = "repeats at" in error
    times_go_back = "go back" in error
    if start and "counting" in error:
        message += f" Sample 0 is {start}."
    if start and (times_repeat or times_go_back):
        message += f" If a column names the run, give it with {RUN}."
        message += f" If one names each row's variable, give it with {VARIABLE}."
    if times_repeat:
        message += f" If the steps are even, name the time with {TIME} and give {DT}."
    if options.files > 1 and not options.each and "Found no time" in error:
        message = f"If each file is one step in time, set {EACH} to step. If not: {message}"
    return message


def _check_same_variables(first: FileRun, other: FileRun) -> None:
    """Refuse a run whose columns or grid are not those of the first run."""
    if _variables(other) != _variables(first):
        raise ValueError(
            f"{other.place} has {_describe(other)}, but {first.place} has {_describe(first)}. "
            "Give every file the same columns in the same order."
        )
    if not (first.grid and other.grid):
        return
    difference = first.grid._difference(other.grid)
    if difference:
        raise ValueError(
            f"{other.place}: Unlike in {first.place}, {difference}. Give runs on one grid."
        )


def _variables(run: FileRun) -> tuple[object, ...]:
    return run.states.shape[1], run.names, run.input_names, run.parameter_names


def _describe(run: FileRun) -> str:
    """A run's variables, as a message names them."""
    if not run.names:
        return f"{run.states.shape[1]} unnamed states"
    text = f"the states {listed(run.names)}"
    drives = (run.input_names or ()) + (run.parameter_names or ())
    if drives:
        text += f" driven by {listed(drives)}"
    return text


def _warn_of_other_units(first: FileRun, other: FileRun) -> None:
    for column, unit in other.units.items():
        expected = first.units.get(column)
        if unit and expected and unit != expected:
            warnings.warn(
                f"{other.place} has {column} in {unit}, but {first.place} in {expected}. "
                "Units are not converted, so give every file the same.",
                stacklevel=3,  # the caller of `read`
            )


def _could_be_snapshots(runs: list[FileRun], source_count: int, options: Options) -> bool:
    """Whether the files are equal blocks of bare numbers, which may be runs or steps in time."""
    if options.each or runs[0].names:
        return False
    if len(runs) < 2 or len(runs) != source_count:
        return False
    return len({run.states.shape for run in runs}) == 1


def _as_trajectories(runs: list[FileRun], interpolation: str) -> Trajectories:
    """Join runs that have the same variables. An error names the files."""
    first = runs[0]
    try:
        inputs = None
        if first.inputs is not None:
            inputs = [run.inputs for run in runs]
        parameters = None
        if first.parameters is not None:
            parameters = np.array([run.parameters for run in runs])
        return Trajectories(
            [run.states for run in runs],
            [run.times for run in runs],
            inputs=inputs,
            parameters=parameters,
            interpolation=interpolation,
            input_names=first.input_names,
            parameter_names=first.parameter_names,
            names=first.names,
        )
    except ValueError as error:
        raise ValueError(f"{_places(runs)}: {error}") from error
    except MemoryError:
        raise ValueError(f"{_places(runs)}: {_NO_MEMORY}") from None


def _places(runs: list[FileRun]) -> str:
    return listed([run.place for run in runs])
