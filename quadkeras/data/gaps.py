"""Filling in missing values, for a basis that needs whole samples."""

from copy import copy
from functools import partial

import numpy as np

from quadkeras.data.streaming import plans
from quadkeras.data.streaming.lazy import Lazy
from quadkeras.data.streaming.plans import Index, Plan, Source, numbered
from quadkeras.data.survey import holes, survey
from quadkeras.data.trajectories import Trajectories
from quadkeras.utils.typing import Array

# Longer stretches of missing values are not guessed at.
_LONGEST_GAP = 10
# A knot's pull on a cubic spline falls to about a quarter with each knot in between, so samples
# further away than this add only rounding.
_REACH = 40
# With more states than this, the rest of a sample tells a gap better than the times round it do.
FIELD = 120


def interpolated(data: Trajectories) -> Trajectories:
    """`data` with short gaps inside each run bridged by cubic splines.

    In a field, only samples that are mostly missing are: the basis fills the others. A lazy run is
    bridged as it is read, and only if a survey has found gaps in it.
    """
    mask, counts = holes(data.states)
    live = np.sum(~mask)
    marked = [each > (live / 2 if live > FIELD else 0) for each in counts]
    if not any(rows.any() for rows in marked):
        return data
    filled = copy(data)
    filled.states = tuple(
        (Lazy(_Bridged(x, t, rows)) if isinstance(x, Lazy) else _bridged(t, x, rows))
        if rows.any()
        else x
        for x, t, rows in zip(data.states, data.times, marked, strict=True)
    )
    if any(isinstance(x, Lazy) for x in filled.states):
        survey(filled.states)
    return filled


def _bridged(t: Array, x: Array, rows: Array) -> Array:
    """`x` with the short gaps filled in the `rows` that are marked."""
    from scipy.interpolate import CubicSpline

    x, alike = np.array(x, order="C"), dict[bytes, list[int]]()
    for k in np.flatnonzero(np.isnan(x.max(axis=0))):
        alike.setdefault(np.packbits(np.isnan(x[:, k])).tobytes(), []).append(int(k))
    for columns in alike.values():
        gaps = np.isnan(x[:, columns[0]])
        missing, seen = np.flatnonzero(gaps), np.flatnonzero(~gaps)
        if len(seen) > 1 and rows[missing].any():
            after = np.clip(np.searchsorted(seen, missing), 1, len(seen) - 1)
            near = missing[(seen[after] - seen[after - 1] <= _LONGEST_GAP + 1) & rows[missing]]
            step = max((1 << 18) // len(x), 1)  # a spline is many times the size of its data
            for some in np.split(np.array(columns), range(step, len(columns), step)):
                spline = CubicSpline(t[seen], x[np.ix_(seen, some)], extrapolate=False)
                x[np.ix_(near, some)] = spline(t[near])
    x.flags.writeable = False
    return x


class _Bridged(Source):
    def __init__(self, x: Lazy, times: Array, gaps: Array) -> None:
        self.x, self.times, self.shape, self.gaps = x, times, x.shape, gaps
        self.name, self.grain, self.in_dask = x._source.name, x._source.grain, x._source.in_dask

    def places(self, columns: Array) -> Array:
        return plans.places(self.x, columns)

    def plan(self, rows: Index, columns: Index) -> Plan:
        wanted = numbered(rows)
        if not self.gaps[wanted].any():
            return plans.plan(self.x, rows, columns)
        near = range(max(wanted.min() - _REACH, 0), min(wanted.max() + 1 + _REACH, len(self.x)))
        span = slice(near.start, near.stop)
        bridge = partial(_some_bridged, self.times[span], self.gaps[span], wanted - near.start)
        step = max(2 * plans.STRIP // len(near), 1)
        batches = (columns[k : k + step] for k in range(0, len(columns), step))
        return [_beside, *([bridge, plans.plan(self.x, near, some)] for some in batches)]


def _some_bridged(t: Array, gaps: Array, rows: Array, x: Array) -> Array:
    return _bridged(t, x, gaps)[rows]


def _beside(*parts: Array) -> Array:
    return np.hstack(parts)
