"""Adaptive simulation that ends with finite states or a clear error."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.systems import lsoda, radau
from quadkeras.systems.failure import SimulationError
from quadkeras.systems.field import VectorField
from quadkeras.systems.forced import forced
from quadkeras.systems.positive import keeping_sign
from quadkeras.systems.signals import Signal, finite
from quadkeras.systems.tolerances import absolute_tolerance, first_step, natural_sizes
from quadkeras.utils.threads import in_threads
from quadkeras.utils.typing import Array

MAX_STEPS = 500_000
# Fewer starts than this run faster one by one.
SMALLEST_BATCH = 8
# The terms in a chunk of starts: few enough for the cache, and enough to keep a thread busy.
_CHUNK_ENTRIES = 120_000
_LEAST_CHUNK = 64
# A state that is this many times its usual size when the solver stalls has diverged.
_GROWN = 1e4


class _Single(NamedTuple):
    """A start that is left for LSODA: its row in the batch, and what the solver needs of it."""

    row: int
    sizes: Array
    atol: Array
    first_step: float


def one_clock(times: ArrayLike) -> Array:
    """Return `times` as a one-dimensional array of finite numbers."""
    clock = finite("times", times)
    if clock.ndim != 1 or not clock.size:
        raise ValueError(
            f"times has shape {clock.shape}. Give a one-dimensional array that begins with the "
            "start's time, such as np.linspace(0, 10, 101)."
        )
    return clock


def checked_request(
    n: int, x0: ArrayLike, times: ArrayLike, rtol: float, max_steps: int
) -> tuple[Array, Array]:
    """Return the starts and the times as arrays, if all of these arguments are sound."""
    starts = finite("x0", x0)
    clock = one_clock(times)
    if starts.ndim not in (1, 2) or starts.shape[-1] != n:
        raise ValueError(
            f"x0 has shape {starts.shape}, but the system has {n} states. "
            f"Give one start as ({n},), or many as (batch, {n})."
        )
    backwards = np.diff(clock) <= 0
    if backwards.any():
        k = backwards.argmax()
        raise ValueError(
            f"times must increase, but {clock[k]} is followed by {clock[k + 1]} at index {k + 1}. "
            "Sort them and drop repeats."
        )
    if not (isinstance(rtol, Real) and 1e-13 <= rtol <= 1e-2):
        raise ValueError(f"rtol is {rtol!r}. Choose a number from 1e-13 to 1e-2.")
    if not (isinstance(max_steps, Real) and max_steps >= 1 and np.isfinite(max_steps)):
        raise ValueError(f"max_steps is {max_steps!r}. Choose a finite number, at least 1.")
    return starts, clock


def simulate(
    field: VectorField | Sequence[VectorField],
    x0: Array,
    clock: Array,
    rtol: float,
    max_steps: int,
    signals: Sequence[Signal] = (),
) -> Array:
    """Return the paths from starts that have passed `checked_request`.

    Starts advance together where they share a field, have no inputs and no load, and are many.

    Args:
        field: one without parameters, or one such for each start.
        x0: `(n,)` or `(batch, n)`. The result has an axis of time before the last.
        clock: the times.
        rtol: the error allowed in a step.
        max_steps: the budget of steps for each start.
        signals: the inputs of each start, if there are any.
    """
    starts = np.atleast_2d(x0)
    is_unforced = isinstance(field, VectorField) and not signals and not field.load
    if is_unforced and len(starts) >= SMALLEST_BATCH:
        groups = [slice(0, len(starts))]
    else:
        groups = [slice(row, row + 1) for row in range(len(starts))]
    parts = []
    for rows in groups:
        own = field if isinstance(field, VectorField) else field[rows.start]
        if signals:
            integrate = partial(forced, signals[rows.start], clock, rtol, max_steps)
        else:
            integrate = partial(_unforced, clock, rtol, max_steps)
        try:
            with np.errstate(all="ignore"):
                parts.append(keeping_sign(integrate, own, starts[rows], signals[rows], clock))
        except lsoda.Stopped as stop:
            row = rows.start + stop.row
            stop.sizes = np.maximum(stop.sizes, abs(starts[row] - own.origin))
            index = row if x0.ndim > 1 else None
            raise _explained(stop, index, starts[row], clock, max_steps) from None
    shape = *x0.shape[:-1], len(clock), x0.shape[-1]
    return np.reshape(parts[0] if len(parts) == 1 else parts, shape)


def _unforced(
    clock: Array, rtol: float, max_steps: int, field: VectorField, starts: Array
) -> Array:
    """Return the paths `(batch, T, n)` of a field without drives. Raises `Stopped`."""
    out = np.empty((len(starts), len(clock), field.n))
    out[:, 0] = starts
    if len(clock) == 1:
        return out
    # Counting from the start keeps small steps representable when the clock reads 1e9.
    times = clock - clock[0]
    chunk_size = max(_CHUNK_ENTRIES // field.library.size, _LEAST_CHUNK)

    def advance_chunk(first: int) -> Iterator[_Single]:
        """Run a chunk by implicit steps while they pay, then by explicit ones. Yield the rest."""
        paths = out[first : first + chunk_size]
        sizes, moments = natural_sizes(field, paths[:, 0], np.full(len(paths), times[-1]))
        atol = absolute_tolerance(field, sizes, rtol)
        left: Iterable[int] = range(len(paths))
        if len(paths) >= SMALLEST_BATCH:
            from quadkeras.systems import dormand_prince  # SciPy's solvers are slow to load.

            limits = rtol, atol, int(max_steps)
            reached = radau.integrate(field, times, *limits, moments.min(), paths)
            rest = times[reached:] - times[reached]
            left = dormand_prince.integrate(field, rest, *limits, 0.1 * moments, paths[:, reached:])
        for row in left:
            yield _Single(first + row, sizes[row], atol[row], first_step(moments[row], rtol))

    chunks: Sequence[Iterable[_Single]]
    chunks = [advance_chunk(first) for first in range(0, len(starts), chunk_size)]
    if len(chunks) > 1:
        chunks = in_threads(list, chunks)
    for single in chain.from_iterable(chunks):  # LSODA holds Python's lock.
        solver = lsoda.Solver(field, rtol, single.atol, single.first_step, max_steps)
        try:
            out[single.row] = solver.run(starts[single.row], clock)
        except lsoda.Stopped as stop:
            stop.row = single.row
            stop.sizes = single.sizes
            raise
    return out


def _explained(
    stop: lsoda.Stopped, index: int | None, x0: Array, times: Array, max_steps: int
) -> SimulationError:
    """Return the user's error for a solver that gave up."""
    time = float(min(times[0] + stop.time, times[-1]))
    grown = np.max(np.abs(stop.state) / stop.sizes) > _GROWN
    diverged = stop.cause == "overflow" or (stop.cause == "stall" and bool(grown))
    shown = ", ".join(f"{value:.4g}" for value in x0[:4]) + (", ..." if len(x0) > 4 else "")
    subject = f"The simulation from {'x0' if index is None else f'x0[{index}]'} = ({shown})"
    # Enough digits to tell the time from the start's, whatever the clock reads.
    digits = 6 + int(np.log10(max(abs(times[0]) / (times[-1] - times[0]), 1)))
    when = f"at t = {time:.{digits}g}, on its way to t = {times[-1]:.{digits}g}"
    if diverged:
        message = (
            f"{subject} diverged {when}. Start closer to the data, stop earlier, or fit a model "
            'that cannot diverge, with stability="bounded".'
        )
    elif stop.cause == "stall":
        message = (
            f"{subject} stalled {when}: it needs steps too small for float64. "
            "Loosen rtol, or simulate in shorter pieces."
        )
    else:
        message = (
            f"{subject} ran out of its budget of {int(max_steps)} steps {when}. "
            "Raise max_steps, loosen rtol, or simulate a shorter time."
        )
        if grown:
            message += f" A state has grown to {np.abs(stop.state).max():.3g}: it may be diverging."
    return SimulationError(message, time, index, diverged)
