"""Filling in missing values, for a basis that needs whole samples."""

from copy import copy

import numpy as np
from scipy.interpolate import CubicSpline

from quadkeras.data.trajectories import Trajectories

# Longer stretches of missing values are not guessed at.
_LONGEST_GAP = 10


def interpolated(data: Trajectories) -> Trajectories:
    """`data` with short gaps inside each run bridged by cubic splines."""
    if not any(np.isnan(x).any() for x in data.states):
        return data
    states = [x.copy() for x in data.states]
    for x, t in zip(states, data.times, strict=True):
        for column in x.T:
            missing, seen = np.flatnonzero(np.isnan(column)), np.flatnonzero(~np.isnan(column))
            if len(missing) and len(seen) > 1:
                after = np.clip(np.searchsorted(seen, missing), 1, len(seen) - 1)
                near = missing[seen[after] - seen[after - 1] <= _LONGEST_GAP + 1]
                column[near] = CubicSpline(t[seen], column[seen], extrapolate=False)(t[near])
        x.flags.writeable = False
    filled = copy(data)
    filled.states = tuple(states)
    return filled
