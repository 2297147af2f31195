"""A triangular learning rate."""

from typing import Any

import keras

from quadkeras.models.full_batch import NO_LEARNING_RATE, FullBatchOptimizer
from quadkeras.models.schedule import Triangular, cycle_of
from quadkeras.utils.arguments import non_negative, positive, whole


class CyclicLR(keras.callbacks.Callback):
    """Raise the learning rate from `low` to `high` and lower it again, once every `period` steps.

    The optimizer gets a schedule, so the rate moves at every step also with `steps_per_execution`.
    It keeps the schedule, and a second `fit` with the same numbers goes on where the first ended.
    This is the triangular policy of Smith (arXiv 1506.01186).

    Args:
        low: the rate at the start and the end of a cycle.
        high: the rate at its middle.
        period: the steps in a cycle.
    """

    def __init__(self, low: float, high: float, period: int = 4000) -> None:
        super().__init__()
        self.low = non_negative("low", low)
        self.high = positive("high", high)
        self.period = whole("period", period, 2)
        if low > high:
            raise ValueError(f"low ({low}) is above high ({high}). Swap them.")

    def on_train_begin(self, logs: Any = None) -> None:
        optimizer = getattr(self.model.optimizer, "inner_optimizer", self.model.optimizer)
        if isinstance(optimizer, FullBatchOptimizer):
            raise ValueError(NO_LEARNING_RATE)
        cycle = (self.low, self.high, self.period)
        if cycle_of(optimizer) == cycle:
            return
        # Unlike `iterations`, this counts what a schedule is given, also while gradients add up.
        step = next(each for each in optimizer.variables if each.name == "iteration")
        dtype = getattr(self.model, "_step_dtype", "float64")
        optimizer.learning_rate = Triangular(*cycle, int(step.numpy()), dtype)
        # A step traced earlier would go on reading the old rate.
        self.model.make_train_function(force=True)
