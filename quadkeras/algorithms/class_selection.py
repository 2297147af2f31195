"""Fitting one stability class or several, and choosing among them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from quadkeras.algorithms.base import Algorithm, Phase
from quadkeras.algorithms.convex import is_hopeless
from quadkeras.algorithms.ridges import RIDGES, unconstrained
from quadkeras.algorithms.task import Fit, Task
from quadkeras.fitting.failures import false_on_failure, surviving
from quadkeras.fitting.frame import Frame
from quadkeras.fitting.nearest import quick_fit
from quadkeras.systems.constraints import Constraints


@dataclass(frozen=True)
class Ranking:
    """When short windows, or before them the slopes, rule a class out.

    Attributes:
        rigid: a class is rigid beside another if it misses them this many times as much.
        alike: within this factor, a weaker class's trial only repeats a stronger one's.
    """

    rigid: float = 2.0
    alike: float = 1.2


@dataclass(eq=False)
class ClassSelection:
    """The classes advance through a chain together, the most promising first.

    So work which cannot change the choice is skipped.

    Attributes:
        tasks: those that may still win, in the order of preference.
        failures: why each class that has no fit has none.
    """

    tasks: list[Task]
    rules: Ranking = Ranking()
    fits: dict[Task, Fit] = field(default_factory=dict)
    failures: dict[str, Exception] = field(default_factory=dict)
    _done: dict[Task, int] = field(default_factory=dict)

    def run(self, algorithm: Algorithm) -> tuple[Task, Fit]:
        """The first task that is about as good as the best, and its fit."""
        phases = algorithm._phases
        for stage in range(len(phases)):
            for task, rivals in self._in_turn():
                others = [self.fits[rival] for rival in rivals if rival in self.fits]
                if self.fits and task not in self.fits and self._is_foregone(task):
                    self.tasks = [other for other in self.tasks if other is not task]
                elif self._done.get(task, 0) == stage and not self._is_ruled_out(task):
                    self._advance(task, phases[stage], others)
                    # If the next phase explains all but the noise, no weaker class need be tried.
                    if stage == 0 < len(phases) - 1 and self._is_promising(task):
                        self._advance(task, phases[1], others)
                    if stage == 0 and len(self.tasks) > 2 and task is self.tasks[0]:
                        self._bracket(phases)
        if not self.tasks:
            causes = "; ".join(f"{name}: {error}" for name, error in self.failures.items())
            raise ArithmeticError(causes)
        return (winner := self._first_good(self.tasks)), self.fits[winner]

    def error(self, task: Task) -> float:
        return task.error(self.fits[task]) if task in self.fits else np.inf

    def _advance(self, task: Task, phase: Phase, others: list[Fit]) -> None:
        if len(self.tasks) > 1 and task.settings.trust_regression:
            with surviving():
                free = unconstrained(task)[1]
                if task.error(free) <= task.settings.trust_regression or not task.settings.thorough:
                    others = [*others, free]
        preferred = self.tasks.index(task) <= self.tasks.index(min(self.tasks, key=self.error))
        racing = replace(task, rivals=others, preferred=preferred)
        self._done[task] = self._done.get(task, 0) + 1
        with surviving() as failed:
            self.fits[task] = phase(racing, self.fits.get(task))
        for error in failed:
            task.search.progress.done(f"{task.name}: a step failed, and is left out ({error})")
            if task not in self.fits:
                self.failures[task.name] = error
                self.tasks = [other for other in self.tasks if other is not task]
                return
        if task is not self.tasks[-1] and _is_unbeatable(task, self.fits[task]):
            self.tasks = self.tasks[: self.tasks.index(task) + 1]

    def _bracket(self, phases: Sequence[Phase]) -> None:
        """Drop the classes between the first and the last, if those two prove alike in a trial.

        The last has no constraints, so none between can fit the data better than the first does.
        """
        first, last = ends = self.tasks[0], self.tasks[-1]
        if not (first.settings.second_order and self._is_like_free(first, self.rules.alike)):
            return
        for stage, phase in enumerate(phases[:-1]):
            for task in ends:
                if task in self.tasks and self._done.get(task, 0) == stage:
                    self._advance(task, phase, [])
        own, free = self._misfit(first), self._misfit(last)
        if own is None or free is None or own > self.rules.alike * free:
            return
        # Where the last forecasts much worse, it is ill determined, and constraints may help more.
        low, high = sorted(map(self.error, ends))
        if high <= first.settings.tolerance * low < np.inf:
            self.tasks = [task for task in self.tasks if task in ends]

    def _in_turn(self) -> Iterator[tuple[Task, list[Task]]]:
        """Each class that may still win, with those whose errors it must match."""
        waiting = list(self.tasks)
        while waiting := [task for task in waiting if task in self.tasks]:
            # Unconstrained models fit short windows best even where their forecasts diverge.
            stable = [task for task in waiting if task.constraints.damping != "free"]
            late = [task for task in waiting if any(self._is_rigid(task, one) for one in stable)]
            task = self._first_good([one for one in waiting if one not in late])
            waiting.remove(task)
            yield task, [one for one in self.tasks if one is not task and one not in late]

    def _first_good(self, tasks: list[Task]) -> Task:
        return first_good({task: self.error(task) for task in tasks})

    def _misfit(self, task: Task) -> float | None:
        """On short windows, if it has been tried on them."""
        trial = self.fits[task].trial if task in self.fits else None
        return None if trial is None else trial.misfit

    def _is_rigid(self, task: Task, other: Task) -> bool:
        own, rival = self._misfit(task), self._misfit(other)
        return own is not None and rival is not None and own > self.rules.rigid * rival

    def _on_slopes(self, task: Task) -> float:
        """The least error on the slopes that the class can reach in its fit's frame."""
        return _slope_error(task, task.constraints, self.fits[task])

    def _is_promising(self, task: Task) -> bool:
        """Whether, on noisy data, it is about as good as a model without constraints."""
        if not (task.training.is_rough and task.settings.thorough and task in self.tasks[:-1]):
            return False
        return self._is_like_free(task, self.rules.rigid)

    @false_on_failure
    def _is_like_free(self, task: Task, factor: float) -> bool:
        """Whether it forecasts like the unconstrained fit, and its slopes are within `factor`."""
        free = unconstrained(task)[1]
        close = self.error(task) <= task.settings.tolerance * task.error(free)
        return close and self._on_slopes(task) <= factor * _slope_error(task, Constraints(), free)

    @false_on_failure
    def _is_outdone(self, task: Task) -> bool:
        """Whether it cannot follow the slopes as the leader does, which also forecasts better."""
        leader, settings = self._first_good(self.tasks), task.settings
        # Without a lossless term it is easy to follow the slopes, and that says little.
        good = self.error(leader) <= settings.good + settings.tolerance * task.noise
        if not (leader.constraints.lossless or good):
            return False
        behind = self.error(task) > settings.tolerance * self.error(leader)
        return behind and self._on_slopes(task) > self.rules.rigid * self._on_slopes(leader)

    @false_on_failure
    def _is_foregone(self, task: Task) -> bool:
        """Whether the fits so far show that this class need not have one."""
        settings, damped = task.settings, replace(task.constraints, damping="definite")
        if settings.thorough or task.constraints.damping != "zero":
            return is_hopeless(task)
        # It is the undamped edge of a class that has been fitted in the same frame.
        behind = max(settings.good, settings.far_behind * task.error(unconstrained(task)[1]))
        return any(one.constraints == damped and self.error(one) > behind for one in self.fits)

    def _is_ruled_out(self, task: Task) -> bool:
        """Whether it cannot catch up with the leader, or only repeats a preferred class's trial."""
        if (own := self._misfit(task)) is None:
            # Among the largest models the test would cost more than the training that it may save.
            return task in self.fits and task.settings.thorough and self._is_outdone(task)
        leader, alike = self._first_good(self.tasks), self.rules.alike
        if self._is_rigid(task, leader) and own > task.settings.tolerance * self.error(leader):
            return True
        trials = [self.fits[one].trial for one in self.tasks[: self.tasks.index(task)]]
        return any(
            trial.misfit <= alike * own
            and task.error(trial.best) <= task.settings.tolerance * self.error(task) < np.inf
            for trial in trials
            if trial and trial.misfit is not None
        )


def _slope_error(task: Task, constraints: Constraints, fit: Fit) -> float:
    regression, known = task.training.regression, task.search.known
    if (key := (regression, constraints)) not in known:
        best = quick_fit(regression.with_ridge(RIDGES[0]), constraints, Frame.hinted(fit.system))
        # Below the last term, the loss is rounding.
        known[key] = float(np.sqrt(max(regression.loss(best), 1e-12 * regression.total)))
    return known[key]


@false_on_failure
def _is_unbeatable(task: Task, fit: Fit) -> bool:
    """Whether no later class is likely to displace this `fit`."""
    settings, error = task.settings, task.error(fit)
    if fit.settled and error <= settings.tolerance * task.error(unconstrained(task)[1]):
        return True
    if task.search.level == 0 and error <= settings.tolerance * task.floor:
        return True
    if not settings.trust_regression:
        return False
    if error <= settings.tolerance * task.noise:
        return True
    trusted = error <= settings.trust_regression
    return trusted and error <= settings.tolerance * task.error(unconstrained(task)[1])


def first_good(errors: dict[Task, float]) -> Task:
    """The first task whose error is about as low as any."""
    least = min(errors.values())
    return next(task for task in errors if errors[task] <= task.settings.tolerance * least)
