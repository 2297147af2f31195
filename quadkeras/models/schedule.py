"""The triangular learning rate."""

from typing import Any

import keras
import tensorflow as tf

from quadkeras.utils.typing import Tensor


@keras.saving.register_keras_serializable("quadkeras")
class Triangular(keras.optimizers.schedules.LearningRateSchedule):
    """From `low` at step `start` up to `high` and back, once every `period` steps."""

    def __init__(
        self, low: float, high: float, period: int, start: int = 0, dtype: str = "float64"
    ) -> None:
        self.low = low
        self.high = high
        self.period = period
        self.start = start
        self.dtype = dtype

    def __call__(self, step: Tensor) -> Tensor:
        step_in_cycle = (tf.cast(step, tf.int64) - self.start) % self.period
        phase = tf.cast(step_in_cycle, self.dtype) / self.period
        return self.low + (self.high - self.low) * (1 - tf.abs(2 * phase - 1))

    def get_config(self) -> dict[str, Any]:
        config = {"low": self.low, "high": self.high, "period": self.period, "start": self.start}
        return config if self.dtype == "float64" else {**config, "dtype": self.dtype}


def cycle_of(optimizer: Any) -> tuple[float, float, int] | None:
    """Return the `low`, `high` and `period` of an optimizer's rate, if that is triangular."""
    rate = getattr(optimizer, "inner_optimizer", optimizer).get_config()["learning_rate"]
    if not isinstance(rate, dict) or rate.get("class_name") != Triangular.__name__:
        return None
    return rate["config"]["low"], rate["config"]["high"], rate["config"]["period"]
