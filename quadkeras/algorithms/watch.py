"""Callbacks that the algorithms train with."""

from collections.abc import Callable
from typing import Any

import keras

from quadkeras.algorithms.task import Fit, Task


class Watch(keras.callbacks.Callback):
    """Judges the model after each batch, keeps the best, and stops when training cannot help.

    Args:
        patience: how many batches in a row may fail to beat the best of this stage by 2%.
    """

    def __init__(
        self, task: Task, stage: str, start: Fit, redo: Callable[[Task, Fit], Fit], patience: int
    ) -> None:
        super().__init__()
        self.task, self.stage, self.redo, self.patience = task, stage, redo, patience
        self.best = self.last = start
        self._idle = 0

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        task = self.task
        system, last = self.model.operators.system(), self.last
        fit: Fit = task.judged(system, lambda more: self.redo(more, fit), last.mask, last.freedom)
        self._idle = 0 if task.error(fit) < 0.98 * task.error(self.best) else self._idle + 1
        self.best, self.last = task.best(self.best, fit), fit
        task.progress.now(f"{task.kind.stability}, {self.stage}: error {task.error(fit):.2e}")
        stalled = getattr(self.model.optimizer, "stalled", False)
        if stalled or self._idle >= self.patience or task.is_done(fit):
            self.model.stop_training = True


class Report(keras.callbacks.Callback):
    """Shows the step and the loss."""

    def __init__(self, task: Task, steps: int) -> None:
        super().__init__()
        self.task, self.steps = task, steps

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self.task.progress.now(
            f"{self.task.kind.stability}, Adam: step {batch + 1} of {self.steps}, "
            f"mean loss {float(logs['loss']):.2e}"
        )
