"""Simulation with inputs, which misses no jump or pulse of a sampled input."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from quadkeras.systems import lsoda
from quadkeras.systems.field import VectorField
from quadkeras.systems.signals import Signal
from quadkeras.systems.tolerances import absolute_tolerance, first_step, natural_sizes
from quadkeras.utils.typing import Array

# A function is looked at this often, and at every time asked, however calm the states are.
_LOOKS = 200
# The solver starts small at each jump or bend of a sampled input, so those add to its budget.
_STEPS_A_STOP = 100


def forced(
    signal: Signal, clock: Array, rtol: float, max_steps: int, field: VectorField, start: Array
) -> Array:
    """Return the path `(1, T, n)` of a field without parameters from one start `(1, n)`.

    Raises:
        Stopped: the solver gave up.
    """
    if len(clock) == 1:
        return start[None]
    stops = _stops(signal, clock)
    values = signal(stops)
    span = clock[-1] - clock[0]
    sizes, short_times = natural_sizes(_envelope(field, stops, values), start, span[None])
    atol = absolute_tolerance(field, sizes[0], rtol)
    if signal.function:  # It may jump, and float64 can place a jump only so well in time.
        push = _input_terms(field).rates(np.zeros(field.n), np.ptp(values, axis=0))
        atol = atol + 1e-12 * span * push
    else:
        max_steps += _STEPS_A_STOP * (len(stops) - 2)
    solver = lsoda.Solver(field, rtol, atol, first_step(short_times[0], rtol), max_steps)

    grid = np.union1d(clock, stops)
    out = np.tile(start, (len(grid), 1))
    # The solver's memory of past steps is wrong after a jump, so it starts afresh there.
    edges = np.searchsorted(grid, stops if signal.hold else stops[[0, -1]])
    for piece, (first, last) in enumerate(pairwise(edges)):
        part = slice(first, last + 1)
        solver.inputs[:] = values[piece]
        follow = None
        critical = None
        if not signal.hold:
            follow = _follower(signal, stops, values, solver.inputs)
            critical = stops[1:] - grid[first]  # The solver counts from the start.
        elif signal.timed:
            follow = _clock_follower(grid[first], solver.inputs)
        try:
            out[part] = solver.run(out[first], grid[part], follow, critical)
        except lsoda.Stopped as stop:
            stop.time = stop.time + grid[first] - clock[0]
            stop.sizes = sizes[0]
            raise
    return out[None, np.searchsorted(grid, clock)]


def _input_terms(field: VectorField) -> VectorField:
    """Return the terms that have an input, with the sizes of their coefficients."""
    has_input = field.library.degrees[1] > 0
    return replace(field, coefficients=abs(field.coefficients) * has_input)


def _envelope(field: VectorField, stops: Array, values: Array) -> VectorField:
    """Return a field without inputs whose terms are as large as those under these input `values`.

    The inputs' mean may only balance an offset, so it is their swing that adds to the sizes.
    """
    shares = np.convolve(np.diff(stops), [0.5, 0.5]) / (stops[-1] - stops[0])
    mean = shares @ values
    steady = field.held(mean)
    swinging = _input_terms(field).held(shares @ abs(values - mean))
    return replace(steady, coefficients=abs(steady.coefficients) + swinging.coefficients)


def _stops(signal: Signal, clock: Array) -> Array:
    """Return the times that no step may cross: both ends, and where the signal jumps or bends."""
    if signal.function:
        parts = np.ceil(np.diff(clock) / (clock[-1] - clock[0]) * _LOOKS - 1e-6).clip(1)
        counts = np.r_[0, parts.cumsum()]
        return np.union1d(clock, np.interp(np.arange(counts[-1]), counts, clock))
    change = np.diff(signal.values, axis=0)
    if not signal.hold:
        change = np.diff(change / np.diff(signal.times)[:, None], axis=0)
    knots = signal.times[1 : len(change) + 1][change.any(axis=1)]
    knots = knots[(knots > clock[0]) & (knots < clock[-1])]
    # A sample's time that is an output time but for rounding would leave a sliver of a step.
    nearest = clock[np.searchsorted(clock, knots - signal.blur)]
    return np.union1d(np.where(nearest - knots <= signal.blur, nearest, knots), clock[[0, -1]])


def _follower(signal: Signal, stops: Array, values: Array, u: Array) -> Callable[[float], None]:
    """Return a function that writes the inputs into `u`, given the time since the first stop."""
    function = signal.function
    if function:
        origin, end = stops[[0, -1]].tolist()

        def call(t: float) -> None:
            u[:] = np.ravel(function(min(origin + t, end)))
            if not np.isfinite(u).all():
                raise ValueError(f"The input function gives {u} at time {origin + t:g}. Mend it.")

        return call

    # Plain floats, since NumPy's cost a call would exceed that of the right-hand side.
    knots = (stops[:-1] - stops[0]).tolist()
    slopes = np.diff(values.T) / np.diff(stops)
    lines = list(enumerate(zip(values.T.tolist(), slopes.tolist(), strict=True)))

    def interpolate(t: float) -> None:
        j = bisect_right(knots, t) - 1
        for a, (value, slope) in lines:
            u[a] = value[j] + slope[j] * (t - knots[j])

    return interpolate


def _clock_follower(start: float, u: Array) -> Callable[[float], None]:
    """Return a function that writes the time into the last of `u`, given that since `start`."""

    def follow(t: float) -> None:
        u[-1] = start + t

    return follow
