"""The runs, or the one vector, in a file of any format."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.io.formats.frame import read_frame
from quadkeras.io.formats.registry import opened
from quadkeras.io.missing import without_usual_marks
from quadkeras.io.options import Options
from quadkeras.io.roles import interpret
from quadkeras.io.table import FileRun, Table
from quadkeras.io.variables import interpret_arrays
from quadkeras.utils.typing import Array


def read_runs(source: Any, options: Options) -> list[FileRun]:
    """The runs in a file or a frame."""
    is_file = isinstance(source, Path)
    with opened(source, options) if is_file else nullcontext(read_frame(source, options)) as file:
        if isinstance(file, Table):
            return [without_usual_marks(run, options) for run in interpret(file, options)]
        if not file.shapes:
            raise ValueError(f"The file has no array of numbers. It holds {file.describe()}.")
        return interpret_arrays(file, options)


def read_vector(name: str) -> Array:
    """The one array in a file, or `FILE:ARRAY`, flattened as a field of states is."""
    path, key = Path(name).expanduser(), ""
    if not path.exists() and ":" in name:
        start, _, key = name.rpartition(":")
        path = Path(start).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the folder.")
    try:
        with opened(path, Options()) as file:
            if isinstance(file, Table):
                columns = [file.find(key, "FILE:COLUMN")] if key else range(file.values.shape[1])
                return np.column_stack([file.numbers(k) for k in columns]).ravel()
            if not key and len(file.shapes) != 1:
                raise ValueError(f"The file holds {file.describe()}. Name one, as in FILE:ARRAY.")
            return file.load(file.find(key, "FILE:ARRAY") if key else min(file.shapes)).ravel()
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
