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
_APPLICATION = int.from_bytes(b"qkcp")
# Seconds between writes, and so about the most finished work that a kill loses.
INTERVAL = 1.0


def check_checkpoint(path: PathLike) -> Path:
    """The file that `path` leads to, if it is a checkpoint or can become one."""
    file = check_file(path, lambda _: True)  # SQLite tells below whose file it is
    if not file.exists():
        return file
    try:
        with closing(sqlite3.connect(file)) as database:
            application, version, pages = (
                database.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("application_id", "user_version", "page_count")
            )
            if application == _APPLICATION and version <= FORMAT_VERSION:
                database.execute("SELECT count(*) FROM steps").fetchone()
        # SQLite also takes a file of one byte for an empty database.
        ours = application == _APPLICATION or pages == file.stat().st_size == 0
    except sqlite3.DatabaseError:
        ours = False
    if not ours:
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


def remove_checkpoint(path: PathLike) -> None:
    """Delete a checkpoint, unless another file has taken its name during the fit."""
    with suppress(ValueError):
        check_checkpoint(path).unlink(missing_ok=True)


class Checkpoint:
    """The steps of the fit with the digest `fit`. Those of other fits in the file are left alone.

    Attributes:
        stored: this fit's steps that were in the file when it was opened.
        others: whether the file holds steps of other fits.
    """

    def __init__(self, path: PathLike, fit: str) -> None:
        self.file, self.fit = check_checkpoint(path), fit
        rows = self._query("SELECT fit, step FROM steps")
        self.stored = {step for owner, step in rows if owner == fit}
        self.others = len(rows) > len(self.stored)
        self._pending: dict[str, bytes] = {}
        self._written, self._failed = time.monotonic(), False

    @property
    def is_due(self) -> bool:
        """Whether a step that is stored now is written at once."""
        return time.monotonic() - self._written >= INTERVAL

    def load(self, step: str) -> list[Array] | None:
        """A step's arrays; None if it is missing or damaged, so that it is done again."""
        if step not in self.stored:
            return None
        try:
            rows = self._query("SELECT data FROM steps WHERE fit = ? AND step = ?", self.fit, step)
            with np.load(io.BytesIO(rows[0][0]), allow_pickle=False) as archive:
                return list(archive.values())
        except (sqlite3.DatabaseError, zipfile.BadZipFile, ValueError, EOFError, IndexError):
            return None

    def store(self, step: str, arrays: Sequence[ArrayLike]) -> None:
        data = io.BytesIO()
        np.savez(data, *arrays)
        self._pending[step] = data.getvalue()
        if self.is_due:
            self.flush()

    def flush(self) -> None:
        """Write the waiting steps. A failure, such as a full disk, must not end the fit."""
        rows = [(self.fit, *item) for item in self._pending.items()]
        try:
            if rows:
                self._write(rows)
        except (sqlite3.DatabaseError, OSError) as error:
            if not self._failed:
                warnings.warn(
                    f"Cannot write the checkpoint {self.file}: {error}. The fit goes on, but "
                    "after a kill it would repeat the work from here.",
                    stacklevel=2,
                )
            self._failed = True
        self._pending.clear()
        self._written = time.monotonic()

    def _write(self, rows: list[tuple[str, str, bytes]]) -> None:
        self.file.parent.mkdir(parents=True, exist_ok=True)
        with closing(sqlite3.connect(self.file, isolation_level=None)) as database:
            database.execute("BEGIN IMMEDIATE")
            database.execute(f"PRAGMA application_id = {_APPLICATION}")
            database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            database.execute(
                "CREATE TABLE IF NOT EXISTS steps (fit, step, data, UNIQUE(fit, step))"
            )
            database.executemany("INSERT OR REPLACE INTO steps VALUES (?, ?, ?)", rows)
            database.execute("COMMIT")

    def _query(self, sql: str, *values: str) -> list[tuple]:
        if not self.file.exists() or not self.file.stat().st_size:
            return []
        with closing(sqlite3.connect(self.file)) as database:
            return database.execute(sql, values).fetchall()
