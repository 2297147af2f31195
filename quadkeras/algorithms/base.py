"""The base of all algorithms, and their chain."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from quadkeras.algorithms.task import Fit, Task

Phase = Callable[[Task, Fit | None], Fit]


class Algorithm(ABC):
    """A way to fit a model. `first >> second` runs `second` from the weights of `first`.

    For one of your own, write `run`. The architecture page has a recipe.
    """

    # Whether it chooses anything by held-out data.
    _chooses = True
    # Whether it sets terms to 0, which a shift of the states would undo.
    _prunes = False
    # Whether it needs every sample, where others make do with stretches of long data.
    _trains_on_all = False

    @abstractmethod
    def run(self, task: Task, start: Fit | None) -> Fit:
        """Fit one class, from the last algorithm's result if there is one.

        `task.data` holds the runs, and `task.system(start)` the operators so far.
        `task.propose(system)` makes a result, and `task.best(*results)` picks by the validator.

        Args:
            task: the class to fit, and the data.
            start: the last algorithm's result, or None for the first of a chain.

        Returns:
            The result, from `task.propose` or `start` itself.
        """

    @property
    def _stages(self) -> tuple["Algorithm", ...]:
        """The algorithms that it runs in turn."""
        return (self,)

    @property
    def _phases(self) -> tuple[Phase, ...]:
        """The parts of `run`, after each of which `auto` may drop a class."""
        return (self.run,)

    def __rshift__(self, other: "Algorithm") -> "Algorithm":
        if not isinstance(other, Algorithm):
            return NotImplemented
        return Chain((*self._stages, *other._stages))


@dataclass(frozen=True, repr=False)
class Chain(Algorithm):
    """Algorithms that run in turn."""

    stages: tuple[Algorithm, ...]

    def __post_init__(self) -> None:
        for trait in ("_chooses", "_prunes", "_trains_on_all"):
            object.__setattr__(self, trait, any(getattr(stage, trait) for stage in self.stages))

    def run(self, task: Task, start: Fit | None) -> Fit:
        fit = self.stages[0].run(task, start)
        for stage in self.stages[1:]:
            fit = stage.run(task, fit)
        return fit

    @property
    def _stages(self) -> tuple[Algorithm, ...]:
        return self.stages

    @property
    def _phases(self) -> tuple[Phase, ...]:
        return tuple(phase for stage in self.stages for phase in stage._phases)

    def __repr__(self) -> str:
        return " >> ".join(map(repr, self.stages))
