"""The convex start."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.ridges import RIDGES, polished, scan, unconstrained
from quadkeras.algorithms.task import Fit, Task
from quadkeras.fitting import starts
from quadkeras.fitting.frame import WEAK_RATE, Frame
from quadkeras.fitting.nearest import FREE, quick_fit
from quadkeras.fitting.runs import some_states
from quadkeras.layers import Unconstrained
from quadkeras.systems import terms
from quadkeras.utils.arguments import non_negative
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class Learning:
    """When a Lyapunov function other than the paper's is kept: the share of the error to reach.

    Attributes:
        weaker: for weaker damping, which makes the proven set far wider.
        learned: for a learned `Q` or equilibrium, since the user's own mean something to them.
        frames: the most that are tried.
    """

    weaker: float = 0.6
    learned: float = 0.75
    frames: int = 3


_LEARNING = Learning()


@dataclass(frozen=True)
class ConvexStart(Algorithm):
    """Least squares on the slopes under the class's constraints, with a ridge on `H`.

    For a given `Q` and centre this is a convex problem, so it needs no starting weights. It begins
    with `Q = I` and the origin, and learns both if those fit worse than an unconstrained model.
    Later in a chain, it also tries the `Q` and centre found so far, and keeps the better model.
    Without constraints it is operator inference (Peherstorfer and Willcox, CMAME 306, 2016).

    Args:
        ridge: the weight of `‖H‖²` in scaled units. By default held-out simulation picks it.
    """

    ridge: float | None = None

    def __post_init__(self) -> None:
        if self.ridge is not None:
            non_negative("ridge", self.ridge)

    def run(self, task: Task, start: Fit | None) -> Fit:
        training, constraints = task.training, task.constraints
        ridges = RIDGES if self.ridge is None else (max(self.ridge, 1e-15),)
        if task.kind is Unconstrained:
            ridge, best = unconstrained(task, ridges)
        else:

            def frames(ridge: float) -> list[Frame]:
                regression = training.regression.with_ridge(ridge)
                found = starts.plain_frames(regression, constraints, training.frame)
                return found if start is None else [*found, Frame.hinted(start.system)]

            ridge, best = scan(task, ridges, frames, starts.plain_freedom(constraints))
            # A race among large models has no time for more.
            rushed = not task.settings.thorough and task.useless_above < np.inf
            if not (rushed or task.is_done(best)):
                ridge, best = _learn(task, ridges, ridge, best)
            if not (constraints.equilibrium or rushed or task.is_done(best)):
                weak = replace(Frame.hinted(best.system), rate=WEAK_RATE)
                rival = polished(task, ridge, weak, best.freedom)
                best = rival if task.error(rival) < _LEARNING.weaker * task.error(best) else best
        task.report(f"convex start (ridge {ridge:g})", best)
        return task.best(best, start)


def is_hopeless(task: Task) -> bool:
    """Whether the class is lossless, and a good regression shows that the data are far from it."""
    training, settings, known = task.training, task.settings, task.search.known
    if not (task.constraints.lossless and settings.trust_regression and settings.thorough):
        return False
    ridge, free = unconstrained(task)
    if task.error(free) > settings.trust_regression:
        return False
    regression = training.regression.with_ridge(ridge)
    if (key := (training, "lossless")) not in known:
        known[key] = starts.lossless_loss(regression, _states(task), training.frame)
    # Forecasts seldom err by less than the slopes do, but they may where the system is stiff.
    rival = max(regression.loss(free.system), task.error(free) ** 2 * regression.total)
    return known[key] > (settings.far_behind * settings.tolerance) ** 2 * rival


def _states(task: Task) -> Array:
    return some_states(task.training.runs, 4 * terms.term_count(task.training.layout.n) + 200)


def _learn(task: Task, ridges: Sequence[float], ridge: float, plain: Fit) -> tuple[float, Fit]:
    """A fit with a learned `Q` and centre, if that is clearly better than the `plain` one."""
    training, n = task.training, plain.system.n
    free_ridge, free = unconstrained(task, ridges)
    if task.error(free) >= _LEARNING.learned * task.error(plain):
        return ridge, plain
    if task.is_learned(plain) or (task.rivals and is_hopeless(task)):
        return ridge, plain
    task.now("learning Q and the centre")
    regression = training.regression.with_ridge(free_ridge)
    frames = starts.learned_frames(regression, _states(task), task.constraints, training.frame)
    if not task.settings.thorough:  # ranking a frame would cost as much as trying it
        frames = frames[: _LEARNING.frames]
    else:
        frames.sort(key=lambda f: regression.loss(quick_fit(regression, task.constraints, f, True)))
        frames = frames[: _LEARNING.frames - (n > 6)]
    fits = [polished(task, free_ridge, frame, FREE) for frame in frames]
    found = Frame.hinted(task.best(*fits).system)
    best, rival = (free_ridge, task.best(*fits)), scan(task, ridges, lambda _: [found], FREE)
    # A learned frame is one more choice by the same data, so a smaller ridge must earn its place.
    share = _LEARNING.learned if rival[0] < free_ridge else 1.0
    best = rival if task.error(rival[1]) < share * task.error(best[1]) else best
    return best if task.error(best[1]) < _LEARNING.learned * task.error(plain) else (ridge, plain)
