"""Fitting one class or several, and choosing among them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.hindcast import least_error
from quadkeras.algorithms.ridges import unconstrained
from quadkeras.algorithms.task import GOOD_FIT, Fit, Task, Trial
from quadkeras.fitting.admm import is_large
from quadkeras.fitting.judge import LOST
from quadkeras.fitting.nearest import is_small
from quadkeras.layers import Conserved, GloballyStable, Unconstrained

# "auto" takes the first class whose error is within this factor of the best one's.
TOLERANCE = 1.5
# A class is rigid beside another if it misses short windows this many times as much.
_RIGID = 2.0
# Within this factor, a weaker class's trial only repeats a stronger one's.
_ALIKE = 1.05
# The global class's least damping explains no misfit this large.
_ABOVE_DAMPING = 1e-3


def choose(tasks: list[Task], algorithm: Algorithm) -> tuple[Task, Fit, dict[str, float]]:
    """The first of `tasks` that is about as good as the best, its fit, and each class's error."""
    race = _Race(tasks)
    for stage in algorithm._stages:
        race.run(stage)
    chosen = race.winner()
    return chosen, race.fits[chosen], {task.kind.stability: race.error(task) for task in race.fits}


class _Race:
    """The classes advance through a chain together, the most promising first.

    So work which cannot change the choice is skipped. `tasks` holds those that may still win.
    """

    def __init__(self, tasks: list[Task]) -> None:
        self.tasks = tasks
        self.fits: dict[Task, Fit] = {}
        self.trials: dict[Task, Trial] = {}
        self.least: dict[Fit, float] = {}

    def error(self, task: Task) -> float:
        fit = self.fits.get(task)
        return np.inf if fit is None else max(task.error(fit), self.least.get(fit, 0.0))

    def leader(self) -> Task:
        return first_good({task: self.error(task) for task in self.tasks})

    def winner(self) -> Task:
        """The class that still leads once its hindcasts have been checked."""
        while len(self.tasks) > 1 and self.fits[self.leader()] not in self.least:
            self._check(self.leader())
        return self.leader()

    def run(self, stage: Algorithm) -> None:
        self.trials = {}
        if len(self.tasks) > 1 and self.fits:
            for task, _ in self._in_turn():
                if trial := self._known_trial(task) or stage._trial(task, self.fits[task]):
                    self.trials[task] = trial
                    self._record(task, trial.best)
        for task, rivals in self._in_turn():
            others = min(map(self.error, rivals), default=np.inf)
            if len(self.tasks) > 1 and is_large(task.material.layout):
                others = min(others, task.error(unconstrained(task)[1]))
            preferred = self.tasks.index(task) <= self.tasks.index(min(self.tasks, key=self.error))
            racing = replace(task, useless_above=TOLERANCE * others, preferred=preferred)
            if task not in self.trials:
                self._record(task, stage._run(racing, self.fits.get(task)))
            elif not (self._is_outclassed(task) or self._is_repeat(task)):
                self._record(task, self.trials[task].finish(racing))

    def _in_turn(self) -> Iterator[tuple[Task, list[Task]]]:
        """Each class that is still in the race, with those whose errors it must match."""
        waiting = list(self.tasks)
        while waiting := [task for task in waiting if task in self.tasks]:
            # Unconstrained models fit short windows best even where their forecasts diverge.
            stable = [task for task in waiting if task.kind is not Unconstrained]
            late = [task for task in waiting if any(self._is_rigid(task, one) for one in stable)]
            task = first_good({one: self.error(one) for one in waiting if one not in late})
            waiting.remove(task)
            yield task, [one for one in self.tasks if one is not task and one not in late]

    def _known_trial(self, task: Task) -> Trial | None:
        """The conserved class is the global one's edge, so it cannot mend that one's misfit."""
        wider = next((self.trials[one] for one in self.trials if one.kind is GloballyStable), None)
        if task.kind is Conserved and wider and wider.misfit > _ABOVE_DAMPING:
            return Trial(self.fits[task], wider.misfit, lambda _: self.fits[task])
        return None

    def _record(self, task: Task, fit: Fit) -> None:
        self.fits[task] = fit
        if task is not self.tasks[-1] and _is_unbeatable(task, self.error(task)):
            self._check(task)
            if _is_unbeatable(task, self.error(task)):
                self.tasks = self.tasks[: self.tasks.index(task) + 1]

    def _check(self, task: Task) -> None:
        if (fit := self.fits[task]) not in self.least:
            self.least[fit] = least_error(task, fit)

    def _is_rigid(self, task: Task, other: Task) -> bool:
        trials = self.trials
        return {task, other} <= set(trials) and 0 < _RIGID * trials[other].misfit < trials[
            task
        ].misfit

    def _is_outclassed(self, task: Task) -> bool:
        """Whether it misses short windows far more than the leader, and more than a winner errs."""
        leader = self.leader()
        beyond = self.trials[task].misfit > TOLERANCE * self.error(leader)
        return beyond and self._is_rigid(task, leader)

    def _is_repeat(self, task: Task) -> bool:
        """Whether a preferred class's trial went as well, on windows and on forecasts."""
        own = self.trials[task]
        earlier = (self.trials.get(one) for one in self.tasks[: self.tasks.index(task)])
        return any(
            trial.misfit <= _ALIKE * own.misfit
            and task.error(trial.best) <= _ALIKE * task.error(own.best) < np.inf
            for trial in earlier
            if trial
        )


def _is_unbeatable(task: Task, error: float) -> bool:
    """Whether no later class is likely to displace one with this `error`."""
    judge = task.material.judge
    if error <= TOLERANCE * judge.floor:
        return True
    # Small systems are quick to fit, and their training gains too much to be foreseen.
    if is_small(task.material.layout):
        return False
    if error <= TOLERANCE * judge.noise:
        return True
    good = LOST if is_large(task.material.layout) else GOOD_FIT
    return error <= good and error <= TOLERANCE * task.error(unconstrained(task)[1])


def first_good(errors: dict[Task, float]) -> Task:
    """The first task whose error is about as low as any."""
    return next(task for task in errors if errors[task] <= TOLERANCE * min(errors.values()))
