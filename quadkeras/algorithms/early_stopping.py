"""Stopping a training by the validator."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from quadkeras.algorithms.task import Fit, Task
from quadkeras.systems.driven import System

# An epoch gains if it cuts the least error so far to this share.
_GAIN = 0.98


class EarlyStopping(keras.callbacks.Callback):
    """Scores the model after each epoch, keeps the fits, and stops when training cannot help.

    It logs the validator's error as `val_loss`, for the callbacks that come after it.

    Args:
        stage: the name that the progress shows.
        start: the fit that training begins with.
        redo: trains again on a task with more data, from a fit.
        patience: how many epochs in a row may fail to gain.

    Attributes:
        fits: one an epoch.
        present: gives the scaled system that training has reached. Set it before training.
    """

    present: Callable[[], System]

    def __init__(
        self, task: Task, stage: str, start: Fit, redo: Callable[[Task, Fit], Fit], patience: int
    ) -> None:
        super().__init__()
        self.task = task
        self.stage = stage
        self.start = start
        self.redo = redo
        self.patience = patience
        self.fits: list[Fit] = []
        self._idle_epochs = 0
        self._last_scored = start.system

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        fit = self.score(self.present())
        logs["val_loss"] = self.task.error(fit)
        if self._idle_epochs >= self.patience or self.task.is_done(fit):
            self.model.stop_training = True

    def score(self, system: System) -> Fit:
        """Score the next model of the stage, and add it to `fits`."""
        task = self.task
        fit: Fit = task.scored(
            system,
            lambda more: self.redo(more, fit),
            mask=self.start.mask,
            freedom=self.start.freedom,
            choices=self.start.choices,
        )
        least_error = task.error(task.best(self.start, *self.fits))
        if task.error(fit) < _GAIN * least_error:
            self._idle_epochs = 0
        else:
            self._idle_epochs += 1
        self.fits.append(fit)
        self._last_scored = system
        task.now(f"{self.stage}, misfit {task.error(fit):.2e}")
        return fit

    def score_final_weights(self) -> None:
        """Score the model once more, if a user's callback has set it after the last epoch."""
        system = self.present()
        if not np.array_equal(system.coefficients, self._last_scored.coefficients):
            self.score(system)
