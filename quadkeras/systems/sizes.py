"""A problem's own sizes, so that no tolerance depends on the units of states or time."""

import numpy as np

from quadkeras.systems.field import VectorField
from quadkeras.utils.typing import Array


def loop_rate(matrix: Array) -> Array:
    """About the spectral radius of `|matrix|`, for `(..., n, n)`, from its short feedback loops.

    Unlike a norm, it stays the same when each state changes its unit.
    """
    size = np.abs(matrix)
    square = size @ size
    three, four = (np.einsum("...ij,...ji->...", square, other) for other in (size, square))
    return np.maximum(three ** (1 / 3), four ** (1 / 4))


def natural_sizes(system: VectorField, starts: Array, spans: Array) -> tuple[Array, Array]:
    """A positive size for each state of `starts` `(batch, n)`, and a short time for each start.

    A state's size is its start, or what its terms can add to it in that short time. An
    underestimate costs a few steps, while an overestimate would cost accuracy.
    """
    n = system.n
    A, H, B = np.abs(system.A), np.abs(system.H).reshape(-1, n), np.abs(system.B)
    sizes, beyond = np.abs(starts), np.ones(len(starts))
    if system.watch:  # Far starts come back to the guard's set, and first need short steps.
        guard = system.watch.guard
        most = abs(guard.center) + np.sqrt(guard.outer * np.linalg.inv(guard.Q).diagonal())
        sizes, beyond = np.minimum(sizes, most), np.maximum((sizes / most).max(axis=1), 1.0)
    for _ in range(n + 1):  # Each round reaches the states that the last round's states drive.
        bend = (sizes @ H.T).reshape(-1, n, n)
        pace = np.maximum(loop_rate((A + 2 * bend) * spans[:, None, None]), 1.0)
        driven = (np.einsum("bij,bj->bi", A + bend, sizes) + B) * (spans / pace)[:, None]
        small = (driven > 100 * sizes) & np.isfinite(driven)
        if not small.any():
            break
        sizes = np.where(small, driven, sizes)
    # A far start falls to where the linear terms matter, and must still be accurate there.
    sizes = sizes * (np.maximum(loop_rate(A) * spans, 1.0) / pace)[:, None]
    # What is still zero has nothing to drive it, so any size serves.
    return np.where(sizes > 0, np.clip(sizes, 1e-280, 1e280), 1.0), spans / pace / beyond
