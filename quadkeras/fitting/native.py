"""What the fit's inner loops share. They are compiled for the host by Numba.

A fit takes millions of steps of a few states each, one after another. There XLA spends a hundred
times as long between operations as in them, and it compiles anew for each shape and process. These
loops take any shape, and are compiled once for an installation.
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
from quadkeras.systems.layout import Layout
from quadkeras.systems.naming import term_factors
from quadkeras.utils.typing import Array


def compiled(loop: Callable[..., Any]) -> Any:
    """Compile `loop` on its first call, and keep the machine code on disk if that can be done."""
    # Sums may be reordered, but overflow must still show as infinity or NaN.
    options: dict[str, Any] = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy"}
    dispatcher: Any = numba.njit(loop, nogil=True, **options)
    with suppress(RuntimeError, OSError):  # No folder takes a cache, or the source is no file.
        sources = b"".join(Path(name).read_bytes() for name in (inspect.getfile(loop), __file__))
        dispatcher._cache = SafeCache(loop, sources)
    return dispatcher


@lru_cache(maxsize=64)
def factors_of(layout: Layout) -> Array:
    """`(terms, most)`: each term's factors, as places in `(1, x, drives)`. States come first."""
    factors = term_factors(layout)
    most = max(map(len, factors))
    return np.array(
        [[k + 1 for k in sorted(f)] + [0] * (most - len(f)) for f in factors], np.uint32
    )


def plain(values: Array) -> Array:
    """As the loops take arrays. Any other order or flag would be compiled for again."""
    return np.require(values, np.float64, ["C", "W"])
