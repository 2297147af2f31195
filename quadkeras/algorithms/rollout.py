"""Roll-out training."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from quadkeras.algorithms.base import Algorithm, Phase
from quadkeras.algorithms.convex import ConvexStart
from quadkeras.algorithms.estimator.steps import Steps
from quadkeras.algorithms.stages import Stage
from quadkeras.algorithms.task import Fit, Task, Trained
from quadkeras.fitting.nearest import FREE
from quadkeras.fitting.runs import typical_step
from quadkeras.utils.arguments import non_negative, whole


@dataclass(frozen=True)
class Schedule:
    """How the windows grow, and when perturbed starts are tried and kept.

    Attributes:
        shortest: window, in scaled time. Each next one is `growth` times as long.
        push: a model's own errors push it off the data, so it must return from this many times as
            far; by a share of the state that is within `pushes`.
        robustness: the factor of error that perturbed starts are worth. They buy what a held-out
            part may be too short to show, as do their longer windows, which are worth `length`.
        patience: of a perturbed stage, whose fresh noise makes its steps wander.
        pushed: its longest window, in scaled time: about ten oscillations.
        exact: an error that only longer windows which gain are worth lowering.
        room: above this multiple of the floor, whole runs are trained on alone, by the `replay`.
    """

    shortest: float = 2.0
    growth: int = 4
    push: float = 4.0
    pushes: tuple[float, float] = (1e-4, 0.02)
    robustness: float = 1.3
    length: float = 1.5
    patience: int = 3
    pushed: float = 60.0
    exact: float = 1e-4
    room: float = 1.15
    replay: Stage = Stage(
        10**9, patience=10, steps=Steps(most=30, gain=0.01), overlap=0, legs=128, most_steps=16_000
    )


_SCHEDULE = Schedule()


@dataclass(frozen=True)
class RollOut(Algorithm):
    """Training on forecasts of lengthening windows, with and without perturbed starts.

    It runs through `model.fit`: damped Gauss–Newton up to 43 states, and Adam beyond. It returns
    the model that the validator ranks first, which may be the one it started from. First in a
    chain, it starts from `ConvexStart()`. See Uy, Hartmann and Peherstorfer, "Operator inference
    with roll outs", Comput. Math. Appl. 145 (2023).

    Args:
        windows: the windows' lengths, in samples. By default they grow fourfold from the data's
            time scale up to whole runs, for as long as the model keeps track of them.
        perturbation: the noise on each component of a window's start, as a share of its norm. By
            default both none and a multiple of the model's misfit are tried.
    """

    windows: Sequence[int] | None = None
    perturbation: float | None = None

    def __post_init__(self) -> None:
        if self.windows is not None:
            lengths = tuple(whole("a window's length", k) for k in np.atleast_1d(self.windows))
            if not lengths:
                raise ValueError("windows is empty. Give lengths such as (20, 80), or None.")
            object.__setattr__(self, "windows", lengths)
        if self.perturbation is not None:
            non_negative("perturbation", self.perturbation)

    def run(self, task: Task, start: Fit | None) -> Fit:
        return self._longer(task, self._shortest(task, start))

    @property
    def _phases(self) -> tuple[Phase, ...]:
        return self._shortest, self._longer

    def _shortest(self, task: Task, start: Fit | None) -> Fit:
        """A trial on the shortest windows, by which `auto` ranks the classes."""
        start = replace(start or ConvexStart().run(task, None), trial=None)
        error, settings, chosen = task.error(start), task.settings, self != RollOut()
        behind = task.is_far_behind(start) if settings.thorough else error > task.useless_above
        futile = error < settings.finest or (behind and not settings.second_order)
        if task.is_learned(start) or (futile and not chosen):
            return start
        trial = Stage(self._lengths(task)[0], self.perturbation or 0.0).run(task, start)
        return replace(trial.best, trial=trial)

    def _longer(self, task: Task, fit: Fit | None) -> Fit:
        assert fit is not None
        if (trial := fit.trial) is None:
            return fit
        if self.perturbation is not None:
            found = self._lengthen(task, trial, self.perturbation)
        elif trial.misfit is None:  # where Adam gains nothing on short windows, nor does it on long
            found = fit if trial.best is trial.start else self._lengthen(task, trial, 0.0)
        else:
            found = self._both_ways(task, trial, trial.misfit)
        return replace(found if self != RollOut() else self._replayed(task, found), trial=trial)

    def _replayed(self, task: Task, fit: Fit) -> Fit:
        """After training on whole runs alone, if the model keeps track of them but is not good.

        Where a basis leaves dynamics out, no model suits every start. A run's own matters most.
        """
        error, settings = task.error(fit), task.settings
        short = (
            max(settings.good, _SCHEDULE.room * task.floor) < error <= task.search.validator.limit()
        )
        suits = settings.second_order and not (task.training.is_rough or task.search.level)
        if not (short and suits) or task.is_far_behind(fit):
            return fit
        # The frame was chosen on the slopes. Without an equilibrium it means nothing to the user.
        moves = task.constraints.damping == "definite" and not task.constraints.equilibrium
        return _SCHEDULE.replay.run(task, replace(fit, freedom=FREE) if moves else fit).best

    def _both_ways(self, task: Task, trial: Trained, misfit: float) -> Fit:
        """Go on from the shortest windows, with and without perturbed starts."""
        start, plain, settings, rules = trial.start, trial.best, task.settings, _SCHEDULE
        # A class that fits short windows well may gain only from perturbed starts or whole runs, so
        # it gets its chance, if it promises more than the class that leads.
        hopeful = task.preferred and misfit < min(
            settings.good + task.noise, 10 * task.useless_above
        )

        def is_hopeless(fit: Fit) -> bool:
            return not hopeful and task.error(fit) > settings.far_behind**2 * task.useless_above

        # What a class misses on short windows of the training data, it misses on forecasts too.
        rigid = misfit > settings.far_behind * task.useless_above
        if not hopeful and (rigid or _is_settled(task, start, plain)):
            return plain
        spread = np.sqrt(task.search.validator.motion / start.system.n)
        push = min(rules.push * misfit * spread, rules.pushes[1])
        if push < rules.pushes[0] or is_hopeless(plain):
            return self._lengthen(task, trial, 0.0)
        pushed = Stage(self._lengths(task)[0], push, rules.patience).run(task, trial.last)
        if task.error(pushed.best) < task.error(plain):
            # The data do not show the attraction, at any length.
            robust = self._lengthen(replace(task, rivals=()), pushed, push)
            if not task.search.level and task.error(robust) <= task.search.validator.lost:
                return self._in_phase(task, robust)
            return task.best(robust, self._lengthen(task, trial, 0.0))
        plain = self._lengthen(task, trial, 0.0)
        harmed = task.error(pushed.best) > rules.robustness * task.error(trial.best)
        # A model that replays an onset has seen the attraction.
        onset = any(run.emphasis is not None for run in task.training.runs)
        shown = onset and not task.search.level and task.error(plain) <= settings.good + task.floor
        if harmed or shown or task.is_learned(plain) or is_hopeless(plain):
            return task.best(plain, pushed.best)
        # A class that is in the lead by now must not be dropped for its earlier stages.
        leads = task.error(plain) <= task.useless_above
        robust = self._lengthen(replace(task, rivals=()) if leads else task, pushed, push)
        limit = min(rules.robustness * task.error(plain), task.error(start))
        return robust if task.error(robust) < limit else plain

    def _in_phase(self, task: Task, robust: Fit) -> Fit:
        """After the longest windows, unperturbed, if they clearly gain.

        A push shifts an oscillation's phase for good, which hides a small error in its period.
        """
        if task.is_done(robust):
            return robust
        plain = Stage(self._lengths(task)[-1]).run(task, robust).best
        return plain if _SCHEDULE.robustness * task.error(plain) < task.error(robust) else robust

    def _lengthen(self, task: Task, stage: Trained, perturbation: float) -> Fit:
        """The best model on the way from a `stage` on the shortest windows to the longest."""
        before, best, longest, search = stage.start, stage.best, stage.best, task.search
        lengths, step = self._lengths(task), typical_step(task.training.runs)
        for shorter, length in pairwise(lengths):
            # A model that loses track of the last windows can learn nothing from longer ones.
            lost = (stage.misfit or np.inf) > search.validator.limit(search.level)
            lost &= self.windows is None and shorter >= search.validator.horizons[search.level] / 2
            # Nor need they be tried once they have stopped paying, on a model that is all but exact
            # or that they cannot make see further.
            far = (
                shorter > search.validator.horizons[search.level]
                or task.error(best) < _SCHEDULE.exact
            )
            spent = self.windows is None and best is before and far
            hopeless = (
                not task.preferred
                and task.error(best) > task.settings.far_behind**2 * task.useless_above
            )
            # Once whole runs are followed, pushing long windows only adds noise.
            spent |= (
                bool(perturbation)
                and self == RollOut()
                and not search.level
                and length * step > _SCHEDULE.pushed
            )
            if lost or spent or hopeless or _is_settled(task, before, best):
                break
            if perturbation:
                stage = Stage(length, perturbation, _SCHEDULE.patience).run(task, stage.last)
            else:
                stage = Stage(length).run(task, stage.last)
            before, best = best, task.best(best, stage.best)
            near = task.error(stage.trained) < _SCHEDULE.length * task.error(best)
            longest = stage.trained if near and perturbation else best
        return longest

    def _lengths(self, task: Task) -> list[int]:
        runs, settings = task.training.runs, task.settings
        longest = max(map(len, runs)) - 1
        if self.windows is not None:
            return [min(length, longest) for length in self.windows]
        longest = min(longest, settings.longest_window, task.search.validator.horizons[0])
        lengths = [max(round(_SCHEDULE.shortest / typical_step(runs)), 1)]
        while 2 * lengths[-1] <= longest:
            lengths.append(lengths[-1] * _SCHEDULE.growth)
        return [*lengths[:-1], longest][: settings.window_stages]


def _is_settled(task: Task, before: Fit, after: Fit) -> bool:
    """Whether `after` is as good as can be, or far behind the other classes and hardly gaining."""
    stuck = task.error(after) > 0.7 * task.error(before) and task.is_far_behind(after)
    return stuck or (task.is_done(after) and not task.search.level)
