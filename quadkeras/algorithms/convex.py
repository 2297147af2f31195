"""The convex start: a regression on the slopes, inside a stability class.

The problem is convex once the `Frame` is fixed, which is the `Q` and the centre of the Lyapunov
function. The plain frames are those of the paper's form. Learned ones come from the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.ridges import RIDGES, RidgeFit, exact_fit, search_ridges, unconstrained
from quadkeras.algorithms.task import Fit, Task
from quadkeras.fitting import starts
from quadkeras.fitting.frame import Frame
from quadkeras.fitting.nearest import FREE, quick_fit
from quadkeras.fitting.runs import some_states
from quadkeras.layers import Unconstrained
from quadkeras.systems import terms
from quadkeras.utils.arguments import non_negative
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class FrameRules:
    """When a Lyapunov function other than the paper's is kept.

    Attributes:
        learned: the share of the error that a learned `Q` or equilibrium must reach, since the
            user's own mean something to them.
        frames: the most learned frames that are tried.
        few_states: a thorough search of more states than this tries one frame fewer.
    """

    learned: float = 0.75
    frames: int = 3
    few_states: int = 6


_RULES = FrameRules()


@dataclass(frozen=True)
class ConvexStart(Algorithm):
    """Least squares on the slopes under the class's constraints, with a ridge on `H`.

    For a given `Q` and centre this is a convex problem, so it needs no starting weights. It begins
    with `Q = I` and the data's rest, which is the origin if they rest there. It learns both if
    those fit worse than an unconstrained model.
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
        ridges = RIDGES if self.ridge is None else (max(self.ridge, 1e-15),)
        if task.kind is Unconstrained:
            best = unconstrained(task, ridges)
        else:
            best = _constrained(task, ridges, start)
        task.report(f"convex start (ridge {best.ridge:g})", best.fit)
        return task.best(best.fit, start)


def is_far_from_lossless(task: Task) -> bool:
    """Say whether the class is lossless, and a good regression shows that the data are not."""
    training = task.training
    settings = task.settings
    if not (task.constraints.lossless and settings.trust_regression and settings.thorough):
        return False
    ridge, free = unconstrained(task)
    if task.error(free) > settings.trust_regression:
        return False
    regression = training.regression.with_ridge(ridge)
    cache = task.search.known
    key = (training, "lossless")
    if key not in cache:
        cache[key] = starts.lossless_loss(regression, _sample_states(task), training.frame)
    # Forecasts seldom err by less than the slopes do, but they may where the system is stiff.
    free_loss = max(regression.loss(free.system), task.error(free) ** 2 * regression.total)
    return cache[key] > (settings.far_behind * settings.tolerance) ** 2 * free_loss


def _constrained(task: Task, ridges: Sequence[float], start: Fit | None) -> RidgeFit:
    """Fit in the plain frames, then try a learned frame."""
    training = task.training
    constraints = task.constraints

    def frames(ridge: float) -> list[Frame]:
        regression = training.regression.with_ridge(ridge)
        plain = starts.plain_frames(regression, constraints, training.frame)
        return plain if start is None else [*plain, Frame.hinted(start.system)]

    freedom = starts.plain_freedom(constraints, training.scaling.keeps_origin)
    best = search_ridges(task, ridges, frames, freedom)
    # A race among large models has no time for more.
    if not task.settings.thorough and task.useless_above < np.inf:
        return best
    if not task.is_done(best.fit):
        best = _with_learned_frame(task, ridges, best)
    return best


def _with_learned_frame(task: Task, ridges: Sequence[float], plain: RidgeFit) -> RidgeFit:
    """Return a fit with a learned `Q` and centre, if that is clearly better than `plain`."""
    free = unconstrained(task, ridges)
    if not _is_better(task, free.fit, plain.fit, _RULES.learned):
        return plain
    if task.is_learned(plain.fit) or (task.rivals and is_far_from_lossless(task)):
        return plain
    task.now("learning Q and the centre")
    fits = [exact_fit(task, free.ridge, frame, FREE) for frame in _learned_frames(task, free.ridge)]
    best = RidgeFit(free.ridge, task.best(*fits))
    frame = Frame.hinted(best.fit.system)
    retuned = search_ridges(task, ridges, lambda _: [frame], FREE)
    # A learned frame is one more choice by the same data, so a smaller ridge must earn its place.
    share = _RULES.learned if retuned.ridge < free.ridge else 1.0
    if _is_better(task, retuned.fit, best.fit, share):
        best = retuned
    return best if _is_better(task, best.fit, plain.fit, _RULES.learned) else plain


def _learned_frames(task: Task, ridge: float) -> list[Frame]:
    """Return the most promising of the frames that an unconstrained fit suggests."""
    training = task.training
    constraints = task.constraints
    regression = training.regression.with_ridge(ridge)
    frames = starts.learned_frames(regression, _sample_states(task), constraints, training.frame)
    if not task.settings.thorough:  # ranking a frame would cost as much as trying it
        return frames[: _RULES.frames]

    def approximate_loss(frame: Frame) -> float:
        return regression.loss(quick_fit(regression, constraints, frame, True))

    count = _RULES.frames if training.layout.n <= _RULES.few_states else _RULES.frames - 1
    return sorted(frames, key=approximate_loss)[:count]


def _is_better(task: Task, new: Fit, old: Fit, share: float) -> bool:
    """Say whether the error of `new` is below that `share` of the error of `old`."""
    return task.error(new) < share * task.error(old)


def _sample_states(task: Task) -> Array:
    """Return enough states from the data to fit a `Q` to."""
    count = 4 * terms.term_count(task.training.layout.n) + 200
    return some_states(task.training.runs, count)
