"""Records that keep their statistics but never repeat, and how a long forecast compares with them.

No model follows such a record for long. The one with the least error over a long time decays to the
mean, and is of no use. So these are judged by short forecasts, and by the size of the long ones.
"""

from collections.abc import Sequence

import numpy as np
from scipy.signal import correlate

from quadkeras.fitting.runs import Run, Runs, complete, longest
from quadkeras.utils.typing import Array

# In scaled time, about three oscillations. A shorter run has no statistics.
_SHORTEST = 20.0
# The halves of a steady record move alike, within this factor.
_STEADY = 1.5
# Data that come this near to themselves after some time are periodic.
_RECURRENCE = 0.1
# The test for periodic data resamples this many of the first states, at this many even steps.
_RECURRENCE_STATES = 10
_RECURRENCE_SAMPLES = 8192
# By chance, a right model's motion may be this many times the data's, or that share of it.
_BY_CHANCE = 1.3
# No model is set back further than this, so that those with wrong statistics can still be ranked.
_MOST_PENALTY = 4.0
_TINY = 1e-150


def is_turbulent(runs: Runs) -> bool:
    """Say whether scaled runs without inputs go on moving alike, and never repeat.

    That holds for chaos, and for a system that noise keeps in motion.
    """
    run = longest(runs)
    if run.layout.inputs or run.t[-1] - run.t[0] < _SHORTEST:
        return False
    early = _motion([each.guess[: len(each) // 2] for each in runs if len(each) > 1])
    late = _motion([each.guess[len(each) // 2 :] for each in runs if len(each) > 1])
    return bool(late < _STEADY * early and early < _STEADY * late) and not is_periodic(run)


def statistics_penalty(parts: Runs, paths: Sequence[Array]) -> float:
    """Return the factor on a model's errors, for long forecasts that die out or stray.

    Args:
        parts: long stretches of the data.
        paths: their forecasts, which are finite.

    Returns:
        1 if the later half of the forecasts moves about as much as the data do, and lies as near
        their mean. Otherwise the factor by which the worse of those misses, beyond chance.
    """
    data = [part.guess for part in parts]
    later = [path[len(path) // 2 :] for path in paths]
    mean = np.nanmean(np.concatenate(data), axis=0)
    dying = _motion(data) / _motion(later)
    straying = _distance(later, mean) / _distance(data, mean)
    return float(np.clip(max(dying, straying) / _BY_CHANCE, 1.0, _MOST_PENALTY))


def is_periodic(run: Run) -> bool:
    """Tell whether the run's second half matches itself at some lag, after it has not at another.

    For centred `x`, the mismatch at a lag is `Σ ‖x(t + lag) − x(t)‖² / Σ (‖x(t + lag)‖² + ‖x(t)‖²)`
    over all `t`. It is 0 after a period, and about 1 between unrelated stretches.
    """
    t = np.linspace((run.t[0] + run.t[-1]) / 2, run.t[-1], _RECURRENCE_SAMPLES)
    known = complete(run.guess)
    columns = run.guess[known].T[:_RECURRENCE_STATES]
    x = np.transpose([np.interp(t, run.t[known], column) for column in columns])
    x -= x.mean(axis=0)

    # Each of these has an entry for each lag from 0 on.
    autocorrelation = sum(correlate(column, column)[len(t) - 1 :] for column in x.T)
    cumulative_energy = np.cumsum(np.sum(x**2, axis=1))
    without_end = cumulative_energy[::-1]
    of_beginning = np.append(0, cumulative_energy[:-1])
    energies = without_end + cumulative_energy[-1] - of_beginning
    mismatch = 1 - 2 * autocorrelation / (energies + _TINY)

    mismatch = mismatch[: len(t) // 2]  # At longer lags, too few samples overlap.
    has_departed = np.maximum.accumulate(mismatch) > 0.5
    return bool((mismatch[has_departed] < _RECURRENCE**2 / 2).any())


def _motion(pieces: Sequence[Array]) -> float:
    """Return the root mean square distance of the samples from their own piece's mean."""
    centred = [piece - np.ma.masked_invalid(piece).mean(axis=0).data for piece in pieces]
    return _distance(centred, 0.0)


def _distance(pieces: Sequence[Array], point: Array | float) -> float:
    """Return the root mean square distance of the samples from `point`. It is above 0."""
    squares = np.ma.masked_invalid((np.concatenate(pieces) - point) ** 2)
    return float(np.sqrt(squares.mean(axis=0).filled(0.0).sum()) + _TINY)
