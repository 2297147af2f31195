"""Telling a numerical failure, which ends one candidate, from a mistake, which ends the fit."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

# How NumPy, SciPy and our own systems word a `ValueError` about numbers that have overflowed.
_OVERFLOWED = ("infs or NaNs", "NaN or infinity", "must be finite", "contain only finite")


@contextmanager
def surviving() -> Iterator[list[Exception]]:
    """Go on after the block if it fails numerically. The list then holds the error."""
    failed: list[Exception] = []
    try:
        yield failed
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        failed.append(error)
    except ValueError as error:
        if not any(words in str(error) for words in _OVERFLOWED):
            raise
        failed.append(error)
