"""Refitting a dense model from its own weights, with the choices that its search has made."""

from dataclasses import dataclass, replace
from functools import partial

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.default import DEFAULT
from quadkeras.algorithms.multiple_shooting import MultipleShooting
from quadkeras.algorithms.ridges import search_ridges
from quadkeras.algorithms.rollout import stage_of
from quadkeras.algorithms.task import Choices, Fit, Task
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.frame import Frame, is_bounded
from quadkeras.fitting.nearest import Freedom
from quadkeras.fitting.projection import project
from quadkeras.systems.driven import System, layout_of

_CLEARLY_WORSE = 2.0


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
    """The default algorithm with one ridge, one frame and one length of window.

    If that does clearly worse than the earlier fit did, the whole algorithm is run in the class.

    Attributes:
        choices: those of the earlier fit. Without them, the whole algorithm is run at once.
        freedom: whether training may move `Q` and the centre.
        expected: the earlier fit's held-out misfit.
    """

    choices: Choices | None
    freedom: Freedom
    expected: float

    def run(self, task: Task, start: Fit | None) -> Fit:
        assert start is not None
        # An earlier model that does best here has still to learn from the held-out parts.
        fit = replace(start, freedom=self.freedom, redo=partial(self._redo, start))
        if self.choices is None:
            return DEFAULT.run(task, fit)
        fit = _repeated(task, replace(fit, choices=self.choices))
        if task.error(fit) <= _CLEARLY_WORSE * max(self.expected, task.floor, task.noise):
            return fit
        # Training from the earlier model may stay in its local minimum.
        afresh = DEFAULT.run(task, None)
        return fit if task.error(afresh) > _CLEARLY_WORSE * task.error(fit) else afresh

    def _redo(self, start: Fit, more: Task) -> Fit:
        return self.run(more, start.redo(more))


def _repeated(task: Task, start: Fit) -> Fit:
    """Take the steps that the choices of `start` name, each from the best model so far."""
    choices = start.choices
    fit = start
    if choices.ridge is not None:
        with surviving():
            frames = [Frame.hinted(start.system)]
            convex = search_ridges(task, [choices.ridge], lambda _: frames, start.freedom)
            task.report(f"convex start (ridge {convex.ridge:g})", convex.fit)
            fit = task.best(convex.fit, start)
    fit = MultipleShooting().run(task, fit)
    if choices.window is None or task.is_learned(fit):
        return fit
    return stage_of(choices.window, choices.perturbation).run(task, fit).best
