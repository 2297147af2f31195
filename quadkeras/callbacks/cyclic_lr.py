"""A triangular learning rate."""

from typing import Any

import keras

from quadkeras.models.schedule import Triangular
from quadkeras.utils.arguments import non_negative, positive, whole


class CyclicLR(keras.callbacks.Callback):
    """Raise the learning rate from `low` to `high` and lower it again, once every `period` steps.

    The optimizer gets a schedule, so the rate moves at every step also with `steps_per_execution`.
    It keeps the schedule, and a second `fit` with the same numbers goes on where the first ended.
    """

    def __init__(self, low: float, high: float, period: int = 4000) -> None:
        super().__init__()
        self.low, self.high = non_negative("low", low), positive("high", high)
        self.period = whole("period", period, 2)
        if low > high:
            raise ValueError(f"low ({low}) is above high ({high}). Swap them.")

    def on_train_begin(self, logs: Any = None) -> None:
        optimizer = getattr(self.model.optimizer, "inner_optimizer", self.model.optimizer)
        # The public attribute gives only the present value.
        present, cycle = optimizer._learning_rate, (self.low, self.high, self.period)
        if isinstance(present, Triangular) and (present.low, present.high, present.period) == cycle:
            return
        dtype = getattr(self.model, "_step_dtype", "float64")
        optimizer.learning_rate = Triangular(*cycle, int(optimizer._iterations.numpy()), dtype)
        # A step traced earlier would go on reading the old rate.
        self.model.make_train_function(force=True)
