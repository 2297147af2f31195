"""The search for the ridge and the frame whose convex fit forecasts best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from quadkeras.algorithms.task import Fit, Task
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.frame import Frame
from quadkeras.fitting.nearest import Freedom, fit_best, quick_fit
from quadkeras.layers import Unconstrained

# The likeliest come first, since the search ends at the first that reaches the basis's floor.
RIDGES = (1e-8, 1e-6, 1e-10, 1e-4, 1e-12, 1e-3, 1e-2)


@dataclass(frozen=True)
class RidgeSearch:
    """When the search goes on.

    Attributes:
        close: rough fits this close to the best, or with an error below `fine`, are done in full.
        larger: in a descent, the share of the error that a larger ridge must reach.
    """

    close: float = 1.15
    fine: float = 3e-3
    larger: float = 0.98


_RULES = RidgeSearch()


def unconstrained(task: Task, ridges: Sequence[float] = RIDGES) -> tuple[float, Fit]:
    """The best ridge and fit with no constraints. All classes share them."""
    training, known = task.training, task.search.known
    if (key := (training, *ridges)) not in known:
        free = replace(task, kind=Unconstrained)
        known[key] = scan(free, ridges, lambda _: [training.frame], Freedom())
    return known[key]


def scan(
    task: Task, ridges: Sequence[float], frames: Callable[[float], list[Frame]], freedom: Freedom
) -> tuple[float, Fit]:
    """The ridge and fit that forecast best, over the `frames` of each ridge."""
    if not task.settings.second_order:
        return _descend(task, ridges, frames, freedom)
    tried = list[tuple[float, Fit]]()
    for ridge in ridges:
        if _is_too_fine(task, ridge, tried):
            continue
        task.now(f"convex start, ridge {ridge:g}")
        with surviving() as failed:
            for frame in frames(ridge):
                tried.append((ridge, _alternating(task, ridge, frame, freedom, True)))
        if any(task.is_done(fit) for _, fit in tried):
            break
    if not tried:
        raise failed[0]
    # Rough fits cannot settle a close race, or reach a small error.
    least = min(task.error(fit) for _, fit in tried)
    close = [pair for pair in tried if task.error(pair[1]) < max(_RULES.close * least, _RULES.fine)]
    is_rough = task.kind is not Unconstrained and not task.settings.exact
    if is_rough and (len(close) > 1 or least < _RULES.fine):
        for ridge, fit in close:
            with surviving():
                tried.append((ridge, fit.redo(task)))
            if task.is_done(tried[-1][1]):
                break
    # Where every forecast diverges, the most cautious fit is the best one to train on.
    ridge, best = min(tried, key=lambda entry: (task.error(entry[1]), -entry[0]))
    if task.kind is not Unconstrained:
        best = task.best(polished(task, ridge, Frame.hinted(best.system), freedom), best)
    return ridge, best


def _is_too_fine(task: Task, ridge: float, tried: list[tuple[float, Fit]]) -> bool:
    """Whether the two least ridges so far are above this one, and the lesser cures nothing."""
    errors = {at: min(task.error(fit) for r, fit in tried if r == at) for at, _ in tried}
    if len(errors) < 2 or ridge > min(errors):
        return False
    least, second = (errors[at] for at in sorted(errors)[:2])
    return least > max(task.settings.good, second / _RULES.close)


def _descend(
    task: Task, ridges: Sequence[float], frames: Callable[[float], list[Frame]], freedom: Freedom
) -> tuple[float, Fit]:
    """`scan` where each fit is dear: one frame is chosen, and the ridge moves while that pays.

    Fits without constraints are cheap, so they say where to begin and what is good enough.
    """
    ladder, enough = sorted(ridges), 0.0
    first = (len(ladder) - 1) // 2
    if task.kind is not Unconstrained:
        ridge, free = unconstrained(task, ridges)
        if task.error(free) <= task.search.validator.lost:
            first, enough = ladder.index(ridge), task.settings.as_good * task.error(free)

    def attempt(k: int, frame: Frame) -> Fit:
        task.now(f"convex start, ridge {ladder[k]:g}")
        return _alternating(task, ladder[k], frame, freedom)

    def is_enough(fit: Fit) -> bool:
        return task.is_done(fit) or task.error(fit) <= enough

    k, tried = first, list[tuple[Fit, Frame]]()
    for frame in frames(ladder[k])[::-1]:  # the last is the one that the data suggest
        tried.append((attempt(k, frame), frame))
        if is_enough(tried[-1][0]):
            break
    best, frame = min(tried, key=lambda entry: task.error(entry[0]))
    for way in (-1, 1) if np.isfinite(task.error(best)) else (1,):
        while 0 <= k + way < len(ladder) and not (is_enough(best) or task.is_far_behind(best)):
            fit = attempt(k + way, frame)
            share = task.settings.smaller_ridge if way < 0 else _RULES.larger
            if task.error(fit) > share * task.error(best):
                break
            k, best = k + way, fit
        if k != first:
            break
    return ladder[k], best


def _alternating(
    task: Task, ridge: float, frame: Frame, freedom: Freedom, rough: bool = False
) -> Fit:
    regression = task.training.regression.with_ridge(ridge)
    system = quick_fit(regression, task.constraints, frame, rough)
    redo = partial(_alternating, ridge=ridge, frame=frame, freedom=freedom)
    return task.scored(system, redo, freedom=freedom)


def polished(task: Task, ridge: float, frame: Frame, freedom: Freedom) -> Fit:
    """The exact convex fit, with the frame moved; if rounding defeats that, ADMM's."""
    with surviving():
        regression = task.training.regression.with_ridge(ridge)
        system = fit_best(regression, task.constraints, frame, freedom)
        redo = partial(polished, ridge=ridge, frame=Frame.hinted(system), freedom=freedom)
        return task.scored(system, redo, freedom=freedom)
    return _alternating(task, ridge, frame, freedom)
