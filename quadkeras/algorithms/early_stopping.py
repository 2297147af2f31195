"""Stopping a training by the validator."""

from collections.abc import Callable
from typing import Any

import keras

from quadkeras.algorithms.task import Fit, Task
from quadkeras.systems.driven import System


class EarlyStopping(keras.callbacks.Callback):
    """Scores the model after each epoch, keeps the best, and stops when training cannot help.

    It logs the validator's error as `val_loss`, for the callbacks that come after it.

    Args:
        redo: trains again on a task with more data, from a fit.
        patience: how many epochs in a row may fail to beat the best by 2%.

    Attributes:
        fits: one an epoch.
    """

    def __init__(
        self, task: Task, stage: str, start: Fit, redo: Callable[[Task, Fit], Fit], patience: int
    ) -> None:
        super().__init__()
        self.task, self.stage, self.start, self.redo = task, stage, start, redo
        self.patience, self._idle = patience, 0
        self.fits: list[Fit] = []

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        holder: Any = getattr(self.model, "operators", self.model)
        fit = self.see(holder.system())
        logs["val_loss"] = self.task.error(fit)
        if self._idle >= self.patience or self.task.is_done(fit):
            self.model.stop_training = True

    def see(self, system: System) -> Fit:
        """Score the next model of the stage."""
        task, kept = self.task, {"mask": self.start.mask, "freedom": self.start.freedom}
        fit: Fit = task.scored(system, lambda more: self.redo(more, fit), **kept)
        gains = task.error(fit) < 0.98 * task.error(task.best(self.start, *self.fits))
        self._idle = 0 if gains else self._idle + 1
        self.fits.append(fit)
        task.now(f"{self.stage}, misfit {task.error(fit):.2e}")
        return fit
