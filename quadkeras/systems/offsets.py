"""Accuracy relative to the motion: a state that lies on an offset is simulated about it."""

import warnings
from collections.abc import Callable

import numpy as np

from quadkeras.systems.field import OFFSET, VectorField
from quadkeras.systems.lsoda import Stopped
from quadkeras.utils.typing import Array

# So many samples, of so many paths, tell how far the states move.
_LOOKS = 8
# Terms that are this many times larger than their sum have lost too many digits to it.
_CANCELLING = 1e6

# The paths `(batch, T, n)` of a field from some starts, both in its `y`. It raises `Stopped`.
Integrate = Callable[[VectorField, Array], Array]


def about_offsets(integrate: Integrate, field: VectorField, starts: Array) -> Array:
    """Return the paths `(batch, T, n)` from `starts`, integrated about the best origin.

    Only a path tells an offset from a slow decay, which needs a tolerance relative to the state
    itself. So there is a second run, and only where the first has shown an offset.
    """
    if not field.library.allows_shifts:
        return _paths(integrate, field, starts)
    y = starts[0] - field.origin
    first_paths = None
    try:
        first_paths = _paths(integrate, field, starts)
        motion = _motion(first_paths, starts)
        on_offset = (motion > 0) & (abs(y) > OFFSET * motion)
        if not on_offset.any():
            return first_paths
    except Stopped:
        # Terms that cancel leave noise, which can throw a path off before it shows its motion.
        on_offset = abs(y) > OFFSET * np.ptp(starts, axis=0)
        if not (on_offset.any() and _terms_cancel(field, y)):
            raise
    try:
        return _paths(integrate, field.about(y * on_offset), starts)
    except Stopped as stop:
        if first_paths is None or stop.cause == "overflow":
            raise
    warnings.warn(
        "Some states move little beside their size, and are accurate only relative to that size. "
        "Raise max_steps to resolve their motion.",
        stacklevel=2,
    )
    return first_paths


def _paths(integrate: Integrate, field: VectorField, starts: Array) -> Array:
    """Integrate in the field's `y`, and return the paths in `x`."""
    paths = integrate(field, starts - field.origin)
    if field.origin.any():
        paths += field.origin
        paths[:, 0] = starts
    return paths


def _motion(paths: Array, starts: Array) -> Array:
    """Return about how far each state gets from the first start."""
    stride = max(paths.shape[1] // _LOOKS, 1)
    samples = paths[:_LOOKS, ::-stride].reshape(-1, paths.shape[2])
    return abs(np.vstack([samples, starts, paths[:, -1]]) - starts[0]).max(axis=0)


def _terms_cancel(field: VectorField, y: Array) -> bool:
    """Say whether some rate at `y`, with no drives, is far smaller than its terms."""
    terms = field.library.evaluate(y, np.zeros(field.library.drives))
    summands = abs(field.coefficients) @ abs(terms)
    return bool((summands > _CANCELLING * abs(field.coefficients @ terms)).any())
