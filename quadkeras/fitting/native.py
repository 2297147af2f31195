"""What the fit's inner loops share. They are compiled for the host by Numba.

A fit takes millions of steps of a few states each, one after another. There XLA spends a hundred
times as long between operations as in them, and it compiles anew for each shape and process. These
loops take any shape and any library of terms, and are compiled once for an installation.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numba
import numpy as np

from quadkeras.fitting.compile_cache import SafeCache
from quadkeras.systems import rk4
from quadkeras.systems.library import TermLibrary
from quadkeras.utils.typing import Array

# Sums may be reordered, but overflow must still show as infinity or NaN.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy"}
# Machine code also depends on these files, besides its loop's own.
_SHARED_SOURCES = (__file__, rk4.__file__, str(Path(__file__).with_name("rosenbrock.py")))


def compiled(loop: Callable[..., Any]) -> Any:
    """Compile `loop` on its first call, and keep the machine code on disk if that can be done."""
    dispatcher: Any = numba.njit(loop, nogil=True, **_OPTIONS)
    with suppress(RuntimeError, OSError):  # No folder takes a cache, or the source is no file.
        names = inspect.getfile(loop), *_SHARED_SOURCES
        dispatcher._cache = SafeCache(loop, b"".join(Path(name).read_bytes() for name in names))
    return dispatcher


@lru_cache(maxsize=64)
def factors_of(library: TermLibrary) -> Array:
    """Return `library.factors` as the loops take them: unsigned, and at least two a term."""
    assert not library.functions, "Those take the steps of `adaptive.py`."
    missing = max(2 - library.factors.shape[1], 0)
    return np.pad(library.factors, [(0, 0), (0, missing)]).astype(np.uint32)


def plain(values: Array) -> Array:
    """Return an array as the loops take it. Any other order or flag would be compiled for again."""
    return np.require(values, np.float64, ["C", "W"])


@numba.njit(inline="always", **_OPTIONS)
def evaluate_terms(factors: Array, variables: Array, terms: Array, points: int) -> None:
    """Evaluate a library in a compiled loop.

    Args:
        factors: from `factors_of`.
        variables: `(1, x, u, p)`, with one column a point.
        terms: receives the values, `(size, points)`.
        points: their number. Where it is a constant, the compiler drops the loops over them.
    """
    for term in range(len(factors)):
        first = factors[term, 0]
        second = factors[term, 1]
        for point in range(points):
            terms[term, point] = variables[first, point] * variables[second, point]
    for later in range(2, factors.shape[1]):
        for term in range(len(factors)):
            factor = factors[term, later]
            for point in range(points):
                terms[term, point] *= variables[factor, point]
