"""The search for the ridge whose convex fit forecasts best.

A convex fit needs a `Frame`, which is the `Q` and the centre of a Lyapunov function. So each ridge
comes with a few frames to try.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from quadkeras.algorithms.search import CandidateSearch
from quadkeras.algorithms.task import Choices, Fit, Task
from quadkeras.fitting.admm import fit_convex
from quadkeras.fitting.dual import can_solve
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.frame import Frame
from quadkeras.fitting.nearest import Freedom, fit_best, quick_fit
from quadkeras.layers import Unconstrained
from quadkeras.systems.constraints import Constraints

# The likeliest come first, since the search ends at the first that reaches the basis's floor.
RIDGES = (1e-8, 1e-6, 1e-10, 1e-4, 1e-12, 1e-3, 1e-2)
# In a walk, the share of the error that a larger ridge must reach.
_LARGER_RIDGE = 0.98
# For turbulent data, a walk begins at this multiple of the slopes' mean squared residual.
_RIDGE_A_RESIDUAL = 1e-4

# Gives the frames to try at a ridge. The last is the one that the data suggest.
Frames = Callable[[float], list[Frame]]


class RidgeFit(NamedTuple):
    """A convex fit, and the ridge that it was made with."""

    ridge: float
    fit: Fit


def unconstrained(task: Task, ridges: Sequence[float] = RIDGES) -> RidgeFit:
    """Return the best fit with no constraints. It is computed once, and all classes share it."""
    training = task.training
    cache = task.search.known
    key = (training, *ridges)
    if key not in cache:
        free = replace(task, kind=Unconstrained)
        cache[key] = search_ridges(free, ridges, lambda _: [training.frame], Freedom())
    return cache[key]


def search_ridges(
    task: Task, ridges: Sequence[float], frames: Frames, freedom: Freedom
) -> RidgeFit:
    """Return the convex fit that forecasts best.

    Args:
        task: the class and the data.
        ridges: the weights of `‖H‖²` to try, the likeliest first.
        frames: gives the frames to try at a ridge.
        freedom: which parts of the frame the final fit, and later training, may move.

    Returns:
        The fit and its ridge.
    """
    if not task.settings.second_order:
        return _walk(task, ridges, frames, freedom)
    tried = _scan(task, ridges, frames, freedom)
    # Where every forecast diverges, the most cautious fit is the best one to train on.
    best = min(tried, key=lambda each: (task.error(each.fit), -each.ridge))
    if task.kind is Unconstrained:
        return best
    exact = exact_fit(task, best.ridge, Frame.hinted(best.fit.system), freedom)
    return RidgeFit(best.ridge, task.best(exact, best.fit))


def exact_fit(task: Task, ridge: float, frame: Frame, freedom: Freedom) -> Fit:
    """Solve the convex problem exactly, and move the frame. If rounding defeats that, use ADMM."""
    with surviving():
        regression = task.regression(ridge)
        system = fit_best(regression, task.constraints, frame, freedom)
        redo = partial(exact_fit, ridge=ridge, frame=Frame.hinted(system), freedom=freedom)
        return task.scored(system, redo, freedom=freedom, choices=Choices(ridge))
    return _fit_in_frame(task, ridge, frame, freedom)


def _fit_in_frame(
    task: Task, ridge: float, frame: Frame, freedom: Freedom, approximate: bool = False
) -> Fit:
    """Solve the convex problem in a fixed frame. Its `redo` is never `approximate`."""
    regression = task.regression(ridge)
    system = quick_fit(regression, task.constraints, frame, approximate)
    redo = partial(_fit_in_frame, ridge=ridge, frame=frame, freedom=freedom)
    return task.scored(system, redo, freedom=freedom, choices=Choices(ridge))


def _fit_by_admm(task: Task, ridge: float, frame: Frame, freedom: Freedom) -> Fit:
    """Do as `_fit_in_frame`, by a few hundred iterations that may end short of the optimum."""
    system = fit_convex(task.training.regression.with_ridge(ridge), task.constraints, frame)
    redo = partial(_fit_by_admm, ridge=ridge, frame=frame, freedom=freedom)
    return task.scored(system, redo, freedom=freedom, choices=Choices(ridge))


def _scan(task: Task, ridges: Sequence[float], frames: Frames, freedom: Freedom) -> list[RidgeFit]:
    """Make approximate fits in all frames of each ridge, until one cannot be bettered."""

    def fit_frames(ridge: float) -> list[Fit]:
        task.now(f"convex start, ridge {ridge:g}")
        fit_frame = partial(_fit_in_frame, task, ridge, freedom=freedom, approximate=True)
        by_frame = CandidateSearch[Frame, Fit](fit_frame, task.search.deadline)
        # The frames share their regression, so one failure ends the ridge.
        by_frame.run(takewhile(lambda _: not by_frame.errors, frames(ridge)))
        if not by_frame.results:
            raise by_frame.errors[0]
        return by_frame.results

    search = CandidateSearch(
        fit_frames, task.search.deadline, is_enough=lambda fits: any(map(task.is_done, fits))
    )
    search.run(ridges)
    if not search.results:
        raise search.errors[-1]
    return [RidgeFit(each.candidate, fit) for each in search.record for fit in each.result or ()]


def _walk(task: Task, ridges: Sequence[float], frames: Frames, freedom: Freedom) -> RidgeFit:
    """Choose one frame, then move the ridge for as long as that pays. For fits that are costly."""
    first, target = _start_of_walk(task, ridges)
    first_frames = frames(first)
    quick = _good_quick_fit(task, first, first_frames[-1], freedom, target)

    def fit_at(ridge: float, frame: Frame) -> RidgeFit:
        task.now(f"convex start, ridge {ridge:g}")
        if quick is None:
            return RidgeFit(ridge, _fit_in_frame(task, ridge, frame, freedom))
        is_known = ridge == first and frame is first_frames[-1]
        return RidgeFit(ridge, quick if is_known else _fit_by_admm(task, ridge, frame, freedom))

    def is_enough(each: RidgeFit) -> bool:
        return task.is_done(each.fit) or task.error(each.fit) <= target or _resolves(task, each.fit)

    def improves(new: RidgeFit, best: RidgeFit) -> bool:
        share = task.settings.smaller_ridge if new.ridge < best.ridge else _LARGER_RIDGE
        return task.error(new.fit) <= share * task.error(best.fit)

    def while_worthwhile(further: Sequence[float]) -> Iterator[float]:
        for ridge in further:
            if is_enough(walk.best) or task.is_far_behind(walk.best.fit):
                return
            yield ridge

    deadline = task.search.deadline
    by_frame = CandidateSearch[Frame, RidgeFit](
        partial(fit_at, first),
        deadline,
        score=lambda each: task.error(each.fit),
        is_enough=is_enough,
    )
    by_frame.run(reversed(first_frames))
    start = by_frame.best
    frame = next(each.candidate for each in by_frame.record if each.result is start)

    walk = CandidateSearch[float, RidgeFit](
        partial(fit_at, frame=frame), deadline, start=start, improves=improves, patience=1
    )
    ascending = sorted(ridges)
    # A smaller ridge cannot cure a forecast that diverges.
    if np.isfinite(task.error(start.fit)):
        walk.run(while_worthwhile([ridge for ridge in reversed(ascending) if ridge < first]))
    if not walk.improvements:
        walk.run(while_worthwhile([ridge for ridge in ascending if ridge > first]))
    return walk.best


def _resolves(task: Task, fit: Fit) -> bool:
    """Say whether a fit of turbulence keeps track for a while, and at first all but exactly."""
    validator = task.search.validator
    shortest = validator.shortest_level
    if not (validator.is_turbulent and np.isfinite(fit.score[0]) and task.search.level < shortest):
        return False
    if task.error(fit) > validator.limit(task.search.level):
        return False
    cache = task.search.known
    if (fit, shortest) not in cache:
        cache[fit, shortest] = validator.error(fit.system, fit.forecast, shortest)
    least = task.settings.tolerance * validator.floor(shortest)
    return bool(cache[fit, shortest] <= max(least, task.settings.complete))


def _good_quick_fit(
    task: Task, ridge: float, frame: Frame, freedom: Freedom, target: float
) -> Fit | None:
    """Return ADMM's fit if an exact one would be slower, and could not be much better.

    A smooth, decaying field is often fitted about as well as can be, long before the optimum.
    """
    constraints = task.constraints
    if task.search.validator.is_turbulent:
        return None
    if constraints.damping != "definite" or not can_solve(task.training.layout, constraints):
        return None
    with surviving():
        fit = _fit_by_admm(task, ridge, frame, freedom)
        if task.error(fit) <= task.settings.tolerance * max(target, task.floor):
            return fit
    return None


def _start_of_walk(task: Task, ridges: Sequence[float]) -> tuple[float, float]:
    """Return the ridge to begin at, and the error that is good enough.

    Fits without constraints are cheap, so the best of them says both, if it keeps track. On
    turbulent data they seldom do.
    """
    if task.name == "lossless" and task.search.validator.is_turbulent:
        return _ridge_for_residuals(task, ridges), 0.0
    if task.kind is not Unconstrained:
        free = unconstrained(task, ridges)
        if task.error(free.fit) <= task.search.validator.lost:
            return free.ridge, task.settings.as_good * task.error(free.fit)
    return sorted(ridges)[(len(ridges) - 1) // 2], 0.0


def _ridge_for_residuals(task: Task, ridges: Sequence[float]) -> float:
    """Return the ridge that suits what a regression leaves of the slopes, as a prior's would."""
    training = task.training
    regression = training.regression.with_ridge(min(ridges))
    left = regression.loss(quick_fit(regression, Constraints(), training.frame))
    wanted = _RIDGE_A_RESIDUAL * max(left, min(ridges))
    return min(ridges, key=lambda ridge: abs(np.log(ridge / wanted)))
