"""Write a forecast as a CSV file, but never over a user's data.

A CSV file has no room for a mark, and measurements can look just like a forecast. So a hidden
receipt beside the file holds its digest.
"""

import hashlib
from pathlib import Path

from quadkeras.cli.spreadsheet import encoding_of
from quadkeras.utils.files import atomic_file
from quadkeras.utils.marks import FORECAST, contains


def write_csv(path: Path, table: str) -> None:
    """Replace only a file that its receipt vouches for, or that holds this very table."""
    content = f"{table}\n".encode(encoding_of(table))
    new_receipt = _receipt(content)
    target = path.expanduser().resolve()
    receipt = target.with_name(f".{target.name}.quadkeras")

    def is_ours(file: Path) -> bool:
        found = _receipt(file.read_bytes())
        return found == new_receipt or (receipt.is_file() and found == receipt.read_bytes())

    with (
        atomic_file(receipt, lambda file: contains(file, FORECAST)) as receipt_draft,
        atomic_file(path, is_ours) as draft,
    ):
        draft.write_bytes(content)
        receipt_draft.write_bytes(new_receipt)


def _receipt(content: bytes) -> bytes:
    return f"{FORECAST}, with the SHA-256 {hashlib.sha256(content).hexdigest()}\n".encode()
