"""Which format a name asks for, and what an export may replace. No TensorFlow is needed."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from zipfile import BadZipFile, ZipFile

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
    "c": (".c",),
    "fmu": (".fmu",),
    **OPERATOR_SUFFIXES,
}
# For the formats that run. The first is the default.
PRECISIONS = {
    SAVED_MODEL: ("float64",),
    "onnx": ("float64", "float32"),
    "litert": ("float32",),
    "c": ("float64", "float32"),
    "fmu": ("float64",),
}
# Every file of C, and an FMU's description, says this of itself.
MARK = "Written by quadkeras. An export may replace it."
FMU_DESCRIPTION = "modelDescription.xml"
MANIFEST = "assets.extra/quadkeras.json"
# A dot that starts no suffix, as in `model_v1.2`, `model.v2` or `dt_0.5s`.
_NUMBERED = re.compile(r".*(\d\.\d[^.]*|\.v?\d+)")


@dataclass(frozen=True)
class Request:
    """What to export, and where. `checked_request` makes one, and describes the fields."""

    path: PathLike
    format: str
    precision: str
    method: str
    substeps: int | None

    @property
    def header(self) -> Path:
        """The file that goes with C source."""
        return Path(self.path).with_suffix(".h")

    def is_ours(self, path: Path) -> bool:
        """Return whether `path` is an earlier export, with nothing added to it since."""
        if self.format == SAVED_MODEL:
            return is_export(path)
        if self.format == "c":
            return contains(path, MARK)
        if self.format == "fmu":
            return _is_our_fmu(path)
        if self.format in PRECISIONS:
            return contains(path, f'{{"{VERSION_KEY}": ')
        from quadkeras.io.operators.reading import is_operator_export  # NumPy slows `--help`.

        return is_operator_export(path)


def checked_request(
    path: PathLike, format: str | None, precision: str | None, method: str, substeps: int | None
) -> Request:
    """Check that an export can be made, and fill in its defaults. Call this before long work.

    Args:
        path: the file or the folder to write.
        format: a key of `SUFFIXES`, or None for the one that the name implies.
        precision: "float32" or "float64", or None for the format's default.
        method: how steps are taken, as in `guarantee.METHODS`.
        substeps: a fixed number of them for each interval, or None for error control.

    Returns:
        The request.
    """
    format = _checked_format(path, format)
    precision = _checked_precision(format, precision)
    if format not in PRECISIONS and (method != "auto" or substeps is not None):
        raise ValueError(
            f"The format {format} holds operators and takes no steps. "
            "Leave out method and substeps."
        )
    if substeps is not None:
        substeps = whole("substeps", substeps)
    request = Request(path, format, precision, method, substeps)
    if format == SAVED_MODEL:
        check_folder(path, request.is_ours)
    else:
        check_file(path, request.is_ours)
    if format == "c":
        _check_header(request)
    if format == "onnx":
        require("onnx", "onnx", "ONNX files")
    return request


def _check_header(request: Request) -> None:
    """Refuse a header that would replace another's file, or that C cannot name."""
    name = request.header.name
    can_include = name.isprintable() and not set(name) & set("\"'\\?")
    if not can_include or request.header == Path(request.path):
        raise ValueError(f"C cannot include a header named {name!r}. Give a name like model.c.")
    check_file(request.header, request.is_ours)


def _is_our_fmu(path: Path) -> bool:
    try:
        with ZipFile(path) as archive, archive.open(FMU_DESCRIPTION) as description:
            return MARK.encode() in description.read(10_000)
    except (OSError, KeyError, BadZipFile):
        return False


def _checked_format(path: PathLike, format: str | None) -> str:
    """Return the format to write, unless it is unknown or the name contradicts it."""
    implied = _format_of_suffix(Path(path).suffix.lower())
    if format is None:
        if implied == SAVED_MODEL:
            _check_folder_name(Path(path).expanduser())
        return implied
    if not isinstance(format, str) or format not in SUFFIXES:
        raise ValueError(f"Cannot export as {format!r}. Choose from {', '.join(SUFFIXES)}.")
    if format != implied and SAVED_MODEL not in (format, implied):
        raise ValueError(
            f"The format is {format}, but {path} is named like {implied}. "
            f"End the name with {SUFFIXES[format][0]}."
        )
    return format


def _format_of_suffix(suffix: str) -> str:
    for format, suffixes in SUFFIXES.items():
        if suffix in suffixes:
            return format
    return SAVED_MODEL


def _checked_precision(format: str, precision: str | None) -> str:
    offered = PRECISIONS.get(format, ("float64",))
    if precision is None:
        return offered[0]
    if precision not in offered:
        raise ValueError(
            f"The format {format} is written in {' or '.join(offered)}, but the precision is "
            f"{precision!r}. Leave it out, or export to ONNX or C, which have both."
        )
    return precision


def _check_folder_name(path: Path) -> None:
    """Refuse an unknown suffix. Whoever names `model.pb` expects a file, and no folder."""
    if not path.suffix or _NUMBERED.fullmatch(path.name) or is_export(path):
        return
    known = ", ".join(suffix for suffixes in SUFFIXES.values() for suffix in suffixes if suffix)
    raise ValueError(
        f"Cannot export {path}: no format has the suffix {path.suffix}. End the name with one of "
        f"{known}. For a SavedModel's folder, give it no suffix, or name the format {SAVED_MODEL}."
    )


def is_export(folder: Path) -> bool:
    """Return whether `folder` holds a SavedModel of ours, with nothing added to it since."""
    try:
        written = json.loads((folder / MANIFEST).read_text())["files"]
        return entries(folder) <= {MANIFEST, *written}
    except (OSError, ValueError, KeyError, TypeError):
        return False


def entries(folder: Path) -> set[str]:
    """Return the relative paths of all in `folder`, but for the folders that every export has."""
    names = set()
    for path in folder.rglob("*"):
        name = path.relative_to(folder).as_posix()
        has_usual_name = name in ("assets", "assets.extra", "variables")
        if not has_usual_name or path.is_symlink() or path.is_file():
            names.add(name)
    return names
