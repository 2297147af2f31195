"""Adaptive simulation that ends with finite states or a clear error."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.systems import lsoda, radau, terms
from quadkeras.systems.failure import SimulationError
from quadkeras.systems.field import VectorField
from quadkeras.systems.forced import forced
from quadkeras.systems.offsets import absolute_tolerance
from quadkeras.systems.positive import keeping_sign
from quadkeras.systems.signals import Signal, finite
from quadkeras.systems.sizes import natural_sizes
from quadkeras.utils.threads import in_threads
from quadkeras.utils.typing import Array

MAX_STEPS = 500_000
# Fewer starts than this run faster one by one.
SMALLEST_BATCH = 8
# The monomials in a chunk of starts: few enough for the cache, and enough to keep a thread busy.
_CHUNK_ENTRIES = 120_000


def one_clock(times: ArrayLike) -> Array:
    clock = finite("times", times)
    if clock.ndim != 1 or not clock.size:
        raise ValueError(
            f"times has shape {clock.shape}. Give a one-dimensional array that begins with the "
            "start's time, such as np.linspace(0, 10, 101)."
        )
    return clock


def checked(
    n: int, x0: ArrayLike, times: ArrayLike, rtol: float, max_steps: int
) -> tuple[Array, Array]:
    """The starts and the times as arrays, if all of these arguments are sound."""
    starts, clock = finite("x0", x0), one_clock(times)
    if starts.ndim not in (1, 2) or starts.shape[-1] != n:
        raise ValueError(
            f"x0 has shape {starts.shape}, but the system has {n} states. "
            f"Give one start as ({n},), or many as (batch, {n})."
        )
    for k in np.flatnonzero(np.diff(clock) <= 0):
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
    """The paths from `checked` starts, under one field without parameters or one for each start.

    Starts advance together where they share a field, have no inputs, and are many.
    """
    starts, parts = np.atleast_2d(x0), []
    together = isinstance(field, VectorField) and not signals and len(starts) >= SMALLEST_BATCH
    for first in range(1 if together else len(starts)):
        own = field if isinstance(field, VectorField) else field[first]
        some = slice(first, None if together else first + 1)
        run = partial(partial(forced, signals[first]) if signals else _free, clock, rtol, max_steps)
        try:
            with np.errstate(all="ignore"):
                parts.append(keeping_sign(run, own, starts[some], signals[some], clock))
        except lsoda.Stopped as stop:
            i = first + stop.row
            stop.sizes = np.maximum(stop.sizes, abs(starts[i] - own.origin))
            index = i if x0.ndim > 1 else None
            raise _explained(stop, index, starts[i], clock, max_steps) from None
    shape = *x0.shape[:-1], len(clock), x0.shape[-1]
    return np.reshape(parts[0] if len(parts) == 1 else parts, shape)


def _free(clock: Array, rtol: float, max_steps: int, system: VectorField, starts: Array) -> Array:
    """The paths `(batch, T, n)` of a field without drives. Raises `Stopped`."""
    out = np.empty((len(starts), len(clock), system.n))
    out[:, 0] = starts
    # Counting from the start keeps small steps representable when the clock reads 1e9.
    times, size = clock - clock[0], max(_CHUNK_ENTRIES // terms.term_count(system.n), 64)

    def together(first: int) -> Iterator[tuple[int, Array, Array, float]]:
        """Run a chunk by implicit steps while they pay, then by explicit ones.

        Each start that is left for LSODA comes with its sizes, atol and first step.
        """
        paths = out[first : first + size]
        sizes, moments = natural_sizes(system, paths[:, 0], np.full(len(paths), times[-1]))
        atol = absolute_tolerance(system, sizes, rtol)
        left: Iterable[int] = range(len(paths))
        if len(paths) >= SMALLEST_BATCH:
            from quadkeras.systems import runge_kutta  # SciPy's solvers are slow to load.

            limits = rtol, atol, int(max_steps)
            k = radau.integrate(system, times, *limits, moments.min(), paths)
            rest = times[k:] - times[k]
            left = runge_kutta.integrate(system, rest, *limits, 0.1 * moments, paths[:, k:])
        for i in left:
            yield first + i, sizes[i], atol[i], 0.01 * rtol**0.5 * moments[i]

    chunks: Sequence[Iterable[tuple[int, Array, Array, float]]]
    chunks = [together(first) for first in range(0, len(starts), size) if len(clock) > 1]
    if len(chunks) > 1:
        chunks = in_threads(list, chunks)
    for i, sizes, atol, step in chain.from_iterable(chunks):  # LSODA holds Python's lock.
        try:
            out[i] = lsoda.Solver(system, rtol, atol, step, max_steps).run(starts[i], clock)
        except lsoda.Stopped as stop:
            stop.row, stop.sizes = i, sizes
            raise
    return out


def _explained(
    stop: lsoda.Stopped, index: int | None, x0: Array, times: Array, max_steps: int
) -> SimulationError:
    time = float(min(times[0] + stop.time, times[-1]))
    grown = np.max(np.abs(stop.state) / stop.sizes) > 1e4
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
