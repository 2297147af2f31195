"""The file in which a fit keeps the results of its steps.

It is an SQLite database, whose transactions survive a kill, with one table: a row holds a fit's
digest, a step's digest, and that step's arrays as `.npz` bytes.
"""

import io
import sqlite3
import time
import warnings
import zipfile
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.utils.files import PathLike, check_file
from quadkeras.utils.typing import Array

FORMAT_VERSION = 1
# SQLite keeps this number in the file's header, to mark whose file it is.
_APPLICATION_ID = int.from_bytes(b"qkcp")
# Seconds between writes, and so about the most finished work that a kill loses.
INTERVAL = 1.0


def check_checkpoint(path: PathLike) -> Path:
    """Return the file that `path` leads to, if it is a checkpoint or can become one.

    Raises:
        ValueError: if the file is damaged, of another kind, or of a newer format.
    """
    file = check_file(path, lambda _: True)  # SQLite tells below whose file it is.
    if not file.exists():
        return file
    version = _format_version(file)
    if version is None:
        raise ValueError(
            f"{path} is not a whole checkpoint: it is damaged or of another kind. "
            "Delete it to start afresh, or name another checkpoint."
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint {path} has format version {version}, but this quadkeras reads up to "
            f"{FORMAT_VERSION}. Install a newer quadkeras, or name another checkpoint."
        )
    return file


def _format_version(file: Path) -> int | None:
    """Return a checkpoint's format version: 0 for an empty file, and None for any other file."""
    try:
        with closing(sqlite3.connect(file)) as database:
            (application,) = database.execute("PRAGMA application_id").fetchone()
            (version,) = database.execute("PRAGMA user_version").fetchone()
            (pages,) = database.execute("PRAGMA page_count").fetchone()
            if application == _APPLICATION_ID and version <= FORMAT_VERSION:
                # This raises if the table is missing or damaged.
                database.execute("SELECT count(*) FROM steps").fetchone()
    except sqlite3.DatabaseError:
        return None
    # SQLite also takes a file of one byte for an empty database.
    is_empty = pages == 0 and file.stat().st_size == 0
    if application == _APPLICATION_ID or is_empty:
        return int(version)
    return None


def remove_checkpoint(path: PathLike) -> None:
    """Delete a checkpoint, unless another file has taken its name during the fit."""
    with suppress(ValueError):
        check_checkpoint(path).unlink(missing_ok=True)


class Checkpoint:
    """One fit's steps in a checkpoint file. Those of other fits in the file are left alone.

    Args:
        path: the file. It is created by the first write.
        fit: the digest that identifies this fit.

    Attributes:
        stored: this fit's steps that were in the file when it was opened.
        others: whether the file holds steps of other fits.
    """

    def __init__(self, path: PathLike, fit: str) -> None:
        self.file = check_checkpoint(path)
        self.fit = fit
        rows = self._query("SELECT fit, step FROM steps")
        self.stored = {step for owner, step in rows if owner == fit}
        self.others = len(rows) > len(self.stored)
        self._pending: dict[str, bytes] = {}
        self._last_write = time.monotonic()
        self._has_warned = False

    @property
    def is_due(self) -> bool:
        """Whether a step that is stored now is written at once."""
        return time.monotonic() - self._last_write >= INTERVAL

    def load(self, step: str) -> list[Array] | None:
        """Return a step's arrays; None if it is missing or damaged, so that it is done again."""
        if step not in self.stored:
            return None
        try:
            rows = self._query("SELECT data FROM steps WHERE fit = ? AND step = ?", self.fit, step)
            (data,) = rows[0]
            with np.load(io.BytesIO(data), allow_pickle=False) as archive:
                return list(archive.values())
        except (sqlite3.DatabaseError, zipfile.BadZipFile, ValueError, EOFError, IndexError):
            return None

    def store(self, step: str, arrays: Sequence[ArrayLike]) -> None:
        """Queue a step's arrays, and write the queue if the last write is `INTERVAL` ago."""
        data = io.BytesIO()
        np.savez(data, *arrays)
        self._pending[step] = data.getvalue()
        if self.is_due:
            self.flush()

    def flush(self) -> None:
        """Write the waiting steps. A failure, such as a full disk, must not end the fit."""
        rows = [(self.fit, step, data) for step, data in self._pending.items()]
        try:
            if rows:
                self._write(rows)
        except (sqlite3.DatabaseError, OSError) as error:
            if not self._has_warned:
                warnings.warn(
                    f"Cannot write the checkpoint {self.file}: {error}. The fit goes on, but "
                    "after a kill it would repeat the work from here.",
                    stacklevel=2,
                )
            self._has_warned = True
        self._pending.clear()
        self._last_write = time.monotonic()

    def _write(self, rows: list[tuple[str, str, bytes]]) -> None:
        """Add rows `(fit, step, data)` in one transaction, creating the file if need be."""
        self.file.parent.mkdir(parents=True, exist_ok=True)
        with closing(sqlite3.connect(self.file, isolation_level=None)) as database:
            database.execute("BEGIN IMMEDIATE")
            database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            database.execute(
                "CREATE TABLE IF NOT EXISTS steps (fit, step, data, UNIQUE(fit, step))"
            )
            database.executemany("INSERT OR REPLACE INTO steps VALUES (?, ?, ?)", rows)
            database.execute("COMMIT")

    def _query(self, sql: str, *values: str) -> list[tuple]:
        """Return the rows of a query; none if nothing has been written yet."""
        if not self.file.exists() or self.file.stat().st_size == 0:
            return []
        with closing(sqlite3.connect(self.file)) as database:
            return database.execute(sql, values).fetchall()
