"""Shifting squared states to where the data come to rest, so that nobody has to."""

from functools import partial

import numpy as np

from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.lift import Lift
from quadkeras.coordinates.parts import Part
from quadkeras.coordinates.pod import POD
from quadkeras.coordinates.projection import project
from quadkeras.coordinates.shift import Shift
from quadkeras.data import Trajectories
from quadkeras.data.streaming.passes import Matrices, Strip, strips, total
from quadkeras.data.streaming.plans import Plan, compact
from quadkeras.utils.typing import Array

# Runs are at rest if their last tenths stay within this share of the data's whole spread.
_AT_REST = 0.02


def fit_at_rest(part: Part, data: Trajectories) -> Basis:
    """`part._fit(data)`, shifted to the runs' common resting state if that loses less of them.

    Only `Lift(power=2) >> POD` is shifted. Its variables span the same functions after any shift,
    but without one, each block spends a vector on the resting state.
    """
    plain, (*lifts, last) = part._fit(data), part._parts()
    squares = lifts and all(isinstance(lift, Lift) and lift.power == 2 for lift in lifts)
    if not (squares and isinstance(last, POD)):
        return plain
    rest = np.where(plain.missing, 0.0, np.mean([run[-1] for run in data.states], axis=0))
    tails = [run[-max(len(run) // 10, 2) :] for run in data.states]
    if not (rest.any() and np.isfinite(rest).all()):
        return plain
    if not _reach(tails, rest) < _AT_REST * _reach(data.states, rest):
        return plain
    try:
        shifted = (Shift(rest) >> part)._fit(data)
    except ValueError:  # the shifted data have a lower rank than was asked for
        return plain
    return min(plain, shifted, key=lambda b: sum(p.lost.sum() for p in project(b, data.states)))


def _reach(runs: Matrices, rest: Array) -> float:
    """The largest distance of a state from its value at `rest`."""

    def job(strip: Strip) -> Plan:
        return [partial(_farthest, rest[compact(strip.columns)]), strip.plan(runs)]

    return float(total(runs, strips(runs), job, np.maximum))


def _farthest(rest: Array, x: Array) -> float:
    return np.fmax.reduce(abs(x - rest), axis=None, initial=0.0)
