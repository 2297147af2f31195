"""NumPy's `.npy` files."""

from pathlib import Path
from tokenize import TokenError

import numpy as np

from quadkeras.data.table import Table


def read_npy(path: Path) -> Table:
    """A real array with a row a sample."""
    try:
        # Mapping never unpickles, and checks the declared size against the file's own.
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError, SyntaxError, TypeError, TokenError) as error:
        raise ValueError(
            "This is not a whole .npy file of numbers: it is cut short, of another format, or "
            "holds Python objects, which are never loaded. Save a float array with numpy.save."
        ) from error
    if array.dtype.kind not in "iuf":
        raise ValueError(
            f"The array has type {array.dtype}. Save real numbers, with the real and imaginary "
            "parts of complex ones as separate columns."
        )
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"The array has shape {array.shape}. Save one run a file as (times, states), and "
            "flatten a field with `.reshape(len(field), -1)`."
        )
    return Table(np.array(array, dtype=np.float64).reshape(len(array), -1))
