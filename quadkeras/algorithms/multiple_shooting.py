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
class ShootingRules:
    """What multiple shooting may spend, and what it must gain.

    A wide model is one with too many coefficients for exact Gauss–Newton steps.

    Attributes:
        budget: the operations of one step's normal equations. More data are thinned.
        ridge_factors: on the usual ridge, for a last fit to try. Few samples need a firmer one.
        few_samples: that fit is tried with fewer than this many for each term of an equation.
        clear_gain: the factor by which a last fit must beat the chosen one.
        wide_window: the samples in a window of a wide model. It is long, since it is not tied.
        wide_samples: the most samples that a wide model is fitted to.
        wide_steps: the most steps that it takes.
    """

    budget: float = 4e10
    ridge_factors: tuple[float, ...] = (1.0, 10.0)
    few_samples: int = 20
    clear_gain: float = 1.15
    wide_window: int = 64
    wide_samples: int = 30_000
    wide_steps: int = 2


_RULES = ShootingRules()


@dataclass(frozen=True)
class MultipleShooting(Algorithm):
    """The most likely model of the class, for noisy or gappy samples of up to 43 states.

    It estimates the true states along with the coefficients, so noise does not bias it (Bock,
    1981). Clean, complete data and larger or pruned models pass through. It keeps its start if that
    forecasts better. First in a chain, it starts from `ConvexStart()`.
    """

    def run(self, task: Task, start: Fit | None) -> Fit:
        start = start or ConvexStart().run(task, None)
        if not _needs_shooting(task, start) or task.is_done(start):
            return start
        fit = self._shoot(task, start)
        task.report("multiple shooting", fit)
        # The likeliest model loses a forecast by luck, but not by much.
        if fit.settled and task.error(fit) <= task.settings.tolerance * task.error(start):
            return fit
        return task.best(fit, start)

    def _shoot(self, task: Task, start: Fit, ridge_factor: float = 1.0) -> Fit:
        """Run multiple shooting from `start`, with ever tighter ties between the windows."""
        system = start.system
        is_wide = not task.settings.second_order
        steps = shooting_steps(system.coefficients.size)
        if is_wide:
            objective = _untied_objective(task.training.runs, system)
            steps = replace(steps, most=_RULES.wide_steps)
        else:
            objective = shooting_objective(task.training.runs, system)
        objective.ridge *= ridge_factor
        for slack in SLACKS[:1] if is_wide else SLACKS:
            task.now(f"multiple shooting, slack {slack:g}")
            objective.slack = slack
            estimator = Estimator(objective, system, task.solver(start.freedom), steps)
            system = task.train(estimator)
            # Tighter ties only help a model that explains the data.
            if not objective.is_white(system):
                break

        def redo(more: Task) -> Fit:
            return self._redo_wide(more, start) if is_wide else self._shoot(more, fit)

        fit: Fit = task.scored(system, redo, freedom=start.freedom, choices=start.choices)
        return replace(fit, settled=objective.is_white(system, surely=True))

    def _redo_wide(self, more: Task, start: Fit) -> Fit:
        """Repeat a wide model's fit on `more` data, beginning with the fit that was its `start`.

        The model itself misses unseen runs by so much that they would pass for outliers.
        """
        new_start = start.redo(more)
        fit = self._shoot(more, new_start)
        # A fit of far more samples than shooting takes in may be the better one.
        if more.training.regression.count > 2 * _RULES.wide_samples:
            return more.best(fit, new_start)
        return fit


def refined_by_shooting(task: Task, fit: Fit) -> Fit:
    """Return multiple shooting's model from `fit`, if on few noisy data it is clearly better.

    A forecast from one noisy sample can hide the difference, so both start from estimated states.
    """
    if not (_needs_shooting(task, fit) and task.settings.second_order):
        return fit
    if fit.settled or fit.observation is not None:
        return fit
    runs = task.training.runs
    if sum(map(len, runs)) >= _RULES.few_samples * task.training.layout.size:
        return fit
    validator = replace(task.search.validator, held=[], whole=runs, samples=0)
    observation = statistics_of(runs)

    def error(each: Fit) -> float:
        forecast = forecaster(each.system, observation)
        return validator.error(each.system, forecast, task.search.level)

    rivals = (MultipleShooting()._shoot(task, fit, factor) for factor in _RULES.ridge_factors)
    rival = min(rivals, key=error)
    return rival if _RULES.clear_gain * error(rival) < error(fit) else fit


def shooting_objective(runs: Runs, system: System) -> Objective:
    """Build tied windows over `runs`, or over stretches from all over them if they are long."""
    runs = thinned(runs, affordable_samples(system.n, system.coefficients.size))
    windows, tied = tile(runs, accurate_step(system, some_states(runs), 1e-5))
    # Scaled coefficients are of order 1, unless the states lie far from zero. Saying so settles
    # what the data leave open.
    prior_deviation = 5 * max(np.mean(windows.starts**2), 1.0)
    return Objective(windows, tied, ridge=prior_deviation**-2)


def affordable_samples(measured: int, coefficients: int) -> int:
    """Return the number of samples, of `measured` states each, that one step can take in."""
    return int(np.clip(_RULES.budget / measured / coefficients**2, 2000, 100_000))


def shooting_steps(coefficients: int) -> Steps:
    """Return lightly damped steps, which end when they gain no more in χ² than chance would."""
    chance = max(0.5, coefficients / 20)
    return Steps(most=15, damping=1e-9, factor=30.0, gain=1e-4, chance=chance, patience=1)


def _needs_shooting(task: Task, fit: Fit) -> bool:
    """Say whether the data are noisy or gappy, and the model is dense and not too large."""
    return task.training.is_rough and task.settings.optimizer != "adam" and fit.mask is None


def _untied_objective(runs: Runs, system: System) -> Objective:
    """Build long windows with a start each, and a prior as wide as the coefficients of `system`."""
    runs = thinned(runs, _RULES.wide_samples)
    windows, tied = tile(runs, accurate_step(system, some_states(runs), 1e-3), _RULES.wide_window)
    return Objective(windows, np.zeros_like(tied), ridge=1 / np.mean(system.coefficients**2))
