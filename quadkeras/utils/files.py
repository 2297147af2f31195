"""Write files and folders whole or not at all, and never over what quadkeras did not write.

Writers must close their drafts before the block ends: Windows cannot move an open file.
"""

import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from quadkeras.utils.marks import has_mark
from quadkeras.utils.scratch import EARLIER, exchange, scratch_beside

PathLike = str | os.PathLike[str]
FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_file(path: PathLike, is_ours: Callable[[Path], bool] | None = None) -> Path:
    """The file that `path` leads to, if `atomic_file` can write it. Call this before long work."""
    target = _target(path)
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "not a regular file"
        raise ValueError(f"Cannot write {path}: it is {kind}. Give the name of a file.")
    is_ours = is_ours or partial(has_mark, suffix=Path(path).suffix)
    if target.exists() and target.stat().st_size and not is_ours(target):
        raise ValueError(
            f"{path} holds data that quadkeras did not write, or cannot tell that it wrote, and "
            "replacing it would delete them. Choose another name, or delete the file first."
        )
    return target


def check_folder(path: PathLike, is_ours: Callable[[Path], bool]) -> Path:
    """The folder that `path` leads to, if `atomic_folder` can write it."""
    target = _target(path)
    if target.exists() and not target.is_dir():
        raise ValueError(f"Cannot write the folder {path}: a file has that name. Choose another.")
    if target.exists() and any(target.iterdir()) and not is_ours(target):
        raise ValueError(
            f"The folder {path} holds files that quadkeras did not write, and replacing it would "
            "delete them. Move them out, or choose a new or empty folder."
        )
    if Path.cwd().is_relative_to(target):
        raise ValueError(
            f"Cannot replace {path}, since it holds the working folder. Name a new folder in it."
        )
    return target


@contextmanager
def atomic_file(path: PathLike, is_ours: Callable[[Path], bool] | None = None) -> Iterator[Path]:
    """Yield a temporary path with `path`'s name, which replaces `path` if the block succeeds.

    A file with anything in it is replaced only if `is_ours(path)`, which by default is `has_mark`.
    """
    target = check_file(path, is_ours)
    with _explaining_a_full_disk(path), scratch_beside(target) as scratch:
        draft = scratch / Path(path).name
        yield draft
        _sync(draft)
        check_file(path, is_ours)  # a file may have arrived during the block
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
        _sync(target.parent)


@contextmanager
def atomic_folder(path: PathLike, is_ours: Callable[[Path], bool]) -> Iterator[Path]:
    """Yield an empty temporary folder, which replaces `path` if the block succeeds.

    A folder with anything in it is replaced only if `is_ours(path)`.
    """
    target = check_folder(path, is_ours)
    with _explaining_a_full_disk(path), scratch_beside(target) as scratch:
        draft = scratch / "new"
        draft.mkdir()
        yield draft
        for entry in [*draft.rglob("*"), draft]:
            _sync(entry)
        check_folder(target, is_ours)  # files may have arrived during the block
        if target.exists():
            shutil.copymode(target, draft)
            if not exchange(draft, target):
                # After a failure or a kill between these two, `scratch_beside` moves it back.
                os.replace(target, scratch / EARLIER)
                os.replace(draft, target)
        else:
            os.replace(draft, target)
        _sync(target.parent)


def _target(path: PathLike) -> Path:
    target = Path(path).expanduser().resolve()  # write through a link, not over it
    existing = next(parent for parent in [*target.parents, target] if parent.exists())
    if not existing.is_dir():
        raise ValueError(f"Cannot write {path}: {existing} is not a folder. Choose another path.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"Cannot write {path}: it is read-only. Choose another path.")
    try:  # permissions alone do not tell: the file system may be read-only
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise PermissionError(
            f"Cannot write {path}: {existing} takes no new files ({error.strerror}). "
            "Choose another folder."
        ) from error
    return target


@contextmanager
def _explaining_a_full_disk(path: PathLike) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # A library may raise something else as it closes the file.
        cause: BaseException | None = error
        while cause and getattr(cause, "errno", None) not in FULL_DISK:
            cause = cause.__cause__ or cause.__context__
        if not isinstance(cause, OSError) or cause.errno is None:
            raise
        advice = "Whatever was there before is unchanged. Free some space, or write elsewhere"
        text = f"{os.strerror(cause.errno)}. {advice}"
        raise OSError(cause.errno, text, os.fspath(path)) from error


def _sync(path: Path) -> None:
    if os.name == "nt" and path.is_dir():  # Windows cannot open a folder
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
