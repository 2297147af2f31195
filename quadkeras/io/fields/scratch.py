"""A temporary file for snapshots that do not fit in memory.

Windows can neither reopen nor remove an open file, so this one is closed before either.
"""

import atexit
import os
import tempfile
import weakref
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from quadkeras.data.streaming.fields import StoredRun
from quadkeras.data.streaming.lazy import Lazy
from quadkeras.data.streaming.stores import Raw
from quadkeras.utils.typing import Array


def spilled(rows: Iterable[Array]) -> Lazy:
    """The rows as an array in a temporary file, which lasts as long as the array."""
    descriptor, path = tempfile.mkstemp(".f8", "quadkeras-")
    try:
        with open(descriptor, "wb") as stream:
            sizes = [stream.write(np.asarray(row, np.float64).tobytes()) // 8 for row in rows]
    except BaseException:
        _remove(path, os.getpid())
        raise
    store = Raw(path, (len(sizes), sizes[0]), np.float64, "scratch", 0)
    weakref.finalize(store, _remove, path, os.getpid())
    return Lazy(StoredRun(store, 0))


def _remove(path: str, owner: int) -> None:
    if os.getpid() != owner:  # A forked worker must leave the file to its parent.
        return
    try:
        os.unlink(path)
    except OSError:  # On Windows, a worker or a virus scanner may still have it open.
        atexit.register(_remove_if_possible, path)


def _remove_if_possible(path: str) -> None:
    with suppress(OSError):
        os.unlink(path)
