"""Multiple shooting for dense models."""

from dataclasses import dataclass, replace

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.convex import ConvexStart
from quadkeras.algorithms.shooting_steps import CORRELATED, SLACKS, shoot, shooter_for
from quadkeras.algorithms.task import Fit, Task
from quadkeras.fitting.frame import Frame
from quadkeras.fitting.linearised import Quadratic
from quadkeras.fitting.nearest import is_small, nearest
from quadkeras.systems.driven import System, layout_of


@dataclass(frozen=True)
class MultipleShooting(Algorithm):
    """The most likely model of the class, for noisy or gappy samples of up to 14 states.

    It estimates the true states along with the coefficients, so noise does not bias it. Clean,
    complete data and larger or pruned models pass through. It keeps its start if that forecasts
    better. First in a chain, it starts from `ConvexStart()`.
    """

    def _run(self, task: Task, start: Fit | None) -> Fit:
        start = start or ConvexStart()._run(task, None)
        rough = task.material.runs[0].smooth is not None
        if (
            not rough
            or not is_small(task.material.layout)
            or start.mask is not None
            or task.is_done(start)
        ):
            return start
        fit = self._shoot(task, start)
        task.report("multiple shooting", fit)
        return replace(task.best(fit, start), settled=fit.settled)

    def _shoot(self, task: Task, start: Fit) -> Fit:
        def minimise(model: Quadratic, system: System) -> System:
            target, frame = model.estimate.reshape(system.n, -1), Frame.hinted(system)
            return nearest(
                model.information,
                target,
                layout_of(system),
                task.constraints,
                frame,
                start.freedom,
                3,
                0.1,
            )

        shooter, layer = shooter_for(task.material.runs, start.system), task.layer(start.system)
        for shooter.slack in SLACKS:
            task.progress.now(f"{task.kind.stability}: multiple shooting, slack {shooter.slack:g}")
            system = shoot(layer, shooter, minimise)
            # Tighter ties only help a model that explains the data.
            if not (white := shooter.correlation(system) < CORRELATED):
                break
        fit: Fit = task.judged(system, lambda more: self._shoot(more, fit), freedom=start.freedom)
        return replace(fit, settled=white)
