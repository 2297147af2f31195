"""Callbacks that the algorithms train with."""

from collections.abc import Callable
from typing import Any

import keras

from quadkeras.algorithms.task import Fit, Task
from quadkeras.systems.driven import System


class Watch(keras.callbacks.Callback):
    """Judges the model after each batch, keeps the best, and stops when training cannot help.

    Args:
        patience: how many batches in a row may fail to beat the best by 2%.

    Attributes:
        best: of all its models, the start included.
        trained: the best that training gave, if there was any.
    """

    def __init__(
        self, task: Task, stage: str, start: Fit, redo: Callable[[Task, Fit], Fit], patience: int
    ) -> None:
        super().__init__()
        self.task, self.stage, self.redo, self.patience = task, stage, redo, patience
        self.start = self.best = self.last = start
        self.trained: Fit | None = None
        self.seen: list[System] = []
        self._idle = 0

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        optimizer = self.model.optimizer
        fit = self.see(getattr(optimizer, "system", None) or self.model.operators.system())
        stalled = getattr(optimizer, "stalled", False)
        if stalled or self._idle >= self.patience or self.task.is_done(fit):
            self.model.stop_training = True

    def see(self, system: System) -> Fit:
        """Judge the next model of the stage."""
        task, last = self.task, self.last
        self.seen.append(system)
        fit: Fit = task.judged(system, lambda more: self.redo(more, fit), last.mask, last.freedom)
        self._idle = 0 if task.error(fit) < 0.98 * task.error(self.best) else self._idle + 1
        self.best, self.last = task.best(self.best, fit), fit
        self.trained = task.best(self.trained, fit)
        task.progress.now(f"{task.kind.stability}, {self.stage}: error {task.error(fit):.2e}")
        return fit


class Report(keras.callbacks.Callback):
    """Shows the step and the loss."""

    def __init__(self, task: Task, steps: int, done: int) -> None:
        super().__init__()
        self.task, self.steps, self.done = task, steps, done

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self.task.progress.now(
            f"{self.task.kind.stability}, Adam: step {self.done + batch + 1} of {self.steps}, "
            f"mean loss {float(logs['loss']):.2e}"
        )
