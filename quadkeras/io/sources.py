"""Choose the reader for a file or a frame."""

from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.io.formats.frame import read_frame
from quadkeras.io.formats.hdf5 import open_hdf5
from quadkeras.io.formats.mat import open_mat
from quadkeras.io.formats.npy import open_npy, open_npz
from quadkeras.io.formats.text import read_text
from quadkeras.io.formats.xlsx import read_xlsx
from quadkeras.io.options import Options
from quadkeras.io.roles import interpret
from quadkeras.io.table import FileRun
from quadkeras.io.variables import interpret_arrays
from quadkeras.utils.typing import Array

_ARRAYS = {".npy": open_npy, ".npz": open_npz, ".mat": open_mat, ".h5": open_hdf5}
_HDF5 = b"\x89HDF\r\n\x1a\n"


def read_runs(source: Any, options: Options) -> list[FileRun]:
    """The runs in a file or a frame."""
    if not isinstance(source, Path):
        return interpret(read_frame(source, options), options)
    kind = _format(source)
    if kind not in _ARRAYS:
        return interpret((read_xlsx if kind == ".xlsx" else read_text)(source, options), options)
    with _ARRAYS[kind](source) as file:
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
        if (kind := _format(path)) not in _ARRAYS:
            table = (read_xlsx if kind == ".xlsx" else read_text)(path, Options())
            columns = [table.find(key, "FILE:COLUMN")] if key else range(table.values.shape[1])
            return np.column_stack([table.numbers(k) for k in columns]).ravel()
        with _ARRAYS[kind](path) as file:
            if not key and len(file.shapes) != 1:
                raise ValueError(f"The file holds {file.describe()}. Name one, as in FILE:ARRAY.")
            return file.load(file.find(key, "FILE:ARRAY") if key else min(file.shapes)).ravel()
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _format(path: Path) -> str:
    """The usual suffix of a file's format, told by its first bytes where they say."""
    suffix = path.suffix.lower()
    if not path.is_file():  # a pipe can be read only once
        return ".txt"
    with path.open("rb") as stream:
        head = stream.read(520)
    if _HDF5 in (head[:8], head[512:]):
        return ".h5"
    if head.startswith(b"\x93NUMPY"):
        return ".npy"
    if head.startswith(b"\xd0\xcf\x11\xe0") or suffix in (".ods", ".xlsb"):
        raise ValueError(
            "This workbook is .xls, .xlsb or .ods, or has a password. Save it as .xlsx or CSV."
        )
    if suffix in (".pkl", ".pickle"):
        raise ValueError("Pickles can run code, so they are never loaded. Save .npz or CSV.")
    if suffix == ".mat":
        return suffix if b"\0" in head or head.startswith(b"MATLAB") else ".txt"  # save -ascii
    suffix = {".hdf5": ".h5", ".xlsm": ".xlsx"}.get(suffix, suffix)
    return suffix if suffix in (*_ARRAYS, ".xlsx") else ".txt"
