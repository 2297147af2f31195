"""The lists of names in a file of operators, which the readers of numbers pass over."""

from pathlib import Path

import numpy as np

from quadkeras.io.formats.stored import Stored
from quadkeras.utils import limits

_TEXT, _LONGEST = "no numbers", 10_000


def read_names(path: Path, format: str, stored: Stored, key: str, count: int) -> list[str]:
    """`count` names, or none if they are not as an export writes them. `stored` has vetted them."""
    listed = [f"{key}{{{k + 1}}}" for k in range(count)] if format == "mat" else [key]
    if not count or any(stored.others.get(name) != _TEXT for name in listed):
        return []
    with limits.parsing(format):
        if format == "mat":
            from scipy.io import loadmat

            found = [c.item() if c.size == 1 else "" for c in loadmat(path)[key].ravel()]
        elif format == "npz":
            with np.load(path, allow_pickle=False) as archive:
                array = archive[key]
            found = array.tolist() if array.shape == (count,) else []
        else:
            import h5py

            with h5py.File(path, "r") as file:
                item = file[key]
                small = item.shape == (count,) and item.dtype.itemsize <= _LONGEST
                plain = small and item.dtype.kind == "S" and not item.chunks
                found = item.asstr("utf-8", "replace")[()].tolist() if plain else []
    return found if len(found) == count and all(isinstance(name, str) for name in found) else []
