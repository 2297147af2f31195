"""A start from operators that came from elsewhere."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.task import Fit, Task
from quadkeras.fitting.nearest import FREE
from quadkeras.fitting.projection import project
from quadkeras.io.operators.sources import as_system


@dataclass(frozen=True)
class StartFrom(Algorithm):
    """The model of the problem's class that is nearest to `system` on the problem's data.

    Example:
        >>> solve(problem, StartFrom(opinf_model) >> RollOut())

    Args:
        system: anything that `certify` takes, in the coordinates of the problem's basis.
    """

    system: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "system", as_system(self.system))

    @property
    def _chooses(self) -> bool:
        return False

    def _run(self, task: Task, start: Fit | None) -> Fit:
        material = task.material
        if self.system.n != (n := len(material.scaling.scale)):
            raise ValueError(
                f"The starting system has {self.system.n} states, but the problem's has {n}. "
                "Give the problem the data, or the basis, that the system was made for."
            )
        if self.system.coefficients.shape[1] != material.layout.size:
            raise ValueError(
                "The starting system and the problem differ in their inputs or parameters. "
                "Start from ConvexStart() instead."
            )
        gram = material.regression.with_ridge(1e-8).gram
        system = project(
            material.scaling.scaled(self.system, material.user_layout), task.constraints, gram
        )
        fit = task.judged(system, partial(self._run, start=None), freedom=FREE)
        task.report("nearest model", fit)
        return fit
