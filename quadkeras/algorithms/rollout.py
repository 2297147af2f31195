"""Roll-out training: fitting forecasts over windows that lengthen from one `Stage` to the next.

Data that stay on an attractor do not show how the system returns to it. Training from perturbed
starts teaches a model to return. So the stages are run with plain starts, perturbed ones or both.

A fit's error is the validator's. A stage's misfit is the error that is left on its own windows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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
        perturbation_factor: a model's own errors move it off the data, so it must return from this
            many times as far.
        least_perturbation: a smaller one is not tried. None is larger than `most_perturbation`.
            Both are shares of the state.
        perturbed_allowance: the factor of error that perturbed starts are worth. They buy what a
            held-out part may be too short to show.
        longer_allowance: likewise, the factor that their longer windows are worth.
        perturbed_patience: that of a perturbed stage, whose fresh noise makes its steps wander.
        longest_perturbed: its longest window, in scaled time: about ten oscillations.
        stuck: a stage that leaves more than this share of the error has hardly gained.
        hopeful_misfit: a preferred class is trained to the end only if its misfit is within this
            factor of the error that it must beat.
        above_floor: past this multiple of the floor, a model is also trained on `whole_runs` alone.
    """

    shortest: float = 2.0
    growth: int = 4
    perturbation_factor: float = 4.0
    least_perturbation: float = 1e-4
    most_perturbation: float = 0.02
    perturbed_allowance: float = 1.3
    longer_allowance: float = 1.5
    perturbed_patience: int = 3
    longest_perturbed: float = 60.0
    stuck: float = 0.7
    hopeful_misfit: float = 10.0
    above_floor: float = 1.15
    whole_runs: Stage = Stage(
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
            time scale up to whole runs.
        perturbation: the noise on each component of a window's start, as a share of its norm. By
            default both none and a multiple of the model's misfit are tried.
    """

    windows: Sequence[int] | None = None
    perturbation: float | None = None

    def __post_init__(self) -> None:
        if self.windows is not None:
            given = np.atleast_1d(self.windows)
            lengths = tuple(whole("a window's length", length) for length in given)
            if not lengths:
                raise ValueError("windows is empty. Give lengths such as (20, 80), or None.")
            object.__setattr__(self, "windows", lengths)
        if self.perturbation is not None:
            non_negative("perturbation", self.perturbation)

    def run(self, task: Task, start: Fit | None) -> Fit:
        return self._train_longer(task, self._train_shortest(task, start))

    @property
    def _phases(self) -> tuple[Phase, ...]:
        return self._train_shortest, self._train_longer

    @property
    def _is_default(self) -> bool:
        """Whether the user has left every choice to the algorithm, which may then skip work."""
        return self == RollOut()

    def _train_shortest(self, task: Task, start: Fit | None) -> Fit:
        """Run a trial on the shortest windows, by which `auto` ranks the classes."""
        start = replace(start or ConvexStart().run(task, None), trial=None)
        if task.is_learned(start) or (self._is_default and _is_futile(task, start)):
            return start
        trial = Stage(self._lengths(task)[0], self.perturbation or 0.0).run(task, start)
        return replace(trial.best, trial=trial)

    def _train_longer(self, task: Task, fit: Fit | None) -> Fit:
        """Go on from the trial on the shortest windows, if there was one."""
        assert fit is not None
        trial = fit.trial
        if trial is None:
            return fit
        if self.perturbation is not None:
            fit = self._lengthen(task, trial, self.perturbation)
        elif trial.misfit is not None:
            fit = self._plain_or_perturbed(task, trial, trial.misfit)
        elif trial.best is not trial.start:
            # Adam has no misfit. Where it gains nothing on short windows, nor does it on long ones.
            fit = self._lengthen(task, trial, 0.0)
        if self._is_default:
            fit = _trained_on_whole_runs(task, fit)
        return replace(fit, trial=trial)

    def _plain_or_perturbed(self, task: Task, trial: Trained, misfit: float) -> Fit:
        """Go on from a `trial` with plain starts, and also with perturbed ones if they may pay."""
        settings = task.settings
        # A class that fits short windows well may gain only from perturbed starts or whole runs, so
        # it gets its chance, if it promises more than the class that leads.
        promising = min(settings.good + task.noise, _SCHEDULE.hopeful_misfit * task.useless_above)
        is_hopeful = task.preferred and misfit < promising

        # What a class misses on short windows of the training data, it misses on forecasts too.
        underfits = misfit > settings.far_behind * task.useless_above
        if not is_hopeful and (underfits or _is_finished(task, trial.start, trial.best)):
            return trial.best

        state_size = np.sqrt(task.search.validator.motion / trial.start.system.n)
        perturbation = _SCHEDULE.perturbation_factor * misfit * state_size
        perturbation = min(perturbation, _SCHEDULE.most_perturbation)
        if perturbation < _SCHEDULE.least_perturbation:
            return self._lengthen(task, trial, 0.0)
        perturbed = stage_of(self._lengths(task)[0], perturbation).run(task, trial.last)
        if task.error(perturbed.best) < task.error(trial.best):
            return self._perturbed_first(task, trial, perturbed, perturbation)

        plain = self._lengthen(task, trial, 0.0)
        allowance = _SCHEDULE.perturbed_allowance
        does_harm = task.error(perturbed.best) > allowance * task.error(trial.best)
        if does_harm or task.is_learned(plain):
            return task.best(plain, perturbed.best)
        # A class that is in the lead by now must not be dropped for its earlier stages.
        if task.error(plain) <= task.useless_above:
            task = replace(task, rivals=())
        robust = self._lengthen(task, perturbed, perturbation)
        limit = min(allowance * task.error(plain), task.error(trial.start))
        return robust if task.error(robust) < limit else plain

    def _perturbed_first(
        self, task: Task, trial: Trained, perturbed: Trained, perturbation: float
    ) -> Fit:
        """Go on from a `perturbed` stage that has beaten the plain `trial`.

        The data then do not show the attraction, at any length of window.
        """
        robust = self._lengthen(replace(task, rivals=()), perturbed, perturbation)
        if task.search.level == 0 and task.error(robust) <= task.search.validator.lost:
            return robust
        return task.best(robust, self._lengthen(task, trial, 0.0))

    def _lengthen(self, task: Task, stage: Trained, perturbation: float) -> Fit:
        """Train on ever longer windows, from a `stage` on the shortest, and return the best model.

        With perturbed starts, that of the longest windows is preferred if it is nearly as good.
        """
        best_before = stage.start
        best = stage.best
        chosen = best
        for length in self._lengths(task)[1:]:
            if self._is_default and perturbation and _is_too_long_to_perturb(task, length):
                break
            if self._is_default and _is_beyond_prediction(task, length):
                break
            if _is_finished(task, best_before, best):
                break
            stage = stage_of(length, perturbation).run(task, stage.last)
            best_before = best
            best = task.best(best, stage.best)
            is_near = task.error(stage.trained) < _SCHEDULE.longer_allowance * task.error(best)
            chosen = stage.trained if perturbation and is_near else best
        return chosen

    def _lengths(self, task: Task) -> list[int]:
        """Return the windows' lengths in samples, one for each stage."""
        runs = task.training.runs
        longest = max(map(len, runs)) - 1
        if self.windows is not None:
            return [min(length, longest) for length in self.windows]
        longest = min(longest, task.settings.longest_window, task.search.validator.horizons[0])
        lengths = [max(round(_SCHEDULE.shortest / typical_step(runs)), 1)]
        while 2 * lengths[-1] <= longest:
            lengths.append(lengths[-1] * _SCHEDULE.growth)
        lengths[-1] = longest
        return lengths[: task.settings.window_stages]


def stage_of(length: int, perturbation: float) -> Stage:
    """Return the stage that trains on windows of this `length`."""
    if length == _SCHEDULE.whole_runs.length:
        return _SCHEDULE.whole_runs
    if perturbation:
        return Stage(length, perturbation, _SCHEDULE.perturbed_patience)
    return Stage(length)


def _trained_on_whole_runs(task: Task, fit: Fit) -> Fit:
    """Train on whole runs alone, if the model keeps track of them but is not good.

    Where a basis leaves dynamics out, no model suits every start. A run's own matters most.
    """
    if not task.settings.second_order or task.training.is_rough or task.search.level > 0:
        return fit
    good = max(task.settings.good, _SCHEDULE.above_floor * task.floor)
    if not good < task.error(fit) <= task.search.validator.limit() or task.is_far_behind(fit):
        return fit
    # The frame was chosen on the slopes. Without an equilibrium it means nothing to the user.
    if task.constraints.damping == "definite" and not task.constraints.equilibrium:
        fit = replace(fit, freedom=FREE)
    return _SCHEDULE.whole_runs.run(task, fit).best


def _is_futile(task: Task, start: Fit) -> bool:
    """Say whether `start` is finer than the optimizer, or is a large model that cannot gain."""
    settings = task.settings
    if task.error(start) < settings.finest:
        return True
    if settings.second_order:
        return False
    if task.name == "lossless" and task.search.validator.is_turbulent:
        return True  # Its exact regression is near the Galerkin model, which windows do not better.
    if settings.thorough:
        return task.is_far_behind(start)
    return task.error(start) > task.useless_above


def _is_finished(task: Task, before: Fit, after: Fit) -> bool:
    """Say whether `after` is as good as can be, or is far behind its rivals and hardly gaining."""
    if task.is_done(after) and task.search.level == 0:
        return True
    return task.error(after) > _SCHEDULE.stuck * task.error(before) and task.is_far_behind(after)


def _is_too_long_to_perturb(task: Task, length: int) -> bool:
    """Say whether whole runs are followed, so that perturbing windows this long only adds noise."""
    duration = length * typical_step(task.training.runs)
    return task.search.level == 0 and duration > _SCHEDULE.longest_perturbed


def _is_beyond_prediction(task: Task, length: int) -> bool:
    """Say whether windows of turbulent data are so long that they could teach only the mean."""
    validator = task.search.validator
    horizon = validator.horizons[task.search.level]
    return validator.is_turbulent and length > _SCHEDULE.growth * horizon
