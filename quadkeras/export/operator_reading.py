"""The system in a file of operators, ours or another program's. Its claims are only hints."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.data.formats.hdf5 import open_hdf5
from quadkeras.data.formats.mat import open_mat
from quadkeras.data.formats.npy import open_npz
from quadkeras.data.formats.stored import Stored
from quadkeras.export.formats import FORMAT_VERSION, VERSION_KEY
from quadkeras.files import PathLike
from quadkeras.saved_limits import check_sizes, check_version
from quadkeras.systems import DrivenSystem, QuadraticSystem, terms
from quadkeras.systems.driven import System
from quadkeras.systems.layout import Layout, Ranges
from quadkeras.systems.signals import finite
from quadkeras.typing import Array

_WRITTEN = re.compile(
    rf"{VERSION_KEY}|[AHB]|[AHBGN]_j|(input|parameter)_ranges|shift|vectors|scales|interpolation|"
    r"lift_(function|exponent|factor|states)|kind|reason|Q|center|(basin_)?level|decay_rate|"
    r"input_bound|(state|coordinate|input|parameter)_names(\{\d+\})?"
)
_HDF5 = b"\x89HDF"


def read_system(path: PathLike) -> System:
    """The system in an `.npz`, `.mat` or HDF5 file, with its `Q` and centre as hints."""
    file = Path(path).expanduser()
    try:
        with _opened(file) as stored:
            if VERSION_KEY in stored.shapes:
                check_version(_array(stored, VERSION_KEY, ()).item(), FORMAT_VERSION)
            return _driven(stored) if "A_j" in stored.shapes else _plain(stored)
    except ValueError as error:
        raise ValueError(f"Cannot read the operators in {path}: {error}") from error


def is_operator_export(path: Path) -> bool:
    """Whether the file is an earlier export, with no variable added to it since."""
    try:
        with _opened(path) as stored:
            names = [*stored.shapes, *stored.others]
    except ValueError:
        return False
    return VERSION_KEY in names and all(map(_WRITTEN.fullmatch, names))


@contextmanager
def _opened(path: Path) -> Iterator[Stored]:
    if path.is_dir():
        raise ValueError("It is a folder. Give the .keras file that it was exported from.")
    with path.open("rb") as stream:
        head = stream.read(516)
    if _HDF5 in (head[:4], head[512:]):
        opener = open_hdf5
    elif head.startswith(b"MATLAB"):
        opener = open_mat
    elif head.startswith(b"PK"):
        opener = open_npz
    elif not (opener := _BY_SUFFIX.get(path.suffix.lower())):  # type: ignore[assignment]
        raise ValueError(
            "It is of another kind. Give a .keras model, a .json proof, or A, H and B in an .npz, "
            ".mat or HDF5 file."
        )
    with opener(path) as stored:
        yield stored


_BY_SUFFIX = {".npz": open_npz, ".mat": open_mat, ".h5": open_hdf5, ".hdf5": open_hdf5}


def _plain(stored: Stored) -> System:
    # Taking an absent B as zero would prove the wrong system when it is only named otherwise.
    if absent := [key for key in "AHB" if key not in stored.shapes]:
        raise ValueError(
            f"It lacks {' and '.join(absent)}, and holds {stored.describe()}. "
            "Save A, H and B under those names, with zeros for a term that the system lacks."
        )
    n = math.isqrt(stored.size("A"))
    check_sizes(n)
    square = (n, n, n) if len(stored.shapes["H"]) == 3 else (n, n * n)
    A, H, B = _array(stored, "A", (n, n)), _array(stored, "H", square), _array(stored, "B", (n,))
    return QuadraticSystem(A, H, B, **_hints(stored, n))


def _driven(stored: Stored) -> System:
    k, m = (
        stored.size(name) // 2 if name in stored.shapes else 0
        for name in ("input_ranges", "parameter_ranges")
    )
    n, bilinear = (1, *stored.shapes["A_j"])[-1], "N_j" in stored.shapes
    check_sizes(n, k, m, bilinear)
    if not (k or m) or (not k and (bilinear or "G_j" in stored.shapes)):
        raise ValueError("It lacks the ranges of its inputs or parameters. Export it again.")
    J = 2**m
    parts = [
        _array(stored, "B_j", (J, n))[..., None],
        _array(stored, "A_j", (J, n, n)),
        terms.pack(_array(stored, "H_j", (J, n, n * n)).reshape(J, n, n, n)),
    ]
    if k:
        parts.append(_array(stored, "G_j", (J, n, k)))
    if bilinear:
        parts.append(_array(stored, "N_j", (J, k, n, n)).swapaxes(1, 2).reshape(J, n, -1))
    ranges = _ranges(stored, "input_ranges", k), _ranges(stored, "parameter_ranges", m)
    table = np.concatenate(parts, axis=2).swapaxes(0, 1).reshape(n, -1)
    return DrivenSystem(table, Layout(n, *ranges, bilinear), **_hints(stored, n))


def _hints(stored: Stored, n: int) -> dict[str, Any]:
    shapes = {"Q": (n, n), "center": (n,)}
    return {k: _array(stored, k, shape) for k, shape in shapes.items() if k in stored.shapes}


def _ranges(stored: Stored, name: str, count: int) -> Ranges:
    pairs = finite(name, _array(stored, name, (count, 2))).tolist() if count else []
    if any(low > high for low, high in pairs):
        raise ValueError(f"{name} is {pairs}. Give rows (low, high).")
    return tuple((low, high) for low, high in pairs)


def _array(stored: Stored, name: str, shape: tuple[int, ...]) -> Array:
    """An array of this shape, checked before it is loaded. MATLAB adds and drops axes of 1."""
    if name not in stored.shapes:
        raise ValueError(f"It lacks {name}. Export it again.")
    if [k for k in stored.shapes[name] if k != 1] != [k for k in shape if k != 1]:
        raise ValueError(f"{name} has shape {stored.shapes[name]}, but needs {shape}.")
    return stored.load(name).reshape(shape)
