"""Falling back on fewer of a basis's modes, where the fit of all of them is poor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.class_selection import ClassSelection
from quadkeras.algorithms.task import Fit, Search, Task
from quadkeras.fitting.embedding import embedded
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.runs import Run, Runs
from quadkeras.fitting.smoothing import is_rough
from quadkeras.fitting.training import TrainingData


@dataclass(frozen=True)
class Fallback:
    """Which ranks are tried.

    Attributes:
        share: each is this share of the last, and at most `most`: Gauss–Newton's limit
            for a system without inputs.
        cheap: a fit of more modes is dear, and adds only detail. So it is tried just in the class
            that leads, and only if all modes keep track of the runs, or fewer reach their floor.
        worth: its floor must be this many times below the error so far.
    """

    share: float = 0.75
    most: int = 14
    cheap: int = 10
    worth: float = 1.4


_RULES = Fallback()


def with_lower_ranks(
    task: Task, fit: Fit, classes: Sequence[Task], algorithm: Algorithm
) -> tuple[Task, Fit, int]:
    """The best of `fit` and of what the `classes` reach in fewer modes, with the rank that it uses.

    Weak modes have many coefficients that the data hardly settle, and they can wreck a fit. Those
    that are left out decay, so the proof carries over.
    """
    search, used = task.search, fit.system.n
    waiting, lacks_detail = _ranks(used), fit.score[0] <= search.validator.lost
    while fit.score[0] > task.settings.good and (
        ready := [rank for rank in waiting if lacks_detail or rank <= _RULES.cheap]
    ):
        waiting.remove(rank := ready[0])
        full = search.validator
        runs, held, kept = (_truncated(each, rank) for each in (full.runs, full.held, full.whole))
        lower = replace(full, runs=runs, held=held, whole=kept, weights=full.weights[:rank, :rank])
        if _RULES.worth * lower.floor() > min(fit.score[0], 1.0):
            break
        search.progress.done(f"trying the first {rank} modes alone")
        fewer = _on(task, rank, search.afresh(lower))
        tried = classes if rank <= _RULES.cheap else [task]
        with surviving():
            own, found = ClassSelection([replace(fewer, kind=t.kind) for t in tried]).run(algorithm)
            wider = _widened(whole := replace(task, kind=own.kind), own.search, found)
            if task.error(wider) < task.error(fit):
                task, fit, used = whole, wider, rank
                lacks_detail = fit.score[0] <= task.settings.tolerance * lower.floor()
    return task, fit, used


def _ranks(n: int) -> list[int]:
    """Those to fall back on from `n`, largest first. At most one is not cheap."""
    first = min(int(_RULES.share * n), _RULES.most)
    ranks = [first] if first > _RULES.cheap else []
    rank = min(first, _RULES.cheap)
    while rank >= 2:
        ranks.append(rank)
        rank = int(_RULES.share * rank)
    return ranks


def _widened(task: Task, search: Search, fit: Fit) -> Fit:
    def redo(more: Task) -> Fit:
        return _widened(more, search, fit.redo(_on(more, fit.system.n, search)))

    rate = 0.0 if task.constraints.damping == "zero" else 1.0
    system = embedded(fit.system, task.training.layout.n, rate)
    return task.scored(system, redo, freedom=fit.freedom)


def _on(task: Task, rank: int, search: Search) -> Task:
    scaling = task.training.scaling
    fewer = {name: getattr(scaling, name)[:rank] for name in ("scale", "offset", "reach")}
    training = TrainingData(_truncated(task.training.runs, rank), replace(scaling, **fewer))
    return Task(search, training, task.kind)


def _truncated(runs: Runs, rank: int) -> list[Run]:
    found = []
    for run in runs:
        parts = {name: getattr(run, name) for name in ("x", "slopes", "smooth")}
        kept = {name: part[:, :rank] for name, part in parts.items() if part is not None}
        found.append(replace(run, lost=run.lost + np.nansum(run.x[:, rank:] ** 2, axis=1), **kept))
    # Often only the weak modes were noisy, or too fast for the samples.
    smooth = runs and runs[0].smooth is not None and is_rough(found, same_units=True)
    return found if smooth else [replace(run, smooth=None) for run in found]
