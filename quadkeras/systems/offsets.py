"""Tolerances relative to the motion: a state that lies on an offset is simulated about it."""

import warnings
from collections.abc import Callable

import numpy as np

from quadkeras.systems import terms
from quadkeras.systems.field import OFFSET, VectorField
from quadkeras.systems.lsoda import Stopped
from quadkeras.utils.typing import Array

# So many samples, of so many paths, tell how far the states move.
_LOOKS = 8


def absolute_tolerance(field: VectorField, sizes: Array, rtol: float) -> Array:
    """A small share of each state's size, but no finer than the result can be stored."""
    if field.nonnegative is not None:
        sizes = np.where(field.nonnegative, np.maximum(1e-100 * sizes, 1e-130), sizes)
    return max(1e-3 * rtol, 1e-14) * sizes + 5e-17 * abs(field.origin)


def about_offsets(
    run: Callable[[VectorField, Array], Array], field: VectorField, starts: Array
) -> Array:
    """The paths `(batch, T, n)` that `run(field, starts − origin)` gives, about the best origin.

    Only a path tells an offset from a slow decay, which needs a tolerance relative to the state
    itself. So there is a second run, and only where the first has shown an offset.
    """

    def paths(field: VectorField) -> Array:
        out = run(field, starts - field.origin)
        if field.origin.any():
            out += field.origin
            out[:, 0] = starts
        return out

    y, out = starts[0] - field.origin, None
    try:
        out = paths(field)
        seen = out[:_LOOKS, :: -max(out.shape[1] // _LOOKS, 1)].reshape(-1, field.n)
        motion = abs(np.vstack([seen, starts, out[:, -1]]) - starts[0]).max(axis=0)
        large = (motion > 0) & (abs(y) > OFFSET * motion)
        if not large.any():
            return out
    except Stopped:
        # Terms that cancel leave noise, which can throw a path off before it shows its motion.
        table, monomials = field.coefficients[:, : terms.term_count(field.n)], terms.monomials(y)
        large = abs(y) > OFFSET * np.ptp(starts, axis=0)
        if not (large.any() and (abs(table) @ abs(monomials) > 1e6 * abs(table @ monomials)).any()):
            raise
    try:
        return paths(field.about(y * large))
    except Stopped as stop:
        if out is None or stop.cause == "overflow":
            raise
    warnings.warn(
        "Some states move little beside their size, and are accurate only relative to that size. "
        "Raise max_steps to resolve their motion.",
        stacklevel=2,
    )
    return out
