"""The runs, or the one vector, in a file of any format."""

from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.io.formats.frame import read_frame
from quadkeras.io.formats.registry import opened
from quadkeras.io.formats.stored import Stored
from quadkeras.io.missing import without_usual_marks
from quadkeras.io.options import Options
from quadkeras.io.roles import interpret
from quadkeras.io.table import FileRun, Table
from quadkeras.io.variables import interpret_arrays
from quadkeras.utils.typing import Array


def read_runs(source: Any, options: Options) -> list[FileRun]:
    """Read the runs in a file or a frame."""
    if not isinstance(source, Path):
        return _runs_in(read_frame(source, options), options)
    with opened(source, options) as file:
        return _runs_in(file, options)


def _runs_in(file: Table | Stored, options: Options) -> list[FileRun]:
    if isinstance(file, Table):
        return [without_usual_marks(run, options) for run in interpret(file, options)]
    if not file.shapes:
        raise ValueError(f"The file has no array of numbers. It holds {file.describe()}.")
    return interpret_arrays(file, options)


def read_vector(name: str) -> Array:
    """Read the one array in a file, or `FILE:ARRAY`, and flatten it as a field of states is."""
    path = Path(name).expanduser()
    key = ""
    if not path.exists() and ":" in name:
        file_name, _, key = name.rpartition(":")
        path = Path(file_name).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the folder.")
    try:
        with opened(path, Options()) as file:
            if isinstance(file, Table):
                return _columns_of(file, key).ravel()
            return _array_of(file, key).ravel()
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _columns_of(table: Table, key: str) -> Array:
    """The column that `key` names, or all of them if it is empty."""
    columns = [table.find(key, "FILE:COLUMN")] if key else range(table.values.shape[1])
    return np.column_stack([table.numbers(k) for k in columns])


def _array_of(file: Stored, key: str) -> Array:
    """The array that `key` names, or the only one if it is empty."""
    if key:
        return file.load(file.find(key, "FILE:ARRAY"))
    if len(file.shapes) != 1:
        raise ValueError(f"The file holds {file.describe()}. Name one, as in FILE:ARRAY.")
    (only,) = file.shapes
    return file.load(only)
