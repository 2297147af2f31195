"""Multiple shooting for dense models, and the objective that sparse ones share."""

from dataclasses import dataclass, replace

import numpy as np

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.convex import ConvexStart
from quadkeras.algorithms.estimator.forecasts import forecaster
from quadkeras.algorithms.estimator.kernels import accurate_step
from quadkeras.algorithms.estimator.objective import SLACKS, Objective
from quadkeras.algorithms.estimator.steps import Estimator, Steps
from quadkeras.algorithms.task import Fit, Task
from quadkeras.fitting.runs import Runs, some_states
from quadkeras.fitting.statistics import statistics_of
from quadkeras.fitting.thinning import thinned
from quadkeras.fitting.windows import tile
from quadkeras.systems.driven import System


@dataclass(frozen=True)
class Shooting:
    """What multiple shooting may spend, and what it must gain.

    Attributes:
        budget: the operations of one step's normal equations. More data are thinned.
        priors: factors on the usual ridge. Few samples need a firmer one.
        clearly: the factor by which a last fit must beat the chosen one.
        wide_window: the samples in a window of a wide model. It is long, since it is not tied.
        wide_samples: the most that it takes in, in `wide_steps`.
    """

    budget: float = 4e10
    priors: tuple[float, ...] = (1.0, 10.0)
    clearly: float = 1.15
    wide_window: int = 64
    wide_samples: int = 30_000
    wide_steps: int = 2


_RULES = Shooting()


@dataclass(frozen=True)
class MultipleShooting(Algorithm):
    """The most likely model of the class, for noisy or gappy samples of up to 43 states.

    It estimates the true states along with the coefficients, so noise does not bias it (Bock,
    1981). Clean, complete data and larger or pruned models pass through. It keeps its start if that
    forecasts better. First in a chain, it starts from `ConvexStart()`.
    """

    def run(self, task: Task, start: Fit | None) -> Fit:
        start = start or ConvexStart().run(task, None)
        if not _suits(task, start) or task.is_done(start):
            return start
        fit = self._shoot(task, start)
        task.report("multiple shooting", fit)
        # The likeliest model loses a forecast by luck, but not by much.
        likely = fit.settled and task.error(fit) <= task.settings.tolerance * task.error(start)
        return fit if likely else task.best(fit, start)

    def _shoot(self, task: Task, start: Fit, prior: float = 1.0) -> Fit:
        system, runs, wide = start.system, task.training.runs, not task.settings.second_order
        steps = steps_for(system.coefficients.size)
        if wide:
            objective, steps = _untied(runs, system), replace(steps, most=_RULES.wide_steps)
        else:
            objective = shooting(runs, system)
        objective.ridge *= prior
        for objective.slack in SLACKS[:1] if wide else SLACKS:
            task.now(f"multiple shooting, slack {objective.slack:g}")
            estimator = Estimator(objective, system, task.solver(start.freedom), steps)
            system = task.train(estimator)
            # Tighter ties only help a model that explains the data.
            if not objective.is_white(system):
                break

        def redo(more: Task) -> Fit:
            if not wide:
                return self._shoot(more, fit)
            # A wide model misses runs that it has not seen so far that they pass for outliers.
            shot = self._shoot(more, again := start.redo(more))
            # A fit of far more samples than shooting takes in may be the better one.
            informed = more.training.regression.count > 2 * _RULES.wide_samples
            return more.best(shot, again) if informed else shot

        fit: Fit = task.scored(system, redo, freedom=start.freedom)
        return replace(fit, settled=objective.is_white(system, surely=True))


def likeliest_of(task: Task, fit: Fit) -> Fit:
    """For noisy data, multiple shooting from `fit`, if that forecasts clearly better.

    A forecast from one noisy sample can hide that, so both start from estimated states.
    """
    if not (_suits(task, fit) and task.settings.second_order) or fit.settled or fit.observation:
        return fit
    search, runs = task.search, task.training.runs
    whole, seen = replace(search.validator, held=[], whole=runs, samples=0), statistics_of(runs)

    def error(fit: Fit) -> float:
        return whole.error(fit.system, forecaster(fit.system, seen), search.level)

    rival = min((MultipleShooting()._shoot(task, fit, prior) for prior in _RULES.priors), key=error)
    return rival if _RULES.clearly * error(rival) < error(fit) else fit


def _suits(task: Task, fit: Fit) -> bool:
    return task.training.is_rough and task.settings.optimizer != "adam" and fit.mask is None


def _untied(runs: Runs, system: System) -> Objective:
    """Long windows with a start each, and a prior as wide as the coefficients of `system`."""
    runs = thinned(runs, _RULES.wide_samples)
    windows, tied = tile(runs, accurate_step(system, some_states(runs), 1e-3), _RULES.wide_window)
    return Objective(windows, np.zeros_like(tied), ridge=1 / np.mean(system.coefficients**2))


def shooting(runs: Runs, system: System) -> Objective:
    """Tied windows over `runs`, or over stretches from all over them if they are very long."""
    runs = thinned(runs, affordable(system.n, system.coefficients.size))
    windows, tied = tile(runs, accurate_step(system, some_states(runs), 1e-5))
    # Scaled coefficients are of order 1, unless the states lie far from zero. Saying so settles
    # what the data leave open.
    ridge = (5 * max(np.mean(windows.starts**2), 1.0)) ** -2
    return Objective(windows, tied, ridge=ridge)


def affordable(measured: int, coefficients: int) -> int:
    """The samples that one step can take in."""
    return int(np.clip(_RULES.budget / measured / coefficients**2, 2000, 100_000))


def steps_for(terms: int) -> Steps:
    """Bold steps, until they gain no more in χ² than chance would."""
    return Steps(15, 1e-9, 30.0, gain=1e-4, chance=max(0.5, terms / 20), patience=1)
