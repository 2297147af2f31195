"""Fitting one stability class or several, and choosing among them."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from quadkeras.algorithms.base import Algorithm, Phase
from quadkeras.algorithms.ridges import unconstrained
from quadkeras.algorithms.task import Fit, Task
from quadkeras.fitting.failures import is_numerical


@dataclass(frozen=True)
class Ranking:
    """When short windows rule a class out.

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

    def run(self, algorithm: Algorithm) -> tuple[Task, Fit]:
        """The first task that is about as good as the best, and its fit."""
        for phase in algorithm._phases:
            for task, rivals in self._in_turn():
                if not self._is_ruled_out(task):
                    self._advance(task, phase, min(map(self.error, rivals), default=np.inf))
        if not self.tasks:
            causes = "; ".join(f"{name}: {error}" for name, error in self.failures.items())
            raise ArithmeticError(causes)
        return (winner := self._first_good(self.tasks)), self.fits[winner]

    def error(self, task: Task) -> float:
        return task.error(self.fits[task]) if task in self.fits else np.inf

    def _advance(self, task: Task, phase: Phase, others: float) -> None:
        if len(self.tasks) > 1 and not task.settings.thorough:
            others = min(others, task.error(unconstrained(task)[1]))
        preferred = self.tasks.index(task) <= self.tasks.index(min(self.tasks, key=self.error))
        racing = replace(task, useless_above=task.settings.tolerance * others, preferred=preferred)
        try:
            self.fits[task] = phase(racing, self.fits.get(task))
        except Exception as error:
            if not is_numerical(error):
                raise
            task.search.progress.done(f"{task.name}: a step failed, and is left out ({error})")
            if task not in self.fits:
                self.failures[task.name] = error
                self.tasks = [other for other in self.tasks if other is not task]
                return
        if task is not self.tasks[-1] and _is_unbeatable(task, self.error(task)):
            self.tasks = self.tasks[: self.tasks.index(task) + 1]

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

    def _is_ruled_out(self, task: Task) -> bool:
        """Whether its trial is far worse than the leader's, or only repeats a preferred one's."""
        if (own := self._misfit(task)) is None:
            return False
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


def _is_unbeatable(task: Task, error: float) -> bool:
    """Whether no later class is likely to displace one with this `error`."""
    settings = task.settings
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
