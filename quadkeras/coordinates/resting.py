"""Shifting squared states to where the data come to rest, so that nobody has to."""

import numpy as np

from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.lift import Lift
from quadkeras.coordinates.parts import Part
from quadkeras.coordinates.pod import POD
from quadkeras.coordinates.shift import Shift
from quadkeras.data import Trajectories

# Runs are at rest if their last tenths stay within this share of the data's whole spread.
_AT_REST = 0.02


def fit_at_rest(part: Part, data: Trajectories) -> Basis:
    """`part.fit(data)`, shifted to the runs' common resting state if that loses less of them.

    Only `Lift(power=2) >> POD` is shifted. Its variables span the same functions after any shift,
    but without one, each block spends a vector on the resting state.
    """
    plain, (*lifts, last) = part.fit(data), part._parts()
    squares = lifts and all(isinstance(lift, Lift) and lift.power == 2 for lift in lifts)
    if not (squares and isinstance(last, POD)):
        return plain
    x, rest = np.concatenate(data.states), np.mean([run[-1] for run in data.states], axis=0)
    tails = np.concatenate([run[-max(len(run) // 10, 2) :] for run in data.states])
    # NaN fails both comparisons.
    if not abs(tails - rest).max() < _AT_REST * abs(x - rest).max() or not rest.any():
        return plain
    try:
        shifted = (Shift(rest) >> part).fit(data)
    except ValueError:  # the shifted data have a lower rank than was asked for
        return plain
    return min(plain, shifted, key=lambda b: float(np.linalg.norm(x - b.decode(b.encode(x)))))
