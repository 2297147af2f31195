"""Multiple shooting for dense models, and the objective that sparse ones share."""

from dataclasses import dataclass, replace

import numpy as np

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.convex import ConvexStart
from quadkeras.algorithms.estimator.forecasts import forecaster
from quadkeras.algorithms.estimator.kernels import accurate_step
from quadkeras.algorithms.estimator.model import Estimator, Steps
from quadkeras.algorithms.estimator.objective import SLACKS, Objective
from quadkeras.algorithms.task import Fit, Task
from quadkeras.fitting.runs import Runs, some_states
from quadkeras.fitting.statistics import statistics_of
from quadkeras.fitting.thinning import thinned
from quadkeras.fitting.windows import tile
from quadkeras.systems.driven import System

# Floating-point operations to spend on one step's normal equations; more data are thinned.
_BUDGET = 4e10
# Few samples need a firmer prior than the usual one, and the gain must be clear.
_PRIORS, _CLEARLY = (1.0, 10.0), 1.15


@dataclass(frozen=True)
class MultipleShooting(Algorithm):
    """The most likely model of the class, for noisy or gappy samples of up to 14 states.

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
        system, descent = start.system, task.descent(start.freedom)
        objective = shooting(task, task.training.runs, system)
        objective.ridge *= prior
        for objective.slack in SLACKS:
            task.now(f"multiple shooting, slack {objective.slack:g}")
            estimator = Estimator(objective, system, descent, steps_for(system.coefficients.size))
            system = estimator.run(task.search.callbacks)
            # Tighter ties only help a model that explains the data.
            if not objective.is_white(system):
                break
        fit: Fit = task.scored(system, lambda more: self._shoot(more, fit), freedom=start.freedom)
        return replace(fit, settled=objective.is_white(system, surely=True))


def likeliest_of(task: Task, fit: Fit) -> Fit:
    """For noisy data, multiple shooting from `fit`, if that forecasts clearly better.

    A forecast from one noisy sample can hide that, so both start from estimated states.
    """
    if not _suits(task, fit) or fit.settled or fit.observation is not None:
        return fit
    search, runs = task.search, task.training.runs
    whole, seen = replace(search.validator, held=[], whole=runs, samples=0), statistics_of(runs)

    def error(fit: Fit) -> float:
        return whole.error(fit.system, forecaster(fit.system, seen), search.level)

    rival = min((MultipleShooting()._shoot(task, fit, prior) for prior in _PRIORS), key=error)
    return rival if _CLEARLY * error(rival) < error(fit) else fit


def _suits(task: Task, fit: Fit) -> bool:
    return task.training.is_rough and task.settings.second_order and fit.mask is None


def shooting(task: Task, runs: Runs, system: System) -> Objective:
    """Tied windows over `runs`, or over stretches from all over them if they are very long."""
    runs = thinned(runs, affordable(system.n, system.coefficients.size))
    windows, tied = tile(runs, accurate_step(system, some_states(runs), 1e-5))
    # Scaled coefficients are of order 1, unless the states lie far from zero. Saying so settles
    # what the data leave open.
    ridge = (5 * max(np.mean(windows.starts**2), 1.0)) ** -2
    return Objective(windows, tied, ridge=ridge)


def affordable(measured: int, coefficients: int) -> int:
    """The samples that one step can take in."""
    return int(np.clip(_BUDGET / measured / coefficients**2, 2000, 100_000))


def steps_for(terms: int) -> Steps:
    """Bold steps, until they gain no more in χ² than chance would."""
    return Steps(15, 1e-9, 30.0, gain=1e-4, chance=max(0.5, terms / 20), patience=1)
