"""The positive class with a bound, where the data allow one."""

from dataclasses import dataclass, field, replace

from quadkeras.algorithms.task import Task
from quadkeras.certificates import certify
from quadkeras.fitting.positive import Summed, nearest_positive, of_regression, reweighed, total
from quadkeras.fitting.selection import Quadratic
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System, layout_of
from quadkeras.utils.typing import Array


@dataclass(frozen=True, eq=False)
class _Bounded(Task):
    """A positive task whose fits also keep a weighted sum in check."""

    rules: Summed = field(default_factory=Summed)

    @property
    def constraints(self) -> Constraints:
        return self.rules if self.kind.constraints.positive else self.kind.constraints


def with_bounds(task: Task) -> list[Task]:
    """The forms of a dense `task` to choose among, the strongest promise first."""
    if not (task.constraints.positive and task.settings.second_order):
        return [task]
    layout, model = task.training.layout, of_regression(task.training.regression.with_ridge(1e-6))
    damped = reweighed(model, layout, Summed(weights=(1.0,) * layout.n))
    forms = total(task.training.scaling.scale), damped
    return [*(_Bounded(**vars(task), rules=rules) for rules in forms), task]


def bounded_if_cheap(model: Quadratic, system: System, scale: Array, price: float) -> System:
    """A sparse positive `system` with the first bound that costs less than the `price` in χ².

    `model` is over its terms.
    """
    layout, keep = layout_of(system), system.coefficients != 0
    even, least = Summed(weights=(1.0,) * system.n), model.excess(system.coefficients[keep])
    for rules in (plain := total(scale)), replace(even, closed=True), even:
        moved = nearest_positive(
            model, layout, rules if rules is plain else reweighed(model, layout, rules, keep), keep
        )
        values = moved.coefficients[keep]
        cheap = values.all() and model.excess(values) < least + price
        if cheap and certify(moved, positive=True).level is not None:
            return moved
    return system
