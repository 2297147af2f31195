"""One reader a format. Each takes a path and returns a `Table`."""

from collections.abc import Callable
from pathlib import Path

from quadkeras.data.formats.npy import read_npy
from quadkeras.data.formats.text import read_text
from quadkeras.data.table import Table

_READERS: dict[str, Callable[[Path], Table]] = {".npy": read_npy}


def read_table(path: Path) -> Table:
    """Read a file by its suffix. Text goes by too many suffixes to list, so it is the default."""
    return _READERS.get(path.suffix.lower(), read_text)(path)
