"""The base of all algorithms, and their chain."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from quadkeras.algorithms.task import Fit, Task, Trial


class Algorithm(ABC):
    """A way to fit a model. `first >> second` runs `second` from the weights of `first`."""

    @abstractmethod
    def _run(self, task: Task, start: Fit | None) -> Fit:
        """Fit `task`, from `start` if there is one."""

    def _trial(self, task: Task, start: Fit) -> Trial | None:
        """`_run` in two parts, if a first one can tell how well the class suits the data."""
        return None

    @property
    def _chooses(self) -> bool:
        """Whether it chooses anything by held-out data."""
        return True

    @property
    def _prunes(self) -> bool:
        """Whether it zeroes terms, which a shift of the states would undo."""
        return False

    @property
    def _trains_on_all(self) -> bool:
        """Whether it needs every sample at hand, where others make do with stretches."""
        return False

    @property
    def _stages(self) -> tuple["Algorithm", ...]:
        return (self,)

    def __rshift__(self, other: "Algorithm") -> "Algorithm":
        if not isinstance(other, Algorithm):
            return NotImplemented
        return Chain((*self._stages, *other._stages))


@dataclass(frozen=True, repr=False)
class Chain(Algorithm):
    """Algorithms that run in turn."""

    stages: tuple[Algorithm, ...]

    def _run(self, task: Task, start: Fit | None) -> Fit:
        fit = self.stages[0]._run(task, start)
        for stage in self.stages[1:]:
            fit = stage._run(task, fit)
        return fit

    @property
    def _chooses(self) -> bool:
        return any(stage._chooses for stage in self.stages)

    @property
    def _prunes(self) -> bool:
        return any(stage._prunes for stage in self.stages)

    @property
    def _trains_on_all(self) -> bool:
        return any(stage._trains_on_all for stage in self.stages)

    @property
    def _stages(self) -> tuple[Algorithm, ...]:
        return self.stages

    def __repr__(self) -> str:
        return " >> ".join(map(repr, self.stages))
