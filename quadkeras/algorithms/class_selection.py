"""The search over stability classes: fitting one or several, and choosing among them.

The classes race through the phases of an algorithm together, the most promising first. A class
leaves the race as soon as further work on it cannot change the choice. Three measures decide that:

- its error, which is the validator's, on forecasts of held-out data;
- its window misfit, which is what training on the shortest windows leaves of the training data;
- its slope error, which is the least residual of a regression on the slopes under its constraints.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from quadkeras.algorithms.base import Algorithm, Phase
from quadkeras.algorithms.convex import is_far_from_lossless
from quadkeras.algorithms.ridges import RIDGES, unconstrained
from quadkeras.algorithms.search import CandidateSearch, first_good
from quadkeras.algorithms.straying import among_the_data
from quadkeras.algorithms.task import Fit, Task
from quadkeras.fitting.failures import false_on_failure, surviving
from quadkeras.fitting.frame import Frame
from quadkeras.fitting.nearest import quick_fit
from quadkeras.systems.constraints import Constraints


@dataclass(frozen=True)
class ClassRules:
    """When the window misfit, or before it the slope error, rules a class out.

    Attributes:
        underfit: a class underfits beside another if it misses this many times as much.
        alike: within this factor, a class with weaker constraints only repeats a stronger one.
    """

    underfit: float = 2.0
    alike: float = 1.2


_RULES = ClassRules()


@dataclass(frozen=True, eq=False)
class _Step:
    """The search's candidate: one phase for one class, with the fits that the class must match."""

    task: Task
    phase: Phase
    rivals: Sequence[Fit]


class ClassSelection:
    """A race among stability classes.

    Args:
        tasks: one for each class, in the order of preference. They share their data.

    Attributes:
        tasks: those that may still win.
    """

    def __init__(self, tasks: Sequence[Task]) -> None:
        self.tasks = list(tasks)
        self._has_choice = len(tasks) > 1
        self._search = CandidateSearch(self._run_step, tasks[0].search.deadline)

    def run(self, algorithm: Algorithm) -> tuple[Task, Fit]:
        """Return the first task whose error is about as low as any, and its fit.

        If every class fails numerically, an `ArithmeticError` gives the cause for each.
        """
        self._search.run(self._steps(algorithm._phases))
        if not self.tasks:
            causes = [
                f"{each.candidate.task.name}: {each.error}"
                for each in self._search.record
                if each.candidate.task not in self.fits
            ]
            raise ArithmeticError("; ".join(causes))
        winner = self._first_good(self.tasks)
        if not self._has_choice:
            return winner, self.fits[winner]
        return among_the_data(winner, self.fits)

    @property
    def fits(self) -> dict[Task, Fit]:
        """The latest fit of each class that has one, whether or not it may still win."""
        record = self._search.record
        return {each.candidate.task: each.result for each in record if each.result is not None}

    def error(self, task: Task) -> float:
        """Return the error of a class's latest fit, which is infinite if it has none."""
        fit = self.fits.get(task)
        return np.inf if fit is None else task.error(fit)

    # The steps, in their order.

    def _steps(self, phases: Sequence[Phase]) -> Iterator[_Step]:
        """Yield the steps that can still change the choice."""
        for index, phase in enumerate(phases):
            for task, rivals in self._most_promising_first():
                if self.fits and task not in self.fits and self._needs_no_fit(task):
                    self._drop(task)
                    continue
                if self._phases_done(task) != index or self._is_ruled_out(task):
                    continue
                yield from self._advance(task, phase, rivals)
                if index == 0 and len(self.tasks) > 2 and task is self.tasks[0]:
                    yield from self._compare_extremes(phases)

    def _most_promising_first(self) -> Iterator[tuple[Task, list[Fit]]]:
        """Yield each class that may still win, with the fits whose errors it must match."""
        waiting = list(self.tasks)
        while waiting:
            # Unconstrained models fit short windows best even where their forecasts diverge.
            stable = [task for task in waiting if task.constraints.damping != "free"]
            postponed = [
                task for task in waiting if any(self._underfits(task, other) for other in stable)
            ]
            chosen = self._first_good([task for task in waiting if task not in postponed])
            rivals = [task for task in self.tasks if task is not chosen and task not in postponed]
            yield chosen, [self.fits[task] for task in rivals if task in self.fits]
            waiting = [task for task in waiting if task is not chosen and task in self.tasks]

    def _advance(self, task: Task, phase: Phase, rivals: Sequence[Fit]) -> Iterator[_Step]:
        """Yield one step. When it has been run, drop the classes that it puts out of the race."""
        yield _Step(task, phase, rivals)
        error = self._search.record[-1].error
        if error is not None:
            task.search.progress.done(f"{task.name}: a step failed, and is left out ({error})")
        if task not in self.fits:
            self._drop(task)
        elif task is not self.tasks[-1] and _is_unbeatable(task, self.fits[task]):
            self.tasks = self.tasks[: self.tasks.index(task) + 1]

    def _compare_extremes(self, phases: Sequence[Phase]) -> Iterator[_Step]:
        """Train the first and the last class, and drop those between if the two prove alike.

        The last has no constraints, so none between can fit the data better than the first does.
        """
        first = self.tasks[0]
        last = self.tasks[-1]
        if not (first.settings.second_order and self._is_like_unconstrained(first)):
            return
        for index, phase in enumerate(phases[:-1]):
            for task in (first, last):
                if task in self.tasks and self._phases_done(task) == index:
                    yield from self._advance(task, phase, [])
        first_misfit = self._window_misfit(first)
        last_misfit = self._window_misfit(last)
        if first_misfit is None or last_misfit is None or first_misfit > _RULES.alike * last_misfit:
            return
        # Where the last forecasts much worse, it is ill determined, and constraints may help more.
        lower, higher = sorted([self.error(first), self.error(last)])
        if higher <= first.settings.tolerance * lower < np.inf:
            self.tasks = [task for task in self.tasks if task in (first, last)]

    def _run_step(self, step: _Step) -> Fit:
        """Take a class through one phase, from its latest fit."""
        task = step.task
        rivals = [*step.rivals, *self._unconstrained_rival(task)]
        leader = min(self.tasks, key=self.error)
        preferred = self.tasks.index(task) <= self.tasks.index(leader)
        return step.phase(replace(task, rivals=rivals, preferred=preferred), self.fits.get(task))

    def _unconstrained_rival(self, task: Task) -> list[Fit]:
        """Return the unconstrained regression, if it foretells what the other classes can reach."""
        settings = task.settings
        if len(self.tasks) > 1 and settings.trust_regression:
            with surviving():
                free = unconstrained(task).fit
                if task.error(free) <= settings.trust_regression or not settings.thorough:
                    return [free]
        return []

    def _drop(self, task: Task) -> None:
        self.tasks = [other for other in self.tasks if other is not task]

    # The state of the race.

    def _phases_done(self, task: Task) -> int:
        """Count the phases that a class has been through, the failed ones included."""
        return len([each for each in self._search.record if each.candidate.task is task])

    def _first_good(self, tasks: Sequence[Task]) -> Task:
        tolerance = tasks[0].settings.tolerance
        return first_good(tasks, lambda task: task.avoidable(self.error(task)), tolerance)

    def _window_misfit(self, task: Task) -> float | None:
        """Return a class's misfit on the shortest windows, if it has been trained on them."""
        fit = self.fits.get(task)
        if fit is None or fit.trial is None:
            return None
        return fit.trial.misfit

    def _own_slope_error(self, task: Task) -> float:
        return _slope_error(task, task.constraints, self.fits[task])

    # The rules that save work.

    def _underfits(self, task: Task, other: Task) -> bool:
        """Say whether a class misses the short windows by far more than an `other` does."""
        own = self._window_misfit(task)
        rival = self._window_misfit(other)
        return own is not None and rival is not None and own > _RULES.underfit * rival

    @false_on_failure
    def _is_like_unconstrained(self, task: Task) -> bool:
        """Say whether a class forecasts like the unconstrained fit, and has its slope error."""
        free = unconstrained(task).fit
        if self.error(task) > task.settings.tolerance * task.error(free):
            return False
        return self._own_slope_error(task) <= _RULES.alike * _slope_error(task, Constraints(), free)

    @false_on_failure
    def _needs_no_fit(self, task: Task) -> bool:
        """Say whether the fits so far show that a class, which has none yet, cannot win."""
        settings = task.settings
        if settings.thorough or task.constraints.damping != "zero":
            return is_far_from_lossless(task)
        # It is the undamped edge of a class that has been fitted in the same frame.
        damped = replace(task.constraints, damping="definite")
        poor = max(settings.good, settings.far_behind * task.error(unconstrained(task).fit))
        return any(other.constraints == damped and self.error(other) > poor for other in self.fits)

    def _is_ruled_out(self, task: Task) -> bool:
        """Say whether a class cannot catch up with the leader, or only repeats a preferred one."""
        misfit = self._window_misfit(task)
        if misfit is None:
            # Among the largest models the test would cost more than the training that it may save.
            return task in self.fits and task.settings.thorough and self._is_outdone(task)
        leader = self._first_good(self.tasks)
        if self._underfits(task, leader) and misfit > task.settings.tolerance * self.error(leader):
            return True
        return self._repeats_a_preferred_class(task, misfit)

    @false_on_failure
    def _is_outdone(self, task: Task) -> bool:
        """Say whether the leader has both a far lower slope error and better forecasts."""
        settings = task.settings
        leader = self._first_good(self.tasks)
        # Without a lossless term it is easy to follow the slopes, and that says little.
        leader_is_good = self.error(leader) <= settings.good + settings.tolerance * task.noise
        if not (leader.constraints.lossless or leader_is_good):
            return False
        if self.error(task) <= settings.tolerance * self.error(leader):
            return False
        return self._own_slope_error(task) > _RULES.underfit * self._own_slope_error(leader)

    def _repeats_a_preferred_class(self, task: Task, misfit: float) -> bool:
        """Say whether an earlier class did as well as this one, whose window misfit is `misfit`."""
        as_good = task.settings.tolerance * self.error(task)
        for earlier in self.tasks[: self.tasks.index(task)]:
            trial = self.fits[earlier].trial
            if trial is None or trial.misfit is None:
                continue
            if trial.misfit <= _RULES.alike * misfit and task.error(trial.best) <= as_good < np.inf:
                return True
        return False


def _slope_error(task: Task, constraints: Constraints, fit: Fit) -> float:
    """Return the least error on the slopes under `constraints`, with the `Q` and centre of `fit`.

    It is computed once for each set of constraints, with the first `fit` that is given.
    """
    regression = task.training.regression
    cache = task.search.known
    key = (regression, constraints)
    if key not in cache:
        system = quick_fit(regression.with_ridge(RIDGES[0]), constraints, Frame.hinted(fit.system))
        rounding = 1e-12 * regression.total
        cache[key] = float(np.sqrt(max(regression.loss(system), rounding)))
    return cache[key]


@false_on_failure
def _is_unbeatable(task: Task, fit: Fit) -> bool:
    """Say whether no later class is likely to displace this `fit`."""
    settings = task.settings
    error = task.error(fit)

    def matches(other_error: float) -> bool:
        return task.avoidable(error) <= settings.tolerance * task.avoidable(other_error)

    def matches_unconstrained() -> bool:
        free_error = task.error(unconstrained(task).fit)
        # On turbulence a divergent regression says nothing of what the lossless class can reach.
        if np.isinf(free_error) and task.search.validator.is_turbulent:
            return False
        return matches(free_error)

    if fit.settled and matches_unconstrained():
        return True
    if task.search.level == 0 and matches(task.floor):
        return True
    if not settings.trust_regression:
        return False
    if matches(task.noise):
        return True
    return error <= settings.trust_regression and matches_unconstrained()
