"""Telling a numerical failure, which ends one candidate, from a mistake, which ends the fit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec

import numpy as np

Arguments = ParamSpec("Arguments")

# How NumPy, SciPy and our own systems word a `ValueError` about numbers that have overflowed.
_OVERFLOWED = ("infs or NaNs", "NaN or infinity", "must be finite", "contain only finite")


@contextmanager
def surviving() -> Iterator[list[Exception]]:
    """Catch a numerical failure of the block, and go on after it. Other errors pass through.

    Yields:
        A list that is empty unless the block has failed, and then holds the error.
    """
    failed: list[Exception] = []
    try:
        yield failed
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        failed.append(error)
    except ValueError as error:
        if not any(words in str(error) for words in _OVERFLOWED):
            raise
        failed.append(error)


def false_on_failure(rule: Callable[Arguments, bool]) -> Callable[Arguments, bool]:
    """Make a `rule` return False where it fails numerically.

    This is for a rule that allows a shortcut: without its answer, the long way is taken.
    """

    @wraps(rule)
    def guarded(*arguments: Arguments.args, **options: Arguments.kwargs) -> bool:
        with surviving():
            return rule(*arguments, **options)
        return False

    return guarded
