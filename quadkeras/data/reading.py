"""Read trajectories from files."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from quadkeras.data import checks
from quadkeras.data.formats import read_table
from quadkeras.data.table import Run, interpret
from quadkeras.data.trajectories import Trajectories, listed
from quadkeras.files import PathLike

Columns = str | int | Sequence[str | int] | None


def read(
    files: PathLike | Iterable[PathLike],
    *,
    time: str | int | bool | None = None,
    dt: float | None = None,
    inputs: Columns = None,
    parameters: Columns = None,
    interpolation: str = "linear",
) -> Trajectories:
    """Read CSV, whitespace-separated or `.npy` files: a file a run, a row a sample.

    The result's `source` says what was read as what.

    Args:
        files: a path, a pattern such as `"runs/*.csv"`, or a list of them.
        time: the time column's name, its number counting from 0, or `False` if there is none.
            Left out, it is the column named `t` or `time`, or in a file without a header the
            first column if that strictly rises.
        dt: the step between rows, where there is no time column or to replace the one in `time`.
        inputs: the columns that hold inputs, by name or by number.
        parameters: the columns that hold parameters. Each must be constant within a file.
        interpolation: how the inputs behave between rows: `"linear"`, or `"hold"`.
    """
    paths = _expand(files)
    runs = [_read_run(path, time, dt, inputs, parameters) for path in paths]
    for path, run in zip(paths, runs, strict=True):
        if _columns(run) != _columns(runs[0]):
            raise ValueError(
                f"{path} has {_describe(run)}, but {paths[0]} has {_describe(runs[0])}. "
                "Give every file the same columns in the same order."
            )
    times = [checks.as_times(run.times, [run.states])[0] for run in runs]
    try:
        data = Trajectories(
            [run.states for run in runs],
            times,
            inputs=None if runs[0].inputs is None else [run.inputs for run in runs],
            parameters=None
            if runs[0].parameters is None
            else np.array([run.parameters for run in runs]),
            interpolation=interpolation,
            input_names=runs[0].input_names,
            parameter_names=runs[0].parameter_names,
            names=runs[0].names,
        )
    except ValueError as error:
        raise ValueError(f"{listed(list(map(str, paths)))}: {error}") from error
    data.source = "\n".join(f"{path}: {run.summary}" for path, run in zip(paths, runs, strict=True))
    return data


def _read_run(
    path: Path,
    time: str | int | bool | None,
    dt: float | None,
    inputs: Columns,
    parameters: Columns,
) -> Run:
    origin = ""
    try:
        table = read_table(path)
        run = interpret(table, time, dt, _several(inputs), _several(parameters))
        origin = f" Sample 0 is {table.row(0)}."
        checks.as_times(run.times, checks.as_states(run.states))
    except ValueError as error:
        raise ValueError(f"{path}: {error}{origin * ('counting' in str(error))}") from error
    return run


def _several(columns: Columns) -> list[str | int]:
    if isinstance(columns, Iterable) and not isinstance(columns, str):
        return list(columns)
    return [] if columns is None else [columns]


def _columns(run: Run) -> tuple[object, ...]:
    return run.states.shape[1], run.names, run.input_names, run.parameter_names


def _describe(run: Run) -> str:
    if not run.names:
        return f"{run.states.shape[1]} unnamed states"
    drives = (run.input_names or ()) + (run.parameter_names or ())
    return f"the states {listed(run.names)}" + f" driven by {listed(drives)}" * bool(drives)


def _expand(files: PathLike | Iterable[PathLike]) -> list[Path]:
    paths: list[Path] = []
    for item in files if isinstance(files, Iterable) and not isinstance(files, str) else [files]:
        if not isinstance(item, str | os.PathLike):
            raise TypeError(
                f"read takes paths, not {type(item).__name__}. For arrays, use Trajectories."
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
    for path in paths:
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Name its files, as in {path / '*.csv'}.")
        if path.resolve() in seen:  # a run held out for testing would also be trained on
            raise ValueError(f"{path} is given twice. Give each run once.")
        seen.add(path.resolve())
    return paths


def _natural(name: str) -> list[str | int]:
    """A sort key that puts run2 before run10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name))]
