"""The convex start."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.ridges import RIDGES, polished, scan, unconstrained
from quadkeras.algorithms.task import Fit, Task
from quadkeras.fitting import starts
from quadkeras.fitting.admm import fit_convex, is_large
from quadkeras.fitting.frame import WEAK_RATE, Frame
from quadkeras.fitting.nearest import FREE
from quadkeras.fitting.runs import some_states
from quadkeras.layers import Unconstrained
from quadkeras.systems import terms
from quadkeras.utils.arguments import non_negative

# Weaker damping makes the proven set far wider, so it must cut the error to this share.
_WORTH_A_WIDER_SET = 0.6
# So must a learned Q or equilibrium, since the user's own mean something to them.
WORTH_LEARNING = 0.75
_MOST_DEAR_FRAMES = 3


@dataclass(frozen=True)
class ConvexStart(Algorithm):
    """Least squares on the slopes under the class's constraints, with a ridge on `H`.

    For a given `Q` and centre this is a convex problem, so it needs no starting weights. It begins
    with `Q = I` and the origin, and learns both if those fit worse than an unconstrained model.
    Later in a chain, it also tries the `Q` and centre found so far, and keeps the better model.

    Args:
        ridge: the weight of `‖H‖²` in scaled units. By default held-out simulation picks it.
    """

    ridge: float | None = None

    def __post_init__(self) -> None:
        if self.ridge is not None:
            non_negative("ridge", self.ridge)

    def _run(self, task: Task, start: Fit | None) -> Fit:
        material, constraints = task.material, task.constraints
        ridges = RIDGES if self.ridge is None else (max(self.ridge, 1e-15),)
        if task.kind is Unconstrained:
            ridge, best = unconstrained(task, ridges)
        else:

            def frames(ridge: float) -> list[Frame]:
                regression = material.regression.with_ridge(ridge)
                found = starts.plain_frames(regression, constraints, material.frame)
                return found if start is None else [*found, Frame.hinted(start.system)]

            ridge, best = scan(task, ridges, frames, starts.plain_freedom(constraints))
            # A race among large models has no time for more.
            rushed = is_large(material.layout) and task.useless_above < np.inf
            if not (rushed or task.is_done(best)):
                ridge, best = _learn(task, ridges, ridge, best)
            if not (constraints.equilibrium or rushed or task.is_done(best)):
                weak = replace(Frame.hinted(best.system), rate=WEAK_RATE)
                rival = polished(task, ridge, weak, best.freedom)
                best = rival if task.error(rival) < _WORTH_A_WIDER_SET * task.error(best) else best
        task.report(f"convex start (ridge {ridge:g})", best)
        return task.best(best, start)


def _learn(task: Task, ridges: Sequence[float], ridge: float, plain: Fit) -> tuple[float, Fit]:
    """A fit with a learned `Q` and centre, if that is clearly better than the `plain` one."""
    material, n = task.material, plain.system.n
    if task.is_learned(plain):
        return ridge, plain
    free_ridge, free = unconstrained(task, ridges)
    if task.error(free) >= WORTH_LEARNING * task.error(plain):
        return ridge, plain
    task.progress.now(f"{task.kind.stability}: learning Q and the centre")
    regression = material.regression.with_ridge(free_ridge)
    states = some_states(material.runs, 4 * terms.term_count(n) + 200)
    frames = starts.learned_frames(regression, states, task.constraints, material.frame)
    if is_large(material.layout):  # ranking a frame would cost as much as trying it
        frames = frames[:_MOST_DEAR_FRAMES]
    else:
        frames.sort(key=lambda one: regression.loss(fit_convex(regression, task.constraints, one)))
        frames = frames[: 3 if n <= 6 else 2]
    fits = [polished(task, free_ridge, frame, FREE) for frame in frames]
    found = Frame.hinted(task.best(*fits).system)
    options = [(free_ridge, task.best(*fits)), scan(task, ridges, lambda _: [found], FREE)]
    best = min(options, key=lambda entry: task.error(entry[1]))
    return best if task.error(best[1]) < WORTH_LEARNING * task.error(plain) else (ridge, plain)
