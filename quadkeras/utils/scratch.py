"""Scratch folders, in which a file or folder is written before it replaces its target.

If a writer is killed, its scratch folder stays until the next write to the same target.
"""

import ctypes
import os
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

# In a scratch folder, the target's earlier version while it is being replaced.
EARLIER = "quadkeras-earlier"
# For the C library: paths are relative to the working directory; and the flag that swaps two of
# them, which is RENAME_EXCHANGE on Linux and RENAME_SWAP on macOS.
_AT_FDCWD = -100
_SWAP = 2


@contextmanager
def scratch_beside(target: Path) -> Iterator[Path]:
    """Make a hidden scratch folder, and remove it at the end.

    It is locked while in use. The system lifts the lock of a killed writer, which is how later
    writers tell its folder from that of one at work.

    Args:
        target: what is to be written. The folder lies beside it, since a rename is atomic only
            within one file system.

    Yields:
        The folder.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    checksum = zlib.crc32(os.fsencode(target.name))
    prefix = f".{target.name[:40]}.quadkeras-{checksum:08x}-"
    _clear_abandoned(prefix, target)
    with ExitStack() as stack:
        while True:
            folder = Path(tempfile.mkdtemp(prefix=prefix, dir=target.parent))
            with suppress(OSError):  # where there are no locks, nobody clears it either
                stack.enter_context(_locked(folder, wait=True))
            if folder.exists():  # Another writer may have cleared it before the lock.
                break
        stack.callback(_clear, folder, target)
        yield folder


def exchange(first: Path, second: Path) -> bool:
    """Swap the folders `first` and `second` in one step, if the system and the file system can.

    Returns:
        Whether they were swapped.
    """
    if sys.platform not in ("linux", "darwin"):
        return False
    libc = ctypes.CDLL(None)
    first_path = os.fsencode(first)
    second_path = os.fsencode(second)
    if hasattr(libc, "renameat2"):
        return bool(libc.renameat2(_AT_FDCWD, first_path, _AT_FDCWD, second_path, _SWAP) == 0)
    if hasattr(libc, "renamex_np"):
        return bool(libc.renamex_np(first_path, second_path, _SWAP) == 0)
    return False


def _clear_abandoned(prefix: str, target: Path) -> None:
    """Clear the scratch folders of `target`, named with `prefix`, that no writer has locked."""
    with suppress(OSError):
        folders = [entry for entry in target.parent.iterdir() if entry.name.startswith(prefix)]
        for folder in folders:
            with suppress(OSError), _locked(folder, wait=False):
                _clear(folder, target)


def _clear(folder: Path, target: Path) -> None:
    """Remove a scratch folder. If the target is missing, first put back its earlier version."""
    if (folder / EARLIER).is_dir() and not target.exists():
        os.replace(folder / EARLIER, target)
    shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _locked(folder: Path, wait: bool) -> Iterator[None]:
    """Hold an exclusive lock on a folder of this user's, or raise an `OSError`."""
    if sys.platform == "win32":
        raise OSError("Windows cannot lock a folder.")
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        if os.fstat(descriptor).st_uid != os.geteuid():
            raise PermissionError(f"{folder} is another user's.")
        operation = fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB
        fcntl.flock(descriptor, operation)
        yield
    finally:
        os.close(descriptor)
