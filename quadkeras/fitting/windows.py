"""Cutting runs into the windows that the estimator forecasts."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from quadkeras.fitting.runs import Run, Runs, complete, spread, travel, typical_step
from quadkeras.systems.driven import System, layout_of
from quadkeras.utils.typing import Array

# A tile's length in scaled time: about a tenth of an oscillation.
_TILE = 0.7

# A run, and for each of its windows the rows at which it starts and its legs end.
Places = list[tuple[Run, Array]]


class Windows(NamedTuple):
    """Stretches of data to forecast, in legs that each end at an observation.

    Attributes:
        starts: `(windows, n)`.
        steps: `(windows, legs, RK4 steps a leg)`; zero past a run's end.
        drives: `(windows, legs, RK4 steps, 3, count)`: the inputs and parameters at each step's
            beginning, middle and end.
        targets: `(windows, legs, n)`; NaN where nothing was observed.
        weights: like `targets`; each multiplies its error.
        inputs: `(windows, legs, k)`: those at the observations.
    """

    starts: Array
    steps: Array
    drives: Array
    targets: Array
    weights: Array
    inputs: Array

    def pick(self, which: Array | slice) -> "Windows":
        return Windows(*(part[which] for part in self))


def cut(runs: Runs, length: int, count: int, max_step: float, legs: int = 16) -> Windows:
    """Windows of `length` samples from the runs' beginnings, and about `count` more.

    They have at most that many `legs`, and RK4 steps of at most about `max_step`.
    """
    stride = -(-length // legs)
    offsets = np.arange(0, length + 1, stride)
    places = [
        (run, np.minimum(firsts[:, None] + offsets, len(run) - 1))
        for run, firsts in zip(runs, _firsts(runs, length, count), strict=True)
        if len(firsts)
    ]
    windows = assemble(places, max_step, usual=0.9)
    return windows.pick(np.flatnonzero(np.isfinite(windows.targets).any(axis=(1, 2))))


def tile(runs: Runs, max_step: float, least: int = 1) -> tuple[Windows, Array]:
    """Short windows of at least `least` samples that cover `runs`, and which the next continues.

    A window's first leg has no length, so that its start is observed like any other sample.
    """
    step = typical_step(runs)
    pieces = [piece for run in runs for piece in _unpaused(run, max(2 * _TILE, 8 * step))]
    if not pieces:
        raise ValueError(
            "No stretch of the data has all states measured close together. "
            "Leave out the states that are mostly missing."
        )
    length = min(int(np.clip(round(_TILE / step), least, 100)), max(map(len, pieces)) - 1)
    offsets = np.append(0, np.arange(length + 1))
    places = [
        (piece, np.minimum(np.arange(0, len(piece) - 1, length)[:, None] + offsets, len(piece) - 1))
        for piece in pieces
    ]
    windows = assemble(places, max_step, most=32)
    tied = np.concatenate([rows[:, -1] < len(piece) - 1 for piece, rows in places])
    windows.targets[:, 0] = np.concatenate([piece.x[rows[:, 0]] for piece, rows in places])
    windows.targets[tied, -1] = np.nan  # the next window's start sees that sample
    return windows._replace(weights=np.ones_like(windows.weights)), tied


def assemble(places: Places, max_step: float, usual: float = 1.0, most: int = 2500) -> Windows:
    """The windows at `places`. Each leg takes the RK4 steps that the quantile `usual` needs.

    One long gap in the sampling then does not set the cost of every leg.
    """
    spans = np.concatenate([np.diff(run.t[rows]).max(axis=1) for run, rows in places])
    substeps = int(np.clip(np.ceil(np.quantile(spans, usual) / max_step), 1, most))
    stride = max(int(np.diff(rows).max()) for _, rows in places) or 1
    found = []
    for run, rows in places:
        before, after, index = rows[:, :-1, None], rows[:, 1:, None], np.arange(len(run))
        if run.layout.inputs:  # they may jump at any sample, so steps end at each
            each = -(-substeps // stride)
            at = np.minimum(before + np.arange(stride * each + 1) / each, after)
            steps, clock = np.diff(np.interp(at, index, run.t)), np.interp(at, index, run.clock)
        else:
            steps = np.repeat((run.t[after] - run.t[before]) / substeps, substeps, axis=2)
            clock = np.zeros((*steps.shape[:2], substeps + 1))
        nothing = np.empty((*steps.shape, 3, 0))
        drives = nothing if run.drive is None else run.drive.over(clock[..., :-1], clock[..., 1:])
        targets = np.where(after > before, run.x[rows[:, 1:]], np.nan)
        weights = np.ones_like(targets) * (1.0 if run.emphasis is None else run.emphasis[after])
        found.append(
            (run.guess[rows[:, 0]], steps, drives, targets, weights, run.inputs[rows[:, 1:]])
        )
    return Windows(*map(np.concatenate, zip(*found, strict=True)))


def coarsened(windows: Windows, factor: float) -> Windows:
    """`windows` with RK4 steps up to `factor` times as long, unless inputs set where they end."""
    each = windows.steps.shape[2]
    if windows.inputs.size or (fewer := int(np.ceil(each / factor))) >= each:
        return windows
    steps = np.repeat(windows.steps.sum(axis=2, keepdims=True) / fewer, fewer, axis=2)
    return windows._replace(steps=steps, drives=windows.drives[:, :, :fewer])


def perturbed(windows: Windows, system: System, size: float, rng: np.random.Generator) -> Windows:
    """Each window twice, its start pushed both ways by `size` times its norm, per component.

    Data on an attractor do not say that it attracts; returning to them from nearby does. No model
    can undo a push along the flow, so none is given, and opposite pushes cancel each other's noise.

    At an onset, where errors are emphasised, pushes are as much smaller, and also leave out the
    plane of the growing oscillation. The other modes only follow that one, and without a push they
    could as well be fitted as growing by themselves.
    """
    starts, drives = windows.starts, windows.drives[:, 0, 0, 0]
    emphasis = windows.weights[:, 0].max(axis=1, keepdims=True)
    sizes, onset = np.linalg.norm(starts, axis=1, keepdims=True), emphasis > 1
    push = size * np.where(onset, sizes.max() / 2 / emphasis, sizes) * rng.normal(size=starts.shape)

    def slope(x: Array) -> Array:
        return layout_of(system).features(x, drives) @ system.coefficients.T

    flow = slope(starts)
    turn = onset * (slope(starts + flow) - slope(starts - flow))
    push = _across(_across(push, flow), _across(turn, flow))
    doubled = windows.pick(np.tile(np.arange(len(starts)), 2))
    return doubled._replace(starts=np.concatenate([starts + push, starts - push]))


def _across(vectors: Array, directions: Array) -> Array:
    """Each of the `vectors` less its part along its direction."""
    along = (directions * vectors).sum(axis=1) / ((directions**2).sum(axis=1) + 1e-300)
    return vectors - directions * along[:, None]


def _firsts(runs: Runs, length: int, count: int) -> list[Array]:
    """Each run's samples to start from: its beginning, and more where the state moves fast."""
    samples = [
        np.flatnonzero(complete(r.guess[: max(len(r) - 1 - min(length // 2, len(r) // 8), 1)]))
        for r in runs
    ]
    owner = np.repeat(np.arange(len(runs)), list(map(len, samples)))
    if not len(owner):
        raise ArithmeticError("No window has a start at which all states are known.")
    share = np.concatenate([np.diff(travel(r))[k] for r, k in zip(runs, samples, strict=True)])
    position = np.cumsum(share + share.mean() + 1e-300)
    chosen = np.searchsorted(position, np.linspace(0, position[-1], count))
    firsts = np.flatnonzero(np.diff(owner, prepend=-1))
    chosen = np.union1d(chosen, firsts[spread(len(firsts), max(count, 64))])
    return np.split(
        np.concatenate(samples)[chosen], owner[chosen].searchsorted(range(1, len(runs)))
    )


def _unpaused(run: Run, pause: float) -> list[Run]:
    """The stretches of `run` that have a guess at every state, and no long pause."""
    known = complete(run.guess)
    # The long steps of a graded run are no pauses, since little happens in them.
    broken = (np.diff(run.t) > pause) & (run.pace is None) | ~known[:-1] | ~known[1:]
    edges = [0, *(np.flatnonzero(broken) + 1), len(run)]
    return [run[a:b] for a, b in pairwise(edges) if b - a > 1]
