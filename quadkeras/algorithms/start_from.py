"""A start from operators that came from elsewhere."""

from dataclasses import dataclass
from typing import Any

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.task import Fit, Task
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
    _chooses = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "system", as_system(self.system))

    def run(self, task: Task, start: Fit | None) -> Fit:
        fit = task.propose(self.system)
        task.report("nearest model", fit)
        return fit
