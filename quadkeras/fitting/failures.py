"""Telling a numerical failure, which ends one candidate, from a mistake, which ends the fit."""

import numpy as np

# How NumPy, SciPy and our own systems word a `ValueError` about numbers that have overflowed.
_OVERFLOWED = ("infs or NaNs", "NaN or infinity", "must be finite", "contain only finite")


def is_numerical(error: BaseException) -> bool:
    if isinstance(error, np.linalg.LinAlgError | ArithmeticError):
        return True
    return isinstance(error, ValueError) and any(words in str(error) for words in _OVERFLOWED)
