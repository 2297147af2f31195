"""The positive class with a bound, where the data allow one."""

from dataclasses import dataclass, field, replace

import numpy as np

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.class_selection import ClassSelection, first_good
from quadkeras.algorithms.task import Fit, Task
from quadkeras.certificates import certify
from quadkeras.fitting.positive import Summed, nearest_positive, of_regression, reweighed, total
from quadkeras.fitting.runs import Runs
from quadkeras.fitting.selection import Quadratic
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System, layout_of
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class Bounding:
    """The errors at which a bounded fit is kept without trying a freer one.

    Attributes:
        exact: for any data.
        noisy: as a multiple of the noise, up to `scarce`.
        scarce: for data so few that a freer model would gain by following their noise.
    """

    exact: float = 1e-3
    noisy: float = 2.0
    scarce: float = 0.05


_RULES = Bounding()


@dataclass(frozen=True, eq=False)
class _Bounded(Task):
    """A positive task whose fits also keep a weighted sum in check."""

    rules: Summed = field(default_factory=Summed)

    @property
    def constraints(self) -> Constraints:
        return self.rules if self.kind.constraints.positive else self.kind.constraints


def is_scarce(runs: Runs) -> bool:
    """Whether there are fewer than two samples for each term of an equation, or hardly any."""
    return sum(len(run) - 1 for run in runs) < max(2 * runs[0].layout.size, 12)


def with_bound(task: Task, algorithm: Algorithm) -> tuple[Task, Fit]:
    """The first good fit: with a total that never rises, with a damped sum, or with signs alone."""
    training, fits = task.training, dict[Task, Fit]()
    for form in _forms(task) if task.settings.second_order else ():
        try:
            fits[form] = ClassSelection([form]).run(algorithm)[1]
        except ArithmeticError:
            continue
        enough = np.clip(_RULES.noisy * task.noise, _RULES.exact, _RULES.scarce)
        if task.error(fits[form]) <= (_RULES.scarce if is_scarce(training.runs) else enough):
            break
    else:
        fits[task] = ClassSelection([task]).run(algorithm)[1]
    return (best := first_good({form: task.error(fits[form]) for form in fits})), fits[best]


def _forms(task: Task) -> list[Task]:
    layout, model = task.training.layout, of_regression(task.training.regression.with_ridge(1e-6))
    damped = reweighed(model, layout, Summed(weights=(1.0,) * layout.n))
    forms = total(task.training.scaling.scale), damped
    return [_Bounded(**vars(task), rules=rules) for rules in forms]


def bounded_if_cheap(model: Quadratic, system: System, scale: Array, price: float) -> System:
    """A sparse positive `system` with the first bound whose cost in χ² may be chance.

    `model` is over its terms, each of which had the `price`.
    """
    layout, keep = layout_of(system), system.coefficients != 0
    if not keep.any():
        return system
    even = Summed(weights=(1.0,) * system.n)
    # Chance costs about 1 for each monomial whose gains and losses must balance.
    limit = model.excess(system.coefficients[keep]) + price + 2 * keep.any(axis=0).sum()
    for rules in (plain := total(scale)), replace(even, closed=True), even:
        moved = nearest_positive(
            model, layout, rules if rules is plain else reweighed(model, layout, rules, keep), keep
        )
        values = moved.coefficients[keep]
        cheap = values.all() and model.excess(values) < limit
        if cheap and certify(moved, positive=True).level is not None:
            return moved
    return system
