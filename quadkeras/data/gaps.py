"""Interpolating missing values in time, for a basis that needs whole samples."""

from copy import copy
from functools import partial
from typing import Any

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
_SPLINE_REACH = 40
# A spline is many times the size of its data, so each is made for at most this many values.
_SPLINE_VALUES = 1 << 18
# With more states than this, the rest of a sample tells a gap better than the times round it do.
FIELD = 120


def interpolated(data: Trajectories) -> Trajectories:
    """Return `data` with the short gaps inside each run filled by cubic splines.

    In a field, only samples that are mostly missing are interpolated: the basis fills the others.
    A lazy run is interpolated as it is read, and only if `survey` has found gaps in it.
    """
    always_missing, gap_counts = holes(data.states)
    n_measured = np.sum(~always_missing)
    tolerated_gaps = n_measured / 2 if n_measured > FIELD else 0
    rows_to_fill = [counts > tolerated_gaps for counts in gap_counts]
    if not any(rows.any() for rows in rows_to_fill):
        return data

    filled = copy(data)
    filled.states = tuple(map(_filled_run, data.states, data.times, rows_to_fill))
    if any(isinstance(run, Lazy) for run in filled.states):
        survey(filled.states)
    return filled


def _filled_run(run: Any, times: Array, to_fill: Array) -> Any:
    """Return a run, lazy or not, whose short gaps are filled in the rows marked `to_fill`."""
    if not to_fill.any():
        return run
    if isinstance(run, Lazy):
        return Lazy(_Bridged(run, times, to_fill))
    return _spline_filled(times, run, to_fill)


def _spline_filled(times: Array, states: Array, to_fill: Array) -> Array:
    """Return a read-only copy of `states`, with short gaps filled in the rows marked `to_fill`."""
    from scipy.interpolate import CubicSpline

    states = np.array(states, order="C")
    batch_size = max(_SPLINE_VALUES // len(states), 1)
    for columns in _columns_by_gaps(states):
        is_missing = np.isnan(states[:, columns[0]])
        missing = np.flatnonzero(is_missing)
        known = np.flatnonzero(~is_missing)
        if len(known) < 2 or not to_fill[missing].any():
            continue

        next_known = np.clip(np.searchsorted(known, missing), 1, len(known) - 1)
        gap_lengths = known[next_known] - known[next_known - 1] - 1
        rows = missing[(gap_lengths <= _LONGEST_GAP) & to_fill[missing]]
        for begin in range(0, len(columns), batch_size):
            batch = np.array(columns[begin : begin + batch_size])
            # Gaps at a run's ends stay NaN.
            spline = CubicSpline(times[known], states[np.ix_(known, batch)], extrapolate=False)
            states[np.ix_(rows, batch)] = spline(times[rows])
    states.flags.writeable = False
    return states


def _columns_by_gaps(states: Array) -> list[list[int]]:
    """Group the columns that have gaps by which rows they miss. A group can share a spline."""
    groups: dict[bytes, list[int]] = {}
    for column in np.flatnonzero(np.isnan(states.max(axis=0))):
        pattern = np.packbits(np.isnan(states[:, column])).tobytes()
        groups.setdefault(pattern, []).append(int(column))
    return list(groups.values())


class _Bridged(Source):
    """The lazy run `x`, whose short gaps are filled as it is read, in the rows that `gaps` marks.

    A pickled basis may hold one, so its name and its attributes must stay.
    """

    def __init__(self, run: Lazy, times: Array, to_fill: Array) -> None:
        self.x = run
        self.times = times
        self.gaps = to_fill
        self.shape = run.shape
        self.name = run._source.name
        self.grain = run._source.grain
        self.in_dask = run._source.in_dask

    def places(self, columns: Array) -> Array:
        return plans.places(self.x, columns)

    def plan(self, rows: Index, columns: Index) -> Plan:
        wanted = numbered(rows)
        if not self.gaps[wanted].any():
            return plans.plan(self.x, rows, columns)

        # The splines need the rows round those wanted, so read fewer columns at a time.
        start = max(wanted.min() - _SPLINE_REACH, 0)
        stop = min(wanted.max() + 1 + _SPLINE_REACH, len(self.x))
        context = range(start, stop)
        fill = partial(_filled_rows, self.times[start:stop], self.gaps[start:stop], wanted - start)
        batch_size = max(2 * plans.STRIP // len(context), 1)
        batches = [
            [fill, plans.plan(self.x, context, columns[begin : begin + batch_size])]
            for begin in range(0, len(columns), batch_size)
        ]
        return [_side_by_side, *batches]


def _filled_rows(times: Array, to_fill: Array, rows: Array, states: Array) -> Array:
    return _spline_filled(times, states, to_fill)[rows]


def _side_by_side(*blocks: Array) -> Array:
    return np.hstack(blocks)
