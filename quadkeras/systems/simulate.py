"""Adaptive simulation that ends with finite states or a clear error."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from quadkeras.systems import lsoda, radau, terms
from quadkeras.systems.failure import SimulationError
from quadkeras.systems.field import VectorField
from quadkeras.systems.offsets import absolute_tolerance
from quadkeras.systems.positive import keeping_sign
from quadkeras.systems.signals import Signal, finite
from quadkeras.systems.sizes import natural_sizes
from quadkeras.utils.typing import Array

MAX_STEPS = 500_000
# Fewer starts than this run faster one by one.
_SMALLEST_BATCH = 8
# The monomials in a chunk of starts: few enough for the cache, and enough to keep a thread busy.
_CHUNK_ENTRIES = 120_000
# A field, what gives its paths from some starts, and their number.
Job = tuple[VectorField, Callable[[VectorField, Array], Array], int]


def one_clock(times: ArrayLike) -> Array:
    clock = finite("times", times)
    if clock.ndim != 1 or not clock.size:
        raise ValueError(
            f"times has shape {clock.shape}. Give a one-dimensional array that begins with the "
            "start's time, such as np.linspace(0, 10, 101)."
        )
    return clock


def simulate_each(
    system: Any,
    x0: ArrayLike,
    times: ArrayLike,
    *,
    rtol: float = 1e-9,
    max_steps: int = MAX_STEPS,
) -> Array:
    """`QuadraticSystem.simulate`, but `times` may be `(batch, T)`: a row for each start."""
    given, clock = finite("x0", x0), finite("times", times)
    check(system.n, given, clock, rtol, max_steps)
    starts = np.atleast_2d(given)
    if len(starts) < _SMALLEST_BATCH:
        clocks = np.broadcast_to(clock, (len(starts), clock.shape[-1]))
        jobs = [(system._field, partial(unforced, t, rtol, max_steps), 1) for t in clocks]
    else:
        jobs = [(system._field, partial(unforced, clock, rtol, max_steps), len(starts))]
    return carry_out(jobs, given, clock, max_steps)


def carry_out(
    jobs: Iterable[Job], x0: Array, clock: Array, max_steps: int, signals: Sequence[Signal] = ()
) -> Array:
    """The paths from `x0`, of whose starts each job takes the next few."""
    starts, first, parts = np.atleast_2d(x0), 0, []
    for field, run, count in jobs:
        try:
            with np.errstate(all="ignore"):
                own = slice(first, first + count)
                parts.append(keeping_sign(run, field, starts[own], signals[own], clock))
        except lsoda.Stopped as stop:
            i = first + stop.row
            stop.sizes = np.maximum(stop.sizes, abs(starts[i] - field.origin))
            times, index = clock[i] if clock.ndim > 1 else clock, i if x0.ndim > 1 else None
            raise _explained(stop, index, starts[i], times, max_steps) from None
        first += count
    if len(parts) != 1:
        return np.reshape(parts, (len(starts), clock.shape[-1], starts.shape[1]))
    return parts[0] if x0.ndim == 2 else parts[0][0]


def unforced(
    clock: Array, rtol: float, max_steps: int, system: VectorField, starts: Array
) -> Array:
    """The paths `(batch, T, n)` of a field without drives. Raises `Stopped`."""
    shape = (len(starts), clock.shape[-1])
    out = np.empty((*shape, system.n))
    out[:, 0] = starts
    # Counting from the start keeps small steps representable when the clock reads 1e9.
    elapsed = np.broadcast_to(clock - clock[..., :1], shape)
    chunk = max(_CHUNK_ENTRIES // terms.term_count(system.n), 64)

    def together(first: int) -> Iterator[tuple[int, Array, Array, float]]:
        """Run a chunk as a batch. Each start that is left comes with its sizes, atol and step."""
        part = slice(first, first + chunk)
        x, t = starts[part], elapsed[part]
        sizes, moments = natural_sizes(system, x, t[:, -1])
        atol = absolute_tolerance(system, sizes, rtol)
        left: Iterable[int] = range(len(x))
        if len(x) >= _SMALLEST_BATCH:
            left = _as_batch(system, t, rtol, atol, moments, int(max_steps), out[part])
        for i in left:
            yield first + i, sizes[i], atol[i], 0.01 * rtol**0.5 * moments[i]

    firsts = range(0, len(starts) if shape[1] > 1 else 0, chunk)
    with _side_by_side(together, firsts) as chunks:
        # LSODA is not safe in threads.
        for i, sizes, atol, step in chain.from_iterable(chunks):
            try:
                solver = lsoda.Solver(system, rtol, atol, step, max_steps)
                out[i] = solver.run(starts[i], clock[i] if clock.ndim > 1 else clock)
            except lsoda.Stopped as stop:
                stop.row, stop.sizes = i, sizes
                raise
    return out


def _as_batch(
    system: VectorField,
    times: Array,
    rtol: float,
    atol: Array,
    moments: Array,
    max_steps: int,
    out: Array,
) -> Iterable[int]:
    """Fill `out` by implicit steps while they pay, then by explicit ones. Gives the starts left."""
    from quadkeras.systems import runge_kutta  # SciPy's solvers are slow to load.

    if not times.strides[0]:  # all share one clock
        done = radau.integrate(system, times[0], rtol, atol, moments.min(), max_steps, out)
        if done == times.shape[1] - 1:
            return ()
        out = out[:, done:]
        times = np.broadcast_to(times[0, done:] - times[0, done], out.shape[:2])
    return runge_kutta.integrate(system, times, rtol, atol, 0.1 * moments, max_steps, out)


@contextmanager
def _side_by_side(
    work: Callable[[int], Iterator[Any]], firsts: range
) -> Iterator[Iterable[Iterable[Any]]]:
    """`map(work, firsts)`, on a few threads. Python's lock would keep more of them waiting."""
    if len(firsts) < 2:
        yield map(work, firsts)
        return

    def whole(first: int) -> list[Any]:
        with np.errstate(all="ignore"):  # each thread has its own
            return list(work(first))

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 4))
    with threadpool_limits(1, "blas"):
        try:
            yield pool.map(whole, firsts)
        finally:
            pool.shutdown(cancel_futures=True)


def check(n: int, x0: Array, times: Array, rtol: float, max_steps: int) -> None:
    if x0.ndim not in (1, 2) or x0.shape[-1] != n:
        raise ValueError(
            f"x0 has shape {x0.shape}, but the system has {n} states. "
            f"Give one start as ({n},), or many as (batch, {n})."
        )
    if not times.ndim or not times.shape[-1] or times.shape[:-1] not in ((), x0.shape[:-1]):
        raise ValueError(
            f"times has shape {times.shape}, but x0 has shape {x0.shape}. "
            "Give one row of times, or one for each start."
        )
    if (wrong := np.argwhere(np.diff(times) <= 0)).size:
        *row, k = wrong[0]
        before, after = times[tuple(row)][k : k + 2]
        raise ValueError(
            f"times must increase, but {before} is followed by {after} at index {k + 1}. "
            "Sort them and drop repeats."
        )
    if not (isinstance(rtol, Real) and 1e-13 <= rtol <= 1e-2):
        raise ValueError(f"rtol is {rtol!r}. Choose a number from 1e-13 to 1e-2.")
    if not (isinstance(max_steps, Real) and max_steps >= 1 and np.isfinite(max_steps)):
        raise ValueError(f"max_steps is {max_steps!r}. Choose a finite number, at least 1.")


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
