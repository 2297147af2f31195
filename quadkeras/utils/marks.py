"""Tell from its content whether quadkeras wrote a file. Only such a file may be replaced."""

import json
import mmap
import re
from pathlib import Path
from zipfile import BadZipFile, ZipFile

FORECAST = "A forecast by quadkeras"
_KERAS_MEMBERS = {"config.json", "metadata.json", "model.weights.h5"}
_PROOF_START = re.compile(rb'\{\r?\n"format_version": \d+,\r?\n"kind": "')


def first_bytes(file: Path) -> bytes:
    """The start of a file, where most formats keep their mark."""
    with file.open("rb") as stream:
        return stream.read(400)


def contains(file: Path, mark: str) -> bool:
    """Whether a file that is not empty holds `mark` anywhere."""
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return data.find(mark.encode()) >= 0


def has_mark(file: Path, suffix: str) -> bool:
    """Whether `file` is a model, proof or report of ours, whichever `suffix` stands for."""
    match suffix.lower():
        case ".keras":
            return _is_model(file)
        case ".json":
            return bool(_PROOF_START.match(first_bytes(file)))
        case ".html" | ".htm":
            return contains(file, "<footer>Written by quadkeras ")
    return False


def _is_model(file: Path) -> bool:
    try:
        with ZipFile(file) as archive:
            if set(archive.namelist()) != _KERAS_MEMBERS:
                return False
            config = json.loads(archive.read("config.json"))
        return bool(config["registered_name"] == "quadkeras>QuadraticModel")
    except (BadZipFile, ValueError, KeyError, TypeError):
        return False
