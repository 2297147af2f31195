"""The search for a positive model with a bound, where the data allow one."""

from dataclasses import dataclass, field

import numpy as np

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.class_selection import ClassSelection
from quadkeras.algorithms.search import CandidateSearch
from quadkeras.algorithms.task import Fit, Task
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.positive import Summed, of_regression, reweighed, total
from quadkeras.fitting.runs import is_scarce
from quadkeras.systems.constraints import Constraints


@dataclass(frozen=True)
class BoundRules:
    """The errors at which a bounded fit is kept without trying a less constrained one.

    Attributes:
        exact: for any data.
        noisy: as a multiple of the noise, up to `scarce`.
        scarce: for data so few that a less constrained model would gain by following their noise.
    """

    exact: float = 1e-3
    noisy: float = 2.0
    scarce: float = 0.05


_RULES = BoundRules()


@dataclass(frozen=True, eq=False)
class _BoundedTask(Task):
    """A positive task whose fits also bound a weighted sum of the states."""

    bound: Summed = field(default_factory=Summed)

    @property
    def constraints(self) -> Constraints:
        # The unconstrained reference fit copies this task with another `kind`.
        return self.bound if self.kind.constraints.positive else self.kind.constraints


def search_bounds(task: Task, algorithm: Algorithm) -> tuple[Task, Fit]:
    """Fit a positive model with the strongest bound that costs little accuracy.

    In the order of preference, it has a total that never rises, a damped weighted sum, or only the
    signs that keep it positive.

    Returns:
        The task with the chosen constraints, and its fit.
    """

    def fit_form(form: Task) -> tuple[Task, Fit]:
        return ClassSelection([form]).run(algorithm)

    def error(result: tuple[Task, Fit]) -> float:
        _, fit = result
        return task.error(fit)

    search = CandidateSearch(
        fit_form,
        task.search.deadline,
        score=error,
        tolerance=task.settings.tolerance,
        is_enough=lambda result: error(result) <= _acceptable_error(task),
    )
    bounded = _bounded_tasks(task) if task.settings.second_order else []
    search.run([*bounded, task])
    return search.best


def _acceptable_error(task: Task) -> float:
    if is_scarce(task.training.runs):
        return _RULES.scarce
    return float(np.clip(_RULES.noisy * task.noise, _RULES.exact, _RULES.scarce))


def _bounded_tasks(task: Task) -> list[Task]:
    """Return `task` with a bound on the total, and with one on the sum that suits the slopes."""
    training = task.training
    bounds = [total(training.scaling.scale)]
    with surviving():
        model = of_regression(training.regression.with_ridge(1e-6))
        even = Summed(weights=(1.0,) * training.layout.n)
        bounds.append(reweighed(model, training.layout, even))
    return [_BoundedTask(**vars(task), bound=bound) for bound in bounds]
