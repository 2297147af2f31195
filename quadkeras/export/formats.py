"""Which format a name asks for, and what an export may replace. No TensorFlow is needed."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

from quadkeras.utils.arguments import whole
from quadkeras.utils.export_marks import OPERATOR_SUFFIXES, VERSION_KEY
from quadkeras.utils.extras import require
from quadkeras.utils.files import PathLike, check_file, check_folder
from quadkeras.utils.marks import contains

SAVED_MODEL = "tf_saved_model"
# The first three names are Keras's.
SUFFIXES = {
    SAVED_MODEL: ("",),
    "onnx": (".onnx",),
    "litert": (".tflite",),
    **OPERATOR_SUFFIXES,
}
# For the formats that run. The first is the default.
PRECISIONS = {SAVED_MODEL: ("float64",), "onnx": ("float64", "float32"), "litert": ("float32",)}
MANIFEST = "assets.extra/quadkeras.json"
# A dot that starts no suffix, as in `model_v1.2`, `model.v2` or `dt_0.5s`.
_NUMBERED = re.compile(r".*(\d\.\d[^.]*|\.v?\d+)")


@dataclass(frozen=True)
class Request:
    """What to export, and where. `checked_request` makes one."""

    path: PathLike
    format: str
    precision: str
    method: str
    substeps: int | None

    def is_ours(self, path: Path) -> bool:
        """Whether `path` is an earlier export, with nothing added to it since."""
        if self.format == SAVED_MODEL:
            return is_export(path)
        if self.format in PRECISIONS:
            return contains(path, f'{{"{VERSION_KEY}": ')
        from quadkeras.io.operators.reading import is_operator_export  # NumPy slows `--help`.

        return is_operator_export(path)


def checked_request(
    path: PathLike, format: str | None, precision: str | None, method: str, substeps: int | None
) -> Request:
    """The request with its defaults filled in, if it can be met. Call this before long work."""
    suffix = Path(path).suffix.lower()
    implied = next((name for name, ends in SUFFIXES.items() if suffix in ends), SAVED_MODEL)
    if format is None and implied == SAVED_MODEL:
        _check_folder_name(Path(path).expanduser())
    format = implied if format is None else format
    if not isinstance(format, str) or format not in SUFFIXES:
        raise ValueError(f"Cannot export as {format!r}. Choose from {', '.join(SUFFIXES)}.")
    if format != implied and SAVED_MODEL not in (format, implied):
        raise ValueError(
            f"The format is {format}, but {path} is named like {implied}. "
            f"End the name with {SUFFIXES[format][0]}."
        )
    offered = PRECISIONS.get(format, ("float64",))
    if precision not in (None, *offered):
        raise ValueError(
            f"The format {format} is written in {' or '.join(offered)}, but the precision is "
            f"{precision!r}. Leave it out, or export to ONNX, which has both."
        )
    if format not in PRECISIONS and (method != "auto" or substeps is not None):
        raise ValueError(
            f"The format {format} holds operators and takes no steps. "
            "Leave out method and substeps."
        )
    substeps = None if substeps is None else whole("substeps", substeps)
    request = Request(path, format, precision or offered[0], method, substeps)
    (check_folder if format == SAVED_MODEL else check_file)(path, request.is_ours)
    if format == "onnx":
        require("onnx", "onnx", "ONNX files")
    return request


def _check_folder_name(path: Path) -> None:
    """Whoever names `model.c` expects C, and not a SavedModel's folder."""
    if not path.suffix or _NUMBERED.fullmatch(path.name) or is_export(path):
        return
    known = ", ".join(end for ends in SUFFIXES.values() for end in ends if end)
    raise ValueError(
        f"Cannot export {path}: no format has the suffix {path.suffix}. End the name with one of "
        f"{known}. For a SavedModel's folder, give it no suffix, or name the format {SAVED_MODEL}."
    )


def is_export(folder: Path) -> bool:
    """Whether `folder` holds a SavedModel of ours, and nothing that was added to it since."""
    try:
        written = json.loads((folder / MANIFEST).read_text())["files"]
        return entries(folder) <= {MANIFEST, *written}
    except (OSError, ValueError, KeyError, TypeError):
        return False


def entries(folder: Path) -> set[str]:
    """Everything in `folder` but the folders that every export has."""
    found = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*")}
    usual = ("assets", "assets.extra", "variables")
    return {k for k, path in found.items() if k not in usual or path.is_symlink() or path.is_file()}
