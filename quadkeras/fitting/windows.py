"""Cutting runs into the windows that the estimator forecasts.

A window starts from one state and is compared with the data at a few later samples. A *leg* is the
interval from one of those samples to the next, and is crossed in several RK4 steps. All windows
have as many legs and steps, so that they fit one array: those past a run's end have length zero.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from quadkeras.fitting.runs import Run, Runs, complete, spread, travel, typical_step
from quadkeras.systems.driven import System, layout_of
from quadkeras.utils.typing import Array

# The length of a window in multiple shooting, in scaled time: about a tenth of an oscillation.
_TILE_DURATION = 0.7
_MAX_TILE_SAMPLES = 100
_MAX_TILE_SUBSTEPS = 32
# A gap in the sampling is a pause if it exceeds both this many tiles and this many usual steps.
_PAUSE_TILES = 2
_PAUSE_STEPS = 8
# `cut` gives this share of its windows short enough RK4 steps. The rest span gaps in the sampling.
_ACCURATE_SHARE = 0.9
# However few windows are asked for, up to this many runs get one at their beginning.
_MIN_RUN_BEGINNINGS = 64
# Keeps data that never move from a division by zero.
_TINY = 1e-300

# Pairs of a run and its `rows`, `(windows, legs + 1)`: the sample at which each window starts, and
# those at which its legs end.
Places = list[tuple[Run, Array]]


class Windows(NamedTuple):
    """Stretches of data to forecast, in legs that each end at an observation.

    Attributes:
        starts: `(windows, n)`: the initial states.
        steps: `(windows, legs, RK4 steps a leg)`: the steps' lengths; zero past a run's end.
        drives: `(windows, legs, RK4 steps, 3, count)`: the inputs and parameters at each step's
            beginning, middle and end.
        targets: `(windows, legs, n)`: the data at each leg's end; NaN where nothing was observed.
        weights: like `targets`; each multiplies its error.
        inputs: `(windows, legs, k)`: the inputs at each leg's end.
    """

    starts: Array
    steps: Array
    drives: Array
    targets: Array
    weights: Array
    inputs: Array

    def pick(self, which: Array | slice) -> "Windows":
        """Return the windows that an index, a mask or a slice selects."""
        return Windows(*(array[which] for array in self))


def cut(runs: Runs, length: int, count: int, max_step: float, legs: int = 16) -> Windows:
    """Cut windows that start from the data: at the runs' beginnings, and about `count` more.

    Args:
        runs: the scaled data.
        length: of a window, in sampling steps. It is rounded down to whole legs.
        count: how many starts to spread over the runs. The windows may overlap.
        max_step: about the longest RK4 step, in scaled time.
        legs: the most samples of a window that are compared with its forecast.

    Returns:
        Those windows that have at least one measured value to compare with.

    Raises:
        ArithmeticError: if there is no sample to start from.
    """
    samples_per_leg = math.ceil(length / legs)
    offsets = np.arange(0, length + 1, samples_per_leg)
    places = []
    for run, first_rows in zip(runs, _start_rows(runs, length, count), strict=True):
        if len(first_rows):
            places.append((run, _window_rows(run, first_rows, offsets)))
    windows = assemble(places, max_step, usual=_ACCURATE_SHARE)
    has_target = np.isfinite(windows.targets).any(axis=(1, 2))
    return windows.pick(np.flatnonzero(has_target))


def tile(runs: Runs, max_step: float, least: int = 1) -> tuple[Windows, Array]:
    """Cover the runs with short windows, end to start, for multiple shooting.

    A window's first leg has no length, so that its start is observed like any other sample.

    Args:
        runs: the scaled data. No window spans a pause, or a sample with no guess at a state.
        max_step: about the longest RK4 step, in scaled time.
        least: the fewest sampling steps of a window, where the runs are that long.

    Returns:
        The windows, and a mask of those whose end is the next window's start.

    Raises:
        ValueError: if no two samples in a row have a guess at every state.
    """
    step = typical_step(runs)
    pause = max(_PAUSE_TILES * _TILE_DURATION, _PAUSE_STEPS * step)
    pieces = [piece for run in runs for piece in _unbroken_pieces(run, pause)]
    if not pieces:
        raise ValueError(
            "No stretch of the data has all states measured close together. "
            "Leave out the states that are mostly missing."
        )

    length = int(np.clip(round(_TILE_DURATION / step), least, _MAX_TILE_SAMPLES))
    length = min(length, max(len(piece) for piece in pieces) - 1)
    offsets = np.append(0, np.arange(length + 1))
    places = []
    for piece in pieces:
        first_rows = np.arange(0, len(piece) - 1, length)
        places.append((piece, _window_rows(piece, first_rows, offsets)))

    windows = assemble(places, max_step, most=_MAX_TILE_SUBSTEPS)
    tied = np.concatenate([rows[:, -1] < len(piece) - 1 for piece, rows in places])
    windows.targets[:, 0] = np.concatenate([piece.x[rows[:, 0]] for piece, rows in places])
    windows.targets[tied, -1] = np.nan  # The next window's start observes that sample.
    return windows._replace(weights=np.ones_like(windows.weights)), tied


def assemble(places: Places, max_step: float, usual: float = 1.0, most: int = 2500) -> Windows:
    """Gather the arrays of the windows at `places`.

    Args:
        places: the runs, each with the rows of its windows.
        max_step: the longest RK4 step, in scaled time.
        usual: the quantile of the windows that `max_step` must hold for. Below 1, one long gap in
            the sampling does not set the cost of every leg.
        most: caps the number of RK4 steps that `max_step` asks of a leg.

    Returns:
        The windows, in the order of `places`.
    """
    longest_legs = np.concatenate([np.diff(run.t[rows]).max(axis=1) for run, rows in places])
    needed = np.ceil(np.quantile(longest_legs, usual) / max_step)
    substeps = int(np.clip(needed, 1, most))
    samples_per_leg = max(int(np.diff(rows).max()) for _, rows in places) or 1
    by_run = [_windows_of(run, rows, substeps, samples_per_leg) for run, rows in places]
    return Windows(*(np.concatenate(arrays) for arrays in zip(*by_run, strict=True)))


def coarsened(windows: Windows, factor: float) -> Windows:
    """Return `windows` with RK4 steps up to `factor` times as long.

    Windows with inputs stay as they are, since their steps must end at the samples.
    """
    if windows.inputs.size:
        return windows
    substeps = windows.steps.shape[2]
    fewer = int(np.ceil(substeps / factor))
    if fewer >= substeps:
        return windows
    leg_durations = windows.steps.sum(axis=2, keepdims=True)
    steps = np.repeat(leg_durations / fewer, fewer, axis=2)
    return windows._replace(steps=steps, drives=windows.drives[:, :, :fewer])


def perturbed(windows: Windows, system: System, size: float, rng: np.random.Generator) -> Windows:
    """Return each window twice, with its start pushed at random one way and the opposite way.

    Data on an attractor do not say that it attracts; returning to them from nearby does. No model
    can undo a push along the flow, so none is given, and opposite pushes cancel each other's noise.

    Where an oscillation is still growing, errors are emphasised. There the pushes are as much
    smaller, and also leave out the plane of that oscillation. The other modes only follow that one,
    and without a push they could as well be fitted as growing by themselves.

    Args:
        windows: those to perturb. Their targets stay the same.
        system: the present model, which gives the direction of the flow.
        size: the standard deviation of each component of a push, over the start's norm.
        rng: draws the pushes.

    Returns:
        All windows with the pushes added, followed by all with the pushes subtracted.
    """
    starts = windows.starts
    start_drives = windows.drives[:, 0, 0, 0]
    emphasis = windows.weights[:, 0].max(axis=1, keepdims=True)
    is_growing = emphasis > 1
    norms = np.linalg.norm(starts, axis=1, keepdims=True)
    scales = np.where(is_growing, norms.max() / 2 / emphasis, norms)
    push = size * scales * rng.normal(size=starts.shape)

    def rates(x: Array) -> Array:
        return layout_of(system).features(x, start_drives) @ system.coefficients.T

    # The velocity and the acceleration span the plane of an oscillation. The central difference is
    # twice the acceleration, and only its direction matters.
    velocity = rates(starts)
    acceleration = is_growing * (rates(starts + velocity) - rates(starts - velocity))
    push = _orthogonal_part(push, velocity)
    push = _orthogonal_part(push, _orthogonal_part(acceleration, velocity))

    doubled = windows.pick(np.tile(np.arange(len(starts)), 2))
    return doubled._replace(starts=np.concatenate([starts + push, starts - push]))


def _orthogonal_part(vectors: Array, directions: Array) -> Array:
    """Return each row of `vectors` less its part along that row of `directions`, which may be 0."""
    along = (directions * vectors).sum(axis=1) / ((directions**2).sum(axis=1) + _TINY)
    return vectors - directions * along[:, None]


def _window_rows(run: Run, first_rows: Array, offsets: Array) -> Array:
    """Return the rows at `offsets` from each first row. Past the run's end, its last repeats."""
    return np.minimum(first_rows[:, None] + offsets, len(run) - 1)


def _windows_of(run: Run, rows: Array, substeps: int, samples_per_leg: int) -> Windows:
    """Return one run's windows, with at least `substeps` RK4 steps in a full leg."""
    leg_begins = rows[:, :-1, None]
    leg_ends = rows[:, 1:, None]
    if run.layout.inputs:
        # An input may jump at any sample, so steps end at each. `edges` are fractional rows.
        per_sample = math.ceil(substeps / samples_per_leg)
        offsets = np.arange(samples_per_leg * per_sample + 1) / per_sample
        edges = np.minimum(leg_begins + offsets, leg_ends)
        all_rows = np.arange(len(run))
        steps = np.diff(np.interp(edges, all_rows, run.t))
        clock = np.interp(edges, all_rows, run.clock)
    else:
        leg_durations = run.t[leg_ends] - run.t[leg_begins]
        steps = np.repeat(leg_durations / substeps, substeps, axis=2)
        # Parameters are the same at any time.
        clock = np.zeros((*steps.shape[:2], substeps + 1))

    if run.drive is None:
        drives = np.empty((*steps.shape, 3, 0))
    else:
        drives = run.drive.over(clock[..., :-1], clock[..., 1:])

    targets = np.where(leg_ends > leg_begins, run.x[rows[:, 1:]], np.nan)
    weights = np.ones_like(targets)
    if run.emphasis is not None:
        weights = weights * run.emphasis[leg_ends]
    return Windows(
        starts=run.guess[rows[:, 0]],
        steps=steps,
        drives=drives,
        targets=targets,
        weights=weights,
        inputs=run.inputs[rows[:, 1:]],
    )


def _start_rows(runs: Runs, length: int, count: int) -> list[Array]:
    """Return each run's rows to start from: its beginning, and more where the state moves fast."""
    candidates = [_possible_starts(run, length) for run in runs]
    run_of = np.repeat(np.arange(len(runs)), [len(rows) for rows in candidates])
    if not len(run_of):
        raise ArithmeticError("No window has a start at which all states are known.")

    # Starts are evenly spaced in a measure that is half distance travelled and half sample count.
    distances = np.concatenate(
        [np.diff(travel(run))[rows] for run, rows in zip(runs, candidates, strict=True)]
    )
    position = np.cumsum(distances + distances.mean() + _TINY)
    chosen = np.searchsorted(position, np.linspace(0, position[-1], count))

    beginnings = np.flatnonzero(np.diff(run_of, prepend=-1))
    beginnings = beginnings[spread(len(beginnings), max(count, _MIN_RUN_BEGINNINGS))]
    chosen = np.union1d(chosen, beginnings)

    run_boundaries = run_of[chosen].searchsorted(range(1, len(runs)))
    return np.split(np.concatenate(candidates)[chosen], run_boundaries)


def _possible_starts(run: Run, length: int) -> Array:
    """Return the rows with a guess at every state, and half a window or 1/8 of the run to go."""
    margin = min(length // 2, len(run) // 8)
    stop = max(len(run) - 1 - margin, 1)
    return np.flatnonzero(complete(run.guess[:stop]))


def _unbroken_pieces(run: Run, pause: float) -> list[Run]:
    """Return the stretches of `run` that have a guess at every state, and no step above `pause`."""
    known = complete(run.guess)
    is_broken = ~known[:-1] | ~known[1:]
    # The long steps of a graded run are no pauses, since little happens in them.
    if run.slope_weights is None:
        is_broken |= np.diff(run.t) > pause
    edges = [0, *(np.flatnonzero(is_broken) + 1), len(run)]
    return [run[first:stop] for first, stop in pairwise(edges) if stop - first > 1]
