"""An automatic shift to the state where the runs come to rest, for a POD of squared states."""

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
    """Fit `part`, after a shift to the runs' common resting state if that lowers the POD's error.

    Only `Lift(power=2) >> POD` is shifted. Its variables span the same functions after any shift,
    but without one, each block spends a vector on the resting state.
    """
    unshifted = part._fit(data)
    if not _is_pod_of_squares(part):
        return unshifted
    rest = _resting_state(data.states, unshifted.missing)
    if rest is None:
        return unshifted
    try:
        shifted = (Shift(rest) >> part)._fit(data)
    except ValueError:  # The shifted data have a lower rank than was asked for.
        return unshifted

    def squared_error(basis: Basis) -> float:
        return sum(run.lost.sum() for run in project(basis, data.states))

    return min(unshifted, shifted, key=squared_error)


def _is_pod_of_squares(part: Part) -> bool:
    *lifts, last = part._parts()
    if not lifts or not isinstance(last, POD):
        return False
    return all(isinstance(lift, Lift) and lift.power == 2 for lift in lifts)


def _resting_state(runs: Matrices, missing: Array) -> Array | None:
    """Return the state at which all runs end up, or None if there is none, or it is the origin."""
    mean_end = np.mean([run[-1] for run in runs], axis=0)
    rest = np.where(missing, 0.0, mean_end)
    if not (rest.any() and np.isfinite(rest).all()):
        return None
    tails = [run[-max(len(run) // 10, 2) :] for run in runs]
    if _largest_deviation(tails, rest) < _AT_REST * _largest_deviation(runs, rest):
        return rest
    return None


def _largest_deviation(runs: Matrices, rest: Array) -> float:
    """Return the largest distance of any state from its value in `rest`, in one pass."""

    def job(strip: Strip) -> Plan:
        return [partial(_strip_deviation, rest[compact(strip.columns)]), strip.plan(runs)]

    return float(total(runs, strips(runs), job, np.maximum))


def _strip_deviation(rest: Array, x: Array) -> float:
    return np.fmax.reduce(abs(x - rest), axis=None, initial=0.0)
