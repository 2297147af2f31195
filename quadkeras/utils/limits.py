"""How much a file may ask for, and what a damaged one is told."""

from collections.abc import Iterator
from contextlib import contextmanager
from zipfile import ZipFile

from quadkeras.utils import memory
from quadkeras.utils.memory import Refusal as Refusal

MAX_VALUES = 500_000_000
MAX_TEXT_BYTES = 1_000_000_000
MAX_CELLS = 20_000_000
MAX_ARRAYS = 10_000
# Measured or simulated numbers shrink by a few times when packed, and zeros by a thousand.
MAX_RATIO = 200
FREE_BYTES = 250_000_000
# States that take more than this as float64 are not loaded, if their format allows that.
LOADED_BYTES = 200_000_000
STREAM = (
    "Save the states as one plain array in .npy, HDF5 or MATLAB's -v7.3, which are read a part "
    "at a time, or save fewer samples."
)


def check_room(size: float) -> None:
    """Refuse a file whose reading needs `size` more bytes than are left."""
    memory.check_room(size, "Reading this file", STREAM)


def check_written(count: int, packed: int) -> None:
    """Refuse to stream more numbers than could be loaded, if the disk holds almost none."""
    if count > MAX_VALUES and 8 * count > MAX_RATIO * packed:
        raise Refusal(
            f"The file declares {count:,} numbers but holds only {packed:,} bytes of them, so most "
            f"were never written or are all alike. For such an array the limit is {MAX_VALUES:,}. "
            "Save only the samples that were computed, or save them without compression."
        )


def check_values(count: int) -> None:
    """Refuse more numbers than `MAX_VALUES`."""
    if count > MAX_VALUES:
        raise Refusal(
            f"The file declares {count:,} numbers, and the limit is {MAX_VALUES:,}. {STREAM}"
        )


def unpacked_limit(packed: int, free: int = FREE_BYTES) -> int:
    """The most bytes that a file of `packed` bytes may unpack to."""
    return min(max(free, MAX_RATIO * packed), 8 * MAX_VALUES)


def check_unpacked(size: int, limit: int) -> None:
    """Refuse a file that unpacks to more than `limit` bytes."""
    if size > limit:
        raise Refusal(
            f"The file unpacks to more than {limit:,} bytes, the limit for one of its size. If it "
            "is sound, save it without compression or in parts."
        )


def check_count(count: int) -> None:
    """Refuse more arrays than `MAX_ARRAYS`."""
    if count > MAX_ARRAYS:
        raise Refusal(
            f"The file holds more than the limit of {MAX_ARRAYS:,} arrays. Save the samples "
            "together in one array."
        )


def check_zip(archive: ZipFile, limit: int) -> None:
    """Refuse an archive by its declared sizes, past which `zipfile` unpacks nothing."""
    check_count(len(archive.infolist()))
    check_unpacked(sum(member.file_size for member in archive.infolist()), limit)
    if any(member.compress_type not in (0, 8) for member in archive.infolist()):
        raise ValueError("unusual compression")  # zipfile does not bound those methods' output


@contextmanager
def parsing(kind: str, place: str = "") -> Iterator[None]:
    """Libraries answer a damaged file with errors of every type. Turn them into one message."""
    try:
        yield
    except (Refusal, PermissionError, ImportError, MemoryError):
        raise
    except Exception as error:
        raise Refusal(
            f"{place}This is not a whole {kind} file: it is cut short, damaged or of another "
            f"format ({str(error)[:100] or type(error).__name__}). Save or copy it again."
        ) from error
