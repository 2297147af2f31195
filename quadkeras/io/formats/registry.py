"""Which reader opens a file: one of ours, or one that a user has registered."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.io.formats.frame import read_parquet
from quadkeras.io.formats.hdf5 import open_hdf5
from quadkeras.io.formats.mat import open_mat
from quadkeras.io.formats.npy import open_npy, open_npz
from quadkeras.io.formats.stored import Stored
from quadkeras.io.formats.text import read_text
from quadkeras.io.formats.xlsx import read_xlsx
from quadkeras.io.options import Options
from quadkeras.io.table import Table
from quadkeras.utils import limits

Reader = Callable[[Path], Mapping[str, ArrayLike]]

_TABLES = {".xlsx": read_xlsx, ".xlsm": read_xlsx, ".parquet": read_parquet}
ARRAYS = {".npy": open_npy, ".npz": open_npz, ".mat": open_mat, ".h5": open_hdf5}
_registered: dict[str, Reader] = {}
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def register_format(suffix: str, reader: Reader) -> None:
    """Make `read` open the files whose names end in `suffix` with your own `reader`.

    `read` finds the time, the states, the inputs and the parameters among the reader's arrays as it
    does in an `.npz` file, with the same options and checks.

    Args:
        suffix: such as `".nc"` or `".json.gz"`, in any case. It goes before the built-in formats,
            and replaces an earlier reader of the same suffix.
        reader: takes a `pathlib.Path`, and returns a dict from names to arrays.
    """
    if not (isinstance(suffix, str) and suffix.startswith(".") and suffix.strip(".")):
        raise ValueError(f'The suffix is {suffix!r}. Give one with its dot, such as ".nc".')
    if not callable(reader):
        raise TypeError(f"The reader is {reader!r}. Give a function from a path to named arrays.")
    _registered[suffix.lower()] = reader


def is_registered(path: Path) -> bool:
    """Whether a user's own reader opens this file."""
    return path.name.lower().endswith(tuple(_registered))


@contextmanager
def opened(path: Path, options: Options) -> Iterator[Table | Stored]:
    """Open a file with the reader of its format, and yield its columns or its arrays."""
    registered = [suffix for suffix in _registered if path.name.lower().endswith(suffix)]
    if registered:
        yield _read_registered(path, max(registered, key=len))
        return
    kind = format_of(path)
    if kind in ARRAYS:
        with ARRAYS[kind](path) as file:
            yield file
    else:
        read_table = _TABLES.get(kind, read_text)
        yield read_table(path, options)


def _read_registered(path: Path, suffix: str) -> Stored:
    with limits.parsing(suffix):
        arrays: Any = _registered[suffix](path)
    if not isinstance(arrays, Mapping):
        raise TypeError(
            f"The reader of {suffix} files returned a {type(arrays).__name__}. Return a dict from "
            'names to arrays, such as {"t": times, "x": states}.'
        )
    file = Stored(path, suffix, loaded=True)
    with limits.parsing(suffix):
        for name, value in arrays.items():
            array = np.asanyarray(value)
            if np.ma.isMaskedArray(array) and array.dtype.kind in "iufc":
                array = np.ma.filled(array + 0.0, np.nan)  # integers become floats
            file.add(str(name), array.shape, array.dtype, partial(np.asarray, array))
    return file


def format_of(path: Path) -> str:
    """The usual suffix of a file's format, told by its first bytes where they say."""
    suffix = path.suffix.lower()
    if not path.is_file():  # a pipe can be read only once
        return ".txt"
    with path.open("rb") as stream:
        head = stream.read(520)
    if _HDF5_SIGNATURE in (head[:8], head[512:]):  # MATLAB puts its own header first
        return ".h5"
    if head.startswith(b"PK\3\4") and b".npy" in head:
        return ".npz"
    if head.startswith(b"\x93NUMPY"):
        return ".npy"
    if head.startswith(b"PAR1") and b"\0" in head:
        return ".parquet"
    if head.startswith(b"\xd0\xcf\x11\xe0") or suffix in (".ods", ".xlsb"):
        raise ValueError(
            "This workbook is .xls, .xlsb or .ods, or has a password. Save it as .xlsx or CSV."
        )
    if suffix in (".pkl", ".pickle"):
        raise ValueError("Pickles can run code, so they are never loaded. Save .npz or CSV.")
    if suffix == ".mat" or head.startswith(b"MATLAB"):
        is_binary = b"\0" in head or b"MAT-file" in head[:20]
        return ".mat" if is_binary else ".txt"  # save -ascii
    return ".h5" if suffix == ".hdf5" else suffix
