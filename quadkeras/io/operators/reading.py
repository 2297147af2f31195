"""Read the system in a file of operators, ours or another program's.

A proof in the file is not trusted. Its `Q` and centre serve only as hints for a new one.
"""

import json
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
from quadkeras.systems import QuadraticSystem, terms
from quadkeras.systems.driven import System, system_from
from quadkeras.systems.layout import Layout, Ranges
from quadkeras.systems.saved_layout import with_general_terms
from quadkeras.systems.signals import finite
from quadkeras.utils.export_marks import VERSION_KEY
from quadkeras.utils.files import PathLike
from quadkeras.utils.typing import Array

# The format of every export. Version 2 adds hidden states, feedthrough and dead time; 3 a guard,
# the positive class, and masked, centred or quadratic bases; 4 relative or coloured noise, and a
# load; 5 terms beyond the quadratic ones, the time, and output equations. A model is written in the
# oldest that holds it.
FORMAT_VERSION = 5
# The names of all variables that an export may hold.
_WRITTEN = re.compile(
    rf"{VERSION_KEY}|[AHB]|[AHBGN]_j|(input|parameter)_ranges|shift|vectors|scales|interpolation|"
    r"lift_(function|exponent|factor|states|mean)|kind|reason|Q|center|(basin_)?level|decay_rate|"
    r"feedthrough|delay|mean|covariance|noise|drift|relative|coloured|load|weights|unguarded|"
    r"extra_([AHB]|vectors|origin)|coefficients|term_formulas|(terms|outputs)(\{\d+\})?|"
    r"input_bound|mass|(state|coordinate|input|parameter)_names(\{\d+\})?"
)
UNGUARDED = (
    "The model is guarded, but a file of operators cannot hold a guard. Its equations and its "
    "certificate are those without the guard, and may diverge. The .keras file, a SavedModel, ONNX "
    "and LiteRT keep the guard."
)


def read_system(path: PathLike) -> System:
    """Read the system in an `.npz`, `.mat` or HDF5 file, with its `Q` and centre as hints."""
    try:
        with _opened(Path(path).expanduser()) as stored:
            if VERSION_KEY in stored.shapes:
                version = _array(stored, VERSION_KEY, ()).item()
                check_version(version, FORMAT_VERSION)
            if "unguarded" in stored.others:
                warnings.warn(UNGUARDED, stacklevel=2)
            if "term_formulas" in stored.others:
                return _general_system(stored)
            if "A_j" in stored.shapes and "A" not in stored.shapes:
                return _driven_system(stored)
            return _autonomous_system(stored)
    except ValueError as error:
        raise ValueError(f"Cannot read the operators in {path}: {error}") from error


def is_operator_export(path: Path) -> bool:
    """Whether the file is an earlier export, with no variable added to it since."""
    try:
        with _opened(path) as stored:
            names = [*stored.shapes, *stored.others]
    except ValueError:
        return False
    return VERSION_KEY in names and all(_WRITTEN.fullmatch(name) for name in names)


def _opened(path: Path) -> AbstractContextManager[Stored]:
    if S_ISDIR(path.stat().st_mode):  # unlike `is_dir`, this raises if there is no such file
        raise ValueError("It is a folder. Give the .keras file that it was exported from.")
    kind = format_of(path)
    if kind not in (".npz", ".mat", ".h5"):
        raise ValueError(
            "It is of another kind. Give a .keras model, a .json proof, or A, H and B in an .npz, "
            ".mat or HDF5 file."
        )
    return ARRAYS[kind](path)


def _autonomous_system(stored: Stored) -> System:
    """Read a system without inputs or parameters, from `A`, `H` and `B`."""
    # Taking an absent B as zero would prove the wrong system when it is only named otherwise.
    absent = [key for key in ("A", "H", "B") if key not in stored.shapes]
    if absent:
        raise ValueError(
            f"It lacks {' and '.join(absent)}, and holds {stored.describe()}. "
            "Save A, H and B under those names, with zeros for a term that the system lacks."
        )
    n = math.isqrt(stored.size("A"))
    check_sizes(n)
    is_tensor = len(stored.shapes["H"]) == 3
    A = _array(stored, "A", (n, n))
    H = _array(stored, "H", (n, n, n) if is_tensor else (n, n * n))
    B = _array(stored, "B", (n,))
    return QuadraticSystem(A, H, B, **_hints_and_names(stored, n))


def _driven_system(stored: Stored) -> System:
    """Read a system with `k` inputs and `m` parameters, from `A_j`, `H_j` and their like."""
    k = _range_count(stored, "input_ranges")
    m = _range_count(stored, "parameter_ranges")
    shape = stored.shapes["A_j"]
    n = shape[-1] if shape else 1
    bilinear = "N_j" in stored.shapes
    check_sizes(n, k, m, bilinear)
    has_input_terms = bilinear or "G_j" in stored.shapes
    if k == 0 and (m == 0 or has_input_terms):
        raise ValueError("It lacks the ranges of its inputs or parameters. Export it again.")

    coefficients = _driven_coefficients(stored, n, k, 2**m, bilinear)
    return _system_of(stored, coefficients, _quadratic_layout(stored, n, bilinear))


def _general_system(stored: Stored) -> System:
    """Read a system with further terms, from its `coefficients` and `term_formulas`."""
    shape = stored.shapes.get("coefficients", ())
    n = shape[0] if len(shape) == 2 else 1
    try:
        (text,) = stored.texts("term_formulas", 1)
        general = dict(json.loads(text))
        bilinear = bool(general.pop("bilinear"))
        k = _range_count(stored, "input_ranges")
        check_sizes(n, k, _range_count(stored, "parameter_ranges"), bilinear)
        layout = with_general_terms(_quadratic_layout(stored, n, bilinear), **general)
    except (TypeError, KeyError, RecursionError, json.JSONDecodeError):
        raise ValueError("Its term_formulas are damaged. Export it again.") from None
    return _system_of(stored, _array(stored, "coefficients", (n, layout.size)), layout)


def _quadratic_layout(stored: Stored, n: int, bilinear: bool) -> Layout:
    names = ("input_ranges", "parameter_ranges")
    inputs, parameters = (_ranges(stored, name, _range_count(stored, name)) for name in names)
    return Layout(n, inputs, parameters, bilinear)


def _system_of(stored: Stored, coefficients: Array, layout: Layout) -> System:
    """Return the system of a `layout`, with the file's names and hints."""
    k = len(layout.inputs)
    m = len(layout.parameters)
    drive_names = _names(stored, "input_names", k) + _names(stored, "parameter_names", m)
    has_all = bool(drive_names) and len(drive_names) == k + m
    extras = _hints_and_names(stored, layout.n)
    return system_from(coefficients, layout, drive_names if has_all else None, **extras)


def _driven_coefficients(stored: Stored, n: int, k: int, blocks: int, bilinear: bool) -> Array:
    """The table of coefficients, with a row for each state and the `blocks` side by side.

    The file stacks each operator along a first axis, with one entry for each block.
    """
    B = _array(stored, "B_j", (blocks, n))
    A = _array(stored, "A_j", (blocks, n, n))
    H = _array(stored, "H_j", (blocks, n, n * n))
    parts = [B[..., None], A, terms.pack(H.reshape(blocks, n, n, n))]
    if k:
        parts.append(_array(stored, "G_j", (blocks, n, k)))
    if bilinear:
        N = _array(stored, "N_j", (blocks, k, n, n))
        parts.append(N.swapaxes(1, 2).reshape(blocks, n, -1))
    by_block = np.concatenate(parts, axis=2)
    return by_block.swapaxes(0, 1).reshape(n, -1)


def _hints_and_names(stored: Stored, n: int) -> dict[str, Any]:
    """The keyword arguments that either kind of system takes."""
    extras: dict[str, Any] = {}
    if "Q" in stored.shapes:
        extras["Q"] = _array(stored, "Q", (n, n))
    if "center" in stored.shapes:
        extras["center"] = _array(stored, "center", (n,))
    extras["names"] = _names(stored, "coordinate_names", n) or None
    return extras


def _names(stored: Stored, key: str, count: int) -> list[str]:
    """Read `count` names from a MATLAB cell or an array. If there are not that many, give none."""
    from_cell = []
    for number in range(1, count + 1):
        from_cell += stored.texts(f"{key}{{{number}}}", 1)
    if len(from_cell) == count:
        return from_cell
    return stored.texts(key, count)


def _range_count(stored: Stored, name: str) -> int:
    return stored.size(name) // 2 if name in stored.shapes else 0


def _ranges(stored: Stored, name: str, count: int) -> Ranges:
    """Read `count` finite pairs `(low, high)`."""
    if count == 0:
        return ()
    pairs = finite(name, _array(stored, name, (count, 2))).tolist()
    if any(low > high for low, high in pairs):
        raise ValueError(f"{name} is {pairs}. Give rows (low, high).")
    return tuple((low, high) for low, high in pairs)


def _array(stored: Stored, name: str, shape: tuple[int, ...]) -> Array:
    """Load an array, once its declared shape has been checked against `shape`."""
    if name not in stored.shapes:
        raise ValueError(f"It lacks {name}. Export it again.")
    # MATLAB adds and drops axes of length 1.
    if _squeezed(stored.shapes[name]) != _squeezed(shape):
        raise ValueError(f"{name} has shape {stored.shapes[name]}, but needs {shape}.")
    return stored.load(name).reshape(shape)


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]
