"""Simulation with inputs and parameters, which misses no jump or pulse of a sampled input."""

from bisect import bisect_right
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.systems import lsoda, simulate
from quadkeras.systems.driven import DrivenSystem
from quadkeras.systems.failure import SimulationError
from quadkeras.systems.signals import Signal, as_signals, checked_interpolation, finite
from quadkeras.systems.sizes import natural_sizes
from quadkeras.utils.typing import Array

# A function is looked at this often, and at every time asked, however calm the states are.
_LOOKS = 200


def simulate_driven(
    system: DrivenSystem,
    x0: ArrayLike,
    times: ArrayLike,
    inputs: Any,
    parameters: ArrayLike | None,
    interpolation: str,
    rtol: float,
    max_steps: int,
) -> Array:
    """See `DrivenSystem.simulate`."""
    given, clock = finite("x0", x0), simulate.one_clock(times)
    simulate.check(system.n, given, clock, rtol, max_steps)
    checked_interpolation(interpolation)
    starts = np.atleast_2d(given)
    p = system._parameters(parameters, given.shape[:-1])
    if inputs is None:
        system._check_inputs(0)
        if p.ndim == 1:  # The batch can then advance together.
            return system._frozen(p).simulate(given, clock, rtol=rtol, max_steps=max_steps)
    signals = () if inputs is None else as_signals(inputs, [clock] * len(starts), interpolation)
    if signals:
        system._check_inputs(signals[0].k)
    out = np.empty((len(starts), len(clock), system.n))
    for i, x in enumerate(starts):
        own = system.at(p if p.ndim == 1 else p[i]) if p.size else system
        try:
            if isinstance(own, DrivenSystem):
                out[i] = _run(own, x, clock, signals[i], rtol, max_steps)
            else:
                out[i] = own.simulate(x, clock, rtol=rtol, max_steps=max_steps)
        except SimulationError as error:
            if given.ndim == 1:
                raise
            message = str(error).replace("from x0 =", f"from x0[{i}] =", 1)
            raise SimulationError(message, error.time, i, error.diverged) from None
    return out if given.ndim == 2 else out[0]


def _run(
    system: DrivenSystem, x0: Array, clock: Array, signal: Signal, rtol: float, max_steps: int
) -> Array:
    if len(clock) == 1:
        return x0[None]
    stops = _stops(signal, clock)
    values, grid = signal(stops), np.union1d(clock, stops)
    span, out = clock[-1] - clock[0], np.tile(x0, (len(grid), 1))
    mean = np.diff(stops) @ (abs(values[:-1]) + abs(values[1:])) / (2 * span)
    with np.errstate(all="ignore"):
        envelope = DrivenSystem(abs(system.coefficients), system.layout)._frozen(mean)
        sizes, moments = (a[0] for a in natural_sizes(envelope, x0[None], span[None]))
    atol = max(1e-3 * rtol, 1e-14) * sizes
    if signal.function:  # It may jump, and float64 can place a jump only so well in time.
        atol = atol + 1e-12 * span * (abs(system.G) @ np.ptp(values, axis=0))
    solver = lsoda.Solver(system, rtol, atol, 0.01 * rtol**0.5 * moments, max_steps)
    # The solver's memory of past steps is wrong after a jump, so it starts afresh there.
    edges = np.searchsorted(grid, stops if signal.hold else stops[[0, -1]])
    for piece, (first, last) in enumerate(pairwise(edges)):
        # Counting from the piece's start keeps small steps representable.
        part, origin = slice(first, last + 1), grid[first]
        solver.inputs[:] = values[piece]
        follow = None if signal.hold else _follower(signal, stops, values, solver.inputs)
        critical = None if signal.hold else stops[1:] - origin
        try:
            with np.errstate(all="ignore"):
                out[part] = solver.run(out[first], grid[part] - origin, follow, critical)
        except lsoda.Stopped as stop:
            stop.time += origin - clock[0]
            raise simulate.explain(stop, None, x0, sizes, clock, max_steps) from None
    return out[np.searchsorted(grid, clock)]


def _stops(signal: Signal, clock: Array) -> Array:
    """The times that no step may cross: both ends, and wherever the signal jumps or bends."""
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
    """A function that writes the inputs into `u`, given the time since the first stop."""
    if function := signal.function:
        origin, end = stops[[0, -1]].tolist()

        def call(t: float) -> None:
            u[:] = np.ravel(function(min(origin + t, end)))
            if not np.isfinite(u).all():
                raise ValueError(f"The input function gives {u} at time {origin + t:g}. Mend it.")

        return call

    # Plain floats, since NumPy's cost a call would exceed that of the right-hand side.
    knots, slopes = (stops[:-1] - stops[0]).tolist(), np.diff(values.T) / np.diff(stops)
    lines = list(enumerate(zip(values.T.tolist(), slopes.tolist(), strict=True)))

    def interpolate(t: float) -> None:
        j = bisect_right(knots, t) - 1
        for a, (value, slope) in lines:
            u[a] = value[j] + slope[j] * (t - knots[j])

    return interpolate
