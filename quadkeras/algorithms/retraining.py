"""Refitting a dense model from its own weights, with the choices that its search has made."""

from dataclasses import dataclass, replace

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.multiple_shooting import MultipleShooting
from quadkeras.algorithms.ridges import RIDGES, search_ridges
from quadkeras.algorithms.rollout import RollOut, stage_of
from quadkeras.algorithms.task import Choices, Fit, Task
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.frame import Frame, is_bounded
from quadkeras.fitting.nearest import Freedom
from quadkeras.fitting.projection import project
from quadkeras.systems.driven import System, layout_of


@dataclass(frozen=True)
class Earlier(Algorithm):
    """An earlier model as it is, for a later algorithm to start from.

    Attributes:
        system: in the coordinates of the problem's basis.
    """

    system: System

    def run(self, task: Task, start: Fit | None) -> Fit:
        training = task.training
        layout = training.user_layout
        system = training.scaling.scaled(self.system, layout)
        own = layout_of(self.system)
        # A class holds over the drives' ranges, and a positive one has several forms.
        has_other_ranges = (own.inputs, own.parameters) != (layout.inputs, layout.parameters)
        # New data have new units, in which a layer may be unable to hold the earlier Q.
        has_usable_Q = system.Q is not None and is_bounded(system.Q)
        if has_other_ranges or task.constraints.positive or not has_usable_Q:
            system = project(system, task.constraints, training.regression.with_ridge(1e-8).gram)
        return task.scored(system, lambda more: self.run(more, None))


@dataclass(frozen=True)
class Retrain(Algorithm):
    """The default algorithm without its searches: one ridge, and one length of window.

    Attributes:
        choices: those of the earlier fit, or None if they are not known.
        freedom: whether training may move `Q` and the centre.
    """

    choices: Choices | None
    freedom: Freedom

    def run(self, task: Task, start: Fit | None) -> Fit:
        assert start is not None
        choices = self.choices or Choices()
        # An earlier model that does best here has still to learn from the held-out parts.
        fit = replace(
            start, freedom=self.freedom, choices=choices, redo=lambda more: self._redo(more, start)
        )
        with surviving():
            ridges = RIDGES if choices.ridge is None else [choices.ridge]
            frames = [Frame.hinted(start.system)]
            convex = search_ridges(task, ridges, lambda _: frames, self.freedom)
            task.report(f"convex start (ridge {convex.ridge:g})", convex.fit)
            fit = task.best(convex.fit, fit)
        fit = MultipleShooting().run(task, fit)
        if self.choices is None:
            return RollOut().run(task, fit)
        if choices.window is None or task.is_learned(fit):
            return fit
        return stage_of(choices.window, choices.perturbation).run(task, fit).best

    def _redo(self, task: Task, start: Fit) -> Fit:
        return self.run(task, start.redo(task))
