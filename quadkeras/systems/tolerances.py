"""Absolute tolerances from a problem's own sizes, so that none depends on any unit."""

from dataclasses import replace

import numpy as np

from quadkeras.systems.field import VectorField
from quadkeras.systems.guard import GuardField
from quadkeras.utils.typing import Array

# A state takes the size that the others drive it to, if that is this many times its start.
_DRIVEN = 100


def absolute_tolerance(field: VectorField, sizes: Array, rtol: float) -> Array:
    """Return a small share of each state's size, but no finer than the result can be stored."""
    if field.nonnegative is not None:
        sizes = np.where(field.nonnegative, np.maximum(1e-100 * sizes, 1e-130), sizes)
    return max(1e-3 * rtol, 1e-14) * sizes + 5e-17 * abs(field.origin)


def first_step(short_time: float, rtol: float) -> float:
    """Return LSODA's first step, which is of first order, for a time from `natural_sizes`."""
    return float(0.01 * rtol**0.5 * short_time)


def natural_sizes(field: VectorField, starts: Array, spans: Array) -> tuple[Array, Array]:
    """Estimate how large the states of some runs are, and how soon they change.

    A state's size is its start, or what its terms can add to it in that short time. An
    underestimate costs a few steps, while an overestimate would cost accuracy.

    Args:
        field: one without drives.
        starts: `(batch, n)`.
        spans: `(batch,)`: the runs' lengths.

    Returns:
        A positive size for each state, `(batch, n)`, and a short time for each run.
    """
    # No terms cancel in this field, so it bounds the rates and the Jacobian.
    envelope = replace(field, coefficients=np.abs(field.coefficients))
    sizes = np.abs(starts)
    beyond = np.ones(len(starts))
    if field.watch:  # Far starts come back to the guard's set, and first need short steps.
        largest = _extent(field.watch.guard)
        beyond = np.maximum((sizes / largest).max(axis=1), 1.0)
        sizes = np.minimum(sizes, largest)
    evaluator = envelope.evaluator((len(starts),))
    for _ in range(field.n + 1):  # Each round reaches the states that the last round's drive.
        jacobian = envelope.jacobian(sizes)
        time_constants = np.maximum(_loop_rate(jacobian * spans[:, None, None]), 1.0)
        evaluator.states[:] = sizes.T
        rates = evaluator.evaluate(np.empty(evaluator.states.shape)).T
        driven = abs(rates) * (spans / time_constants)[:, None]
        too_small = (driven > _DRIVEN * sizes) & np.isfinite(driven)
        if not too_small.any():
            break
        sizes = np.where(too_small, driven, sizes)
    # A far start falls to where the linear terms matter, and must still be accurate there.
    linear_rate = _loop_rate(envelope.jacobian(np.zeros(field.n)))
    if field.library.functions:  # At 0 they may have a jump or a pole.
        linear_rate = np.zeros(())
    sizes = sizes * (np.maximum(linear_rate * spans, 1.0) / time_constants)[:, None]
    # What is still zero has nothing to drive it, so any size serves.
    sizes = np.where(sizes > 0, np.clip(sizes, 1e-280, 1e280), 1.0)
    return sizes, spans / time_constants / beyond


def _extent(guard: GuardField) -> Array:
    """Return the largest size of each state within the guard's outer level."""
    return abs(guard.center) + np.sqrt(guard.outer * np.linalg.inv(guard.Q).diagonal())


def _loop_rate(matrix: Array) -> Array:
    """Estimate the spectral radius of `|matrix|` `(..., n, n)` from its short feedback loops.

    Unlike a norm, it stays the same when each state changes its unit.
    """
    size = np.abs(matrix)
    square = size @ size
    loops_of_three = np.einsum("...ij,...ji->...", square, size)
    loops_of_four = np.einsum("...ij,...ji->...", square, square)
    return np.maximum(loops_of_three ** (1 / 3), loops_of_four ** (1 / 4))
