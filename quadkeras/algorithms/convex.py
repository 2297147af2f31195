"""The convex start."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.task import Fit, Task
from quadkeras.arguments import non_negative
from quadkeras.fitting import starts
from quadkeras.fitting.admm import fit_convex
from quadkeras.fitting.frame import WEAK_RATE, Frame
from quadkeras.fitting.nearest import MAX_STATES, nearest

# The likeliest come first, since the search ends at the first that reaches the basis's floor.
_RIDGES = (1e-8, 1e-6, 1e-10, 1e-4, 1e-12, 1e-3, 1e-2)
# Weaker damping makes the proven set far wider, so it must cut the error to this share.
_WORTH_A_WIDER_SET = 0.6


@dataclass(frozen=True)
class ConvexStart(Algorithm):
    """Least squares on the slopes under the class's constraints, with a ridge on `H`.

    For a given `Q` and centre this is a convex problem, so it needs no starting weights. Later in
    a chain, it also tries the `Q` and centre found so far, and keeps the better model.

    Args:
        ridge: the weight of `‖H‖²` in scaled units. By default held-out simulation picks it.
    """

    ridge: float | None = None

    def __post_init__(self) -> None:
        if self.ridge is not None:
            non_negative("ridge", self.ridge)

    def _run(self, task: Task, start: Fit | None) -> Fit:
        material = task.material
        ridges = _RIDGES if self.ridge is None else (max(self.ridge, 1e-15),)
        tried: dict[tuple[float, int], Fit] = {}
        for ridge in ridges:
            task.progress.now(f"{task.kind.stability}: convex start, ridge {ridge:g}")
            regression = material.regression.with_ridge(ridge)
            frames = starts.frames(regression, task.constraints, material.frame)
            if start is not None:
                frames.append(Frame.hinted(start.system))
            for k, frame in enumerate(frames):
                tried[ridge, k] = _alternating(task, ridge, frame)
            if task.is_done(task.best(*tried.values())):
                break
        # Where every forecast diverges, the most cautious fit is the best one to train on.
        ridge, k = min(tried, key=lambda key: (task.error(tried[key]), -key[0]))
        best = tried[ridge, k]
        if task.constraints.damping != "free" and best.system.n <= MAX_STATES:
            best = task.best(_exact(task, ridge, Frame.hinted(best.system), moves=15), best)
        if _is_forced(task) and not task.is_done(best):
            weak = replace(Frame.hinted(best.system), rate=WEAK_RATE)
            small = best.system.n <= MAX_STATES
            rival = _exact(task, ridge, weak, 8) if small else _alternating(task, ridge, weak)
            best = rival if task.error(rival) < _WORTH_A_WIDER_SET * task.error(best) else best
        task.report(f"convex start (ridge {ridge:g})", best)
        return task.best(best, start)


def _is_forced(task: Task) -> bool:
    return task.constraints.damping == "definite" and not task.constraints.equilibrium


def _alternating(task: Task, ridge: float, frame: Frame) -> Fit:
    system = fit_convex(task.material.regression.with_ridge(ridge), task.constraints, frame)
    return task.judged(system, partial(_alternating, ridge=ridge, frame=frame))


def _exact(task: Task, ridge: float, frame: Frame, moves: int) -> Fit:
    """For few states: the exact optimum, with the frame moved to where the class fits best."""
    regression = task.material.regression.with_ridge(ridge)
    target = np.linalg.solve(regression.gram, regression.moments.T).T
    hessian = np.kron(np.eye(len(target)), regression.gram)
    freedom = starts.freedom(task.constraints)
    system = nearest(hessian, target, task.constraints, frame, freedom, moves)
    return task.judged(system, partial(_exact, ridge=ridge, frame=Frame.hinted(system), moves=3))
