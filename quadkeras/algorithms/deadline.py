"""Ending a fit when its time is up."""

from collections.abc import Callable
from typing import Any

import keras

from quadkeras.fitting.compile_cache import working_time


class OutOfTime(KeyboardInterrupt):
    """Ends a fit just as Ctrl-C does. Its text says what was being tried."""


class Deadline(keras.callbacks.Callback):
    """Raises `OutOfTime` once, at the first check after `seconds` at which there is a model.

    Time spent on compiling does not count, so a limit gives the same fit on a new installation.

    Attributes:
        has_model: says whether there is a model to return. While it is None, nothing is raised.
    """

    def __init__(self, seconds: float) -> None:
        super().__init__()
        self._end = working_time() + seconds
        self._stage = "the start"
        self.has_model: Callable[[], bool] | None = None

    def check(self, stage: str | None = None) -> None:
        """Raise `OutOfTime` if the time is up. `stage` names what the fit is about to try."""
        self._stage = stage or self._stage
        if working_time() > self._end and self.has_model is not None and self.has_model():
            self.has_model = None
            raise OutOfTime(self._stage)

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self.check()
