"""The rank of `POD("auto")`: the fewest modes whose quick fit forecasts about as well as any."""

from dataclasses import replace

import numpy as np

from quadkeras.algorithms.leading_modes import truncated_task, truncated_validator
from quadkeras.algorithms.ridges import RIDGES, search_ridges
from quadkeras.algorithms.search import CandidateSearch
from quadkeras.algorithms.task import Task
from quadkeras.fitting.inverse_model import inverse_model
from quadkeras.fitting.nearest import Freedom
from quadkeras.layers import Lossless, Unconstrained
from quadkeras.utils.typing import Array

_RANKS = (2, 3, 4, 6, 8, 10, 12, 14, 17, 20, 24, 30)
# More modes must cut the error to this share, and are not tried below the second number.
_GAIN = 0.95
_FINE = 1e-3
# The search ends after so many ranks in a row that do not.
_PATIENCE = 3
# Where the basis misses much of a turbulent field, more modes may raise the error by this factor.
_NO_HARM = 1.15


def choose_rank(task: Task, order: Array, fewest: int, is_forced: bool) -> int:
    """Return the number of modes to keep.

    Args:
        task: the data in the largest basis. Its class is ignored.
        order: that basis's coordinates, from the strongest on.
        fewest: the least rank that the basis allows.
        is_forced: whether the data get a linear inverse model.
    """
    most = len(order)

    def scored(rank: int) -> tuple[int, float]:
        task.search.now(f"choosing the rank: {rank} modes")
        validator = truncated_validator(task.search.validator, order[:rank])
        reduced = truncated_task(task, order[:rank], task.search.afresh(validator))
        return rank, _error(reduced, is_forced)

    search: CandidateSearch[int, tuple[int, float]] = CandidateSearch(
        scored,
        task.search.deadline,
        improves=lambda new, best: new[1] < _GAIN * best[1],
        is_enough=lambda found: found[1] < _FINE,
        patience=_PATIENCE,
    )
    search.run([*(rank for rank in _RANKS if fewest <= rank < most), most])
    rank, error = search.best
    validator = task.search.validator
    if validator.is_turbulent and error > validator.lost and not is_forced:
        # Further modes hardly help such a forecast, but they give drawn runs more of the motion.
        rank, error = max(found for found in search.results if found[1] <= _NO_HARM * error)
    task.search.progress.done(f"a rank of {rank}: misfit {error:.2e}")
    return rank


def _error(task: Task, is_forced: bool) -> float:
    """Return the error of a quick fit, with what the basis misses.

    It is that of the shortest forecasts for turbulent data. For others, training may mend what a
    quick fit misses of whole runs, so it is the geometric mean of the two.
    """
    validator = task.search.validator
    shortest = validator.shortest_level
    if is_forced:
        return validator.error(inverse_model(task.training.runs), None, shortest)

    def of_class(each: Task) -> float:
        fit = search_ridges(each, RIDGES, lambda _: [each.training.frame], Freedom()).fit
        short = validator.error(fit.system, fit.forecast, shortest)
        return short if validator.is_turbulent else float(np.sqrt(short * min(fit.score[0], 1.0)))

    kinds = (Lossless,) if validator.is_turbulent else (Unconstrained, Lossless)
    classes: CandidateSearch[Task, float] = CandidateSearch(
        of_class, None, score=float, is_enough=lambda error: error <= validator.floor() / _GAIN
    )
    classes.run(replace(task, kind=kind) for kind in kinds)
    return classes.best
