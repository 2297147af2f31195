"""The system in a file of operators, ours or another program's. Its claims are only hints."""

import math
import re
import warnings
from contextlib import AbstractContextManager
from pathlib import Path
from stat import S_ISDIR
from typing import Any

import numpy as np

from quadkeras.io.formats.registry import ARRAYS, format_of
from quadkeras.io.formats.stored import Stored
from quadkeras.io.saved_limits import check_sizes, check_version
from quadkeras.systems import DrivenSystem, QuadraticSystem, terms
from quadkeras.systems.driven import System
from quadkeras.systems.layout import Layout, Ranges
from quadkeras.systems.signals import finite
from quadkeras.utils.export_marks import VERSION_KEY
from quadkeras.utils.files import PathLike
from quadkeras.utils.typing import Array

# Of every export. Version 2 adds hidden states, feedthrough and dead time; 3 a guard, the positive
# class, and masked, centred or quadratic bases. A model is written in the oldest that holds it.
FORMAT_VERSION = 3
_WRITTEN = re.compile(
    rf"{VERSION_KEY}|[AHB]|[AHBGN]_j|(input|parameter)_ranges|shift|vectors|scales|interpolation|"
    r"lift_(function|exponent|factor|states|mean)|kind|reason|Q|center|(basin_)?level|decay_rate|"
    r"feedthrough|delay|mean|covariance|noise|drift|weights|unguarded|"
    r"extra_([AHB]|vectors|origin)|"
    r"input_bound|mass|(state|coordinate|input|parameter)_names(\{\d+\})?"
)
UNGUARDED = (
    "The model is guarded, but a file of operators cannot hold a guard. Its equations and its "
    "certificate are those without the guard, and may diverge. The .keras file, a SavedModel, ONNX "
    "and LiteRT keep the guard."
)


def read_system(path: PathLike) -> System:
    """The system in an `.npz`, `.mat` or HDF5 file, with its `Q` and centre as hints."""
    try:
        with _opened(Path(path).expanduser()) as stored:
            if VERSION_KEY in stored.shapes:
                check_version(_array(stored, VERSION_KEY, ()).item(), FORMAT_VERSION)
            if "unguarded" in stored.others:
                warnings.warn(UNGUARDED, stacklevel=2)
            driven = "A_j" in stored.shapes and "A" not in stored.shapes
            return (_driven if driven else _plain)(stored)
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


def _opened(path: Path) -> AbstractContextManager[Stored]:
    if S_ISDIR(path.stat().st_mode):
        raise ValueError("It is a folder. Give the .keras file that it was exported from.")
    if (kind := format_of(path)) not in (".npz", ".mat", ".h5"):
        raise ValueError(
            "It is of another kind. Give a .keras model, a .json proof, or A, H and B in an .npz, "
            ".mat or HDF5 file."
        )
    return ARRAYS[kind](path)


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
    return QuadraticSystem(A, H, B, **_extras(stored, n))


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
    drives = _names(stored, "input_names", k) + _names(stored, "parameter_names", m)
    extras = _extras(stored, n) | {"drive_names": drives if len(drives) == k + m else None}
    return DrivenSystem(table, Layout(n, *ranges, bilinear), **extras)


def _extras(stored: Stored, n: int) -> dict[str, Any]:
    shapes = {"Q": (n, n), "center": (n,)}
    hints = {k: _array(stored, k, shape) for k, shape in shapes.items() if k in stored.shapes}
    return hints | {"names": _names(stored, "coordinate_names", n) or None}


def _names(stored: Stored, key: str, count: int) -> list[str]:
    """`count` names, from an array or from MATLAB's cell. Otherwise none."""
    cell = [name for k in range(count) for name in stored.texts(f"{key}{{{k + 1}}}", 1)]
    return cell if len(cell) == count else stored.texts(key, count)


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
