"""Cutting runs into the windows that second-order training forecasts."""

from typing import NamedTuple

import numpy as np

from quadkeras.fitting.runs import Run, Runs, complete, spread, travel, typical_step
from quadkeras.systems.driven import System, layout_of
from quadkeras.utils.typing import Array

_LEGS = 16
# Clean samples closer than this, in scaled time, say much the same.
_CLOSE = 0.2


class Windows(NamedTuple):
    """Stretches of data to forecast, in legs that each end at an observation.

    Attributes:
        starts: `(windows, n)`.
        steps: `(windows, legs, RK4 steps a leg)`; zero past a run's end.
        drives: `(windows, legs, RK4 steps, 3, count)`: the inputs and parameters at each step's
            beginning, middle and end.
        targets: `(windows, legs, n)`; NaN where nothing was observed.
        weights: like `targets`; each multiplies its error.
    """

    starts: Array
    steps: Array
    drives: Array
    targets: Array
    weights: Array

    def pick(self, which: Array) -> "Windows":
        return Windows(*(part[which] for part in self))


def cut(
    runs: Runs,
    length: int,
    count: int,
    max_step: float,
    weights: Array | float = 1.0,
    coarse: bool = False,
) -> Windows:
    """About `count` windows of `length` samples, with RK4 steps of at most about `max_step`.

    `coarse` ones have half the legs, if those would be close together.
    """
    stride = -(-length // _LEGS)
    if coarse and length >= _LEGS and stride * typical_step(runs) < _CLOSE:
        stride *= 2
    offsets = np.arange(0, length + 1, stride)
    places, spans, targets = [], [], []
    for k, first in _starts(runs, length, count):
        run = runs[k]
        reach = np.minimum(first + offsets, len(run) - 1)
        fresh = np.diff(reach) > 0
        if np.isfinite(run.x[reach[1:][fresh]]).any():
            places.append((run, reach))
            spans.append(np.diff(run.t[reach]))
            targets.append(np.where(fresh[:, None], run.x[reach[1:]], np.nan))
    if not places:
        n = runs[0].x.shape[1]
        return Windows(
            np.empty((0, n)),
            np.empty((0, 1, 1)),
            np.empty((0, 1, 1, 3, 0)),
            *np.empty((2, 0, 1, n)),
        )
    # One long gap in the sampling should not set the cost of every leg.
    substeps = int(np.ceil(np.quantile(np.max(spans, axis=1), 0.9) / max_step))
    return assemble(places, np.array(targets), substeps, weights)


def assemble(
    places: list[tuple[Run, Array]], targets: Array, substeps: int, weights: Array | float = 1.0
) -> Windows:
    """Windows whose legs lie between given rows of given runs, in at least `substeps` steps."""
    forced = bool(places[0][0].layout.inputs)
    if forced:  # inputs may jump at any sample, so steps end at each
        stride = max(int(np.diff(rows).max()) for _, rows in places)
        each = -(-substeps // stride)
        substeps, shares = stride * each, np.arange(stride * each + 1) / each
    steps, drives = [], []
    for run, rows in places:
        if forced:
            at, index = np.minimum(rows[:-1, None] + shares, rows[1:, None]), np.arange(len(run))
            steps.append(np.diff(np.interp(at, index, run.t)))
            clock = np.interp(at, index, run.clock)
        else:
            steps.append(np.repeat(np.diff(run.t[rows])[:, None] / substeps, substeps, axis=1))
            clock = np.zeros((len(rows) - 1, substeps + 1))
        nothing = np.empty((*steps[-1].shape, 3, 0))
        drives.append(nothing if run.drive is None else run.drive.over(clock[:, :-1], clock[:, 1:]))
    starts = np.array([run.guess[rows[0]] for run, rows in places])
    return Windows(
        starts, np.array(steps), np.array(drives), targets, weights * np.ones_like(targets)
    )


def _starts(runs: Runs, length: int, count: int) -> list[tuple[int, int]]:
    """Runs and samples to start from: the runs' beginnings, and more where the state moves fast."""
    owners, samples, shares = [], [], []
    for k, run in enumerate(runs):
        usable = np.flatnonzero(complete(run.guess[: max(len(run) - 1 - length // 2, 1)]))
        owners.append(np.full(len(usable), k))
        samples.append(usable)
        shares.append(np.diff(travel(run))[usable])
    owner, sample, share = map(np.concatenate, (owners, samples, shares))
    if not len(owner):
        return []
    position = np.cumsum(share + share.mean() + 1e-300)
    chosen = np.searchsorted(position, np.linspace(0, position[-1], count))
    firsts = np.flatnonzero(np.diff(owner, prepend=-1))
    return [(owner[i], sample[i]) for i in np.union1d(chosen, firsts[spread(len(firsts), count)])]


def perturbed(windows: Windows, system: System, size: float, rng: np.random.Generator) -> Windows:
    """Each window twice, its start pushed both ways by `size` times its norm, per component.

    Data on an attractor do not say that it attracts; returning to them from nearby does. No model
    can undo a push along the flow, so none is given, and opposite pushes cancel each other's noise.
    """
    starts = windows.starts
    push = size * np.linalg.norm(starts, axis=1, keepdims=True) * rng.normal(size=starts.shape)
    flow = layout_of(system).features(starts, windows.drives[:, 0, 0, 0]) @ system.coefficients.T
    push -= flow * ((flow * push).sum(axis=1) / ((flow**2).sum(axis=1) + 1e-300))[:, None]
    doubled = windows.pick(np.tile(np.arange(len(starts)), 2))
    return doubled._replace(starts=np.concatenate([starts + push, starts - push]))
