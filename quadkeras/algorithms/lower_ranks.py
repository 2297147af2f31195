"""The search over ranks: falling back on fewer of a basis's modes, where the fit of all is poor.

Weak modes have many coefficients that the data hardly settle, and they can wreck a fit. Those that
are left out decay on their own, so the proof for the leading modes carries over to all.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.class_selection import ClassSelection
from quadkeras.algorithms.leading_modes import truncated_task, truncated_validator
from quadkeras.algorithms.search import CandidateSearch
from quadkeras.algorithms.task import Fit, Search, Task
from quadkeras.fitting.embedding import embedded
from quadkeras.fitting.validator import Validator


@dataclass(frozen=True)
class RankRules:
    """Which ranks are tried.

    Attributes:
        share: each rank is this share of the last.
        most: Gauss–Newton's limit for a system without inputs.
        wide: the one larger rank that is tried, if there are at least three modes more.
        fine: below this error, no rank is tried.
        cheap: a fit of more modes than this is costly, and adds only detail. So it is tried just
            in the class that leads, and only if the best fit lacks nothing but detail.
        least_gain: a rank's floor must be this many times below the error so far.
    """

    share: float = 0.75
    most: int = 14
    wide: int = 20
    fine: float = 1e-3
    cheap: int = 10
    least_gain: float = 1.4


_RULES = RankRules()


@dataclass(frozen=True, eq=False)
class RankFit:
    """A fit of all the modes, of which only the first `rank` interact.

    Attributes:
        lacks_only_detail: at the full rank or a wide one, whether it keeps track of the runs. At a
            lower one, whether it reaches that rank's floor.
    """

    task: Task
    fit: Fit
    rank: int
    lacks_only_detail: bool


def search_ranks(task: Task, fit: Fit, classes: Sequence[Task], algorithm: Algorithm) -> RankFit:
    """Return the best of `fit` and of the fits in fewer modes.

    Args:
        task: the class that has won at the full rank.
        fit: its fit.
        classes: those to try at a lower rank, in the order of preference.
        algorithm: what fits them.

    Returns:
        The fit that forecasts best, with its class and its rank.
    """
    full = task.search.validator
    replays = replace(full, held=[])

    @cache
    def telling_error(fit: Fit) -> float:
        if full.is_turbulent:  # No rank would follow them for long, and chaos magnifies any error.
            return full.error(fit.system, fit.forecast, full.shortest_level)
        if not (full.held and full.whole):
            return fit.score[0]
        # A held-out end on a limit cycle is easy, and would hide a poor way there.
        return max(fit.score[0], replays.error(fit.system, fit.forecast))

    def improves(new: RankFit, best: RankFit) -> bool:
        if full.is_turbulent or task.search.level > 0:
            return task.error(new.fit) < task.error(best.fit)
        return telling_error(new.fit) < telling_error(best.fit)

    def candidates() -> Iterator[tuple[int, Validator]]:
        waiting = _lower_ranks(fit.system.n)
        while telling_error(search.best.fit) > _RULES.fine:
            best = search.best
            ready = [rank for rank in waiting if best.lacks_only_detail or rank <= _RULES.cheap]
            if not ready:
                return
            rank = ready[0]
            waiting.remove(rank)
            validator = truncated_validator(full, np.arange(rank))
            if _RULES.least_gain * validator.floor() > min(telling_error(best.fit), 1.0):
                return
            yield rank, validator

    def fit_rank(candidate: tuple[int, Validator]) -> RankFit:
        rank, validator = candidate
        tried = classes if rank <= _RULES.cheap else [search.best.task]
        return fit_leading_modes(tried, rank, validator, algorithm)

    search: CandidateSearch[tuple[int, Validator], RankFit] = CandidateSearch(
        fit_rank,
        task.search.deadline,
        start=RankFit(task, fit, fit.system.n, lacks_only_detail=fit.score[0] <= full.lost),
        improves=improves,
    )
    search.run(candidates())
    return search.best


def _lower_ranks(n: int) -> list[int]:
    """Return the ranks to fall back on from `n`, largest first."""
    first = min(int(_RULES.share * n), _RULES.most)
    ranks = [_RULES.wide] if n > _RULES.wide + 2 else []
    ranks += [first] if first > _RULES.cheap else []
    rank = min(first, _RULES.cheap)
    while rank >= 2:
        ranks.append(rank)
        rank = int(_RULES.share * rank)
    return ranks


def fit_leading_modes(
    classes: Sequence[Task], rank: int, validator: Validator, algorithm: Algorithm
) -> RankFit:
    """Choose among the `classes` in the first `rank` modes, whose fits `validator` scores."""
    task = classes[0]
    task.search.progress.done(f"trying the first {rank} modes alone")
    reduced = truncated_task(task, np.arange(rank), task.search.afresh(validator))
    selection = ClassSelection([replace(reduced, kind=each.kind) for each in classes])
    winner, reduced_fit = selection.run(algorithm)
    task = replace(task, kind=winner.kind)
    fit = _padded_fit(task, winner.search, reduced_fit)
    at_floor = fit.score[0] <= task.settings.tolerance * validator.floor()
    keeps_track = rank > _RULES.most and fit.score[0] <= validator.lost
    return RankFit(task, fit, rank, lacks_only_detail=at_floor or keeps_track)


def _padded_fit(task: Task, reduced_search: Search, reduced_fit: Fit) -> Fit:
    """Extend a fit of the leading modes to all those of `task`, and score it there."""

    def redo(more: Task) -> Fit:
        reduced = truncated_task(more, np.arange(reduced_fit.system.n), reduced_search)
        return _padded_fit(more, reduced_search, reduced_fit.redo(reduced))

    decay_rate = 0.0 if task.constraints.damping == "zero" else 1.0
    system = embedded(reduced_fit.system, task.training.layout.n, decay_rate)
    choices = reduced_fit.choices._replace(modes=reduced_fit.system.n)
    return task.scored(system, redo, freedom=reduced_fit.freedom, choices=choices)
