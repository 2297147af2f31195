"""The positive class with a bound, where the data allow one."""

from dataclasses import dataclass, field

import numpy as np

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.class_selection import ClassSelection, first_good
from quadkeras.algorithms.task import Fit, Task
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.positive import Summed, of_regression, reweighed, total
from quadkeras.fitting.runs import is_scarce
from quadkeras.systems.constraints import Constraints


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
    layout = task.training.layout
    forms = [total(task.training.scaling.scale)]
    with surviving():
        model = of_regression(task.training.regression.with_ridge(1e-6))
        forms.append(reweighed(model, layout, Summed(weights=(1.0,) * layout.n)))
    return [_Bounded(**vars(task), rules=rules) for rules in forms]
