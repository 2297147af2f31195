"""Scratch folders beside a target, which outlast a kill only until the target's next write."""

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
_HERE, _SWAP = -100, 2  # AT_FDCWD; RENAME_EXCHANGE on Linux and RENAME_SWAP on macOS


@contextmanager
def scratch_beside(target: Path) -> Iterator[Path]:
    """A hidden folder beside `target`: a rename is atomic only within one file system.

    It is locked while in use. The system lifts the lock of a killed writer, which is how later
    writers tell its folder from that of one at work.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    prefix = f".{target.name[:40]}.quadkeras-{zlib.crc32(os.fsencode(target.name)):08x}-"
    with suppress(OSError):
        for left in [entry for entry in target.parent.iterdir() if entry.name.startswith(prefix)]:
            with suppress(OSError), _locked(left, wait=False):
                _clear(left, target)
    with ExitStack() as stack:
        folder = None
        while folder is None or not folder.exists():  # another writer cleared it before the lock
            folder = Path(tempfile.mkdtemp(prefix=prefix, dir=target.parent))
            with suppress(OSError):  # where there are no locks, nobody clears it either
                stack.enter_context(_locked(folder, wait=True))
        stack.callback(_clear, folder, target)
        yield folder


def exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, if the system and the file system can."""
    if sys.platform not in ("linux", "darwin"):
        return False
    library, a, b = ctypes.CDLL(None), os.fsencode(first), os.fsencode(second)
    if hasattr(library, "renameat2"):
        return bool(library.renameat2(_HERE, a, _HERE, b, _SWAP) == 0)
    return hasattr(library, "renamex_np") and library.renamex_np(a, b, _SWAP) == 0


def _clear(folder: Path, target: Path) -> None:
    if (folder / EARLIER).is_dir() and not target.exists():
        os.replace(folder / EARLIER, target)
    shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _locked(folder: Path, wait: bool) -> Iterator[None]:
    if sys.platform == "win32":
        raise OSError("Windows cannot lock a folder.")
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        if os.fstat(descriptor).st_uid != os.geteuid():
            raise PermissionError(f"{folder} is another user's.")
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield
    finally:
        os.close(descriptor)
