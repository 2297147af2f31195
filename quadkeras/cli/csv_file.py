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
    """Write `table`. Replace only a file that matches its receipt, or holds this very table."""
    content = f"{table}\n".encode(encoding_of(table))
    new_receipt = _receipt(content)
    target = path.expanduser().resolve()
    receipt = target.with_name(f".{target.name}.quadkeras")

    def is_forecast(file: Path) -> bool:
        found = _receipt(file.read_bytes())
        if found == new_receipt:
            return True
        return receipt.is_file() and found == receipt.read_bytes()

    def is_receipt(file: Path) -> bool:
        return contains(file, FORECAST)

    with (
        atomic_file(receipt, is_receipt) as temporary_receipt,
        atomic_file(path, is_forecast) as temporary_table,
    ):
        temporary_table.write_bytes(content)
        temporary_receipt.write_bytes(new_receipt)


def _receipt(content: bytes) -> bytes:
    digest = hashlib.sha256(content).hexdigest()
    return f"{FORECAST}, with the SHA-256 {digest}\n".encode()
