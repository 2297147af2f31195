"""Keras's losses and metrics, on targets of which some are missing."""

from collections.abc import Callable, Iterable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from quadkeras.utils.typing import Tensor

Errors = Callable[[Tensor, Tensor], Tensor]
# These are means over single entries, so a missing entry can be left out.
ENTRYWISE = (
    keras.metrics.LogCoshError,
    keras.metrics.MeanAbsoluteError,
    keras.metrics.MeanAbsolutePercentageError,
    keras.metrics.MeanSquaredError,
    keras.metrics.MeanSquaredLogarithmicError,
    keras.metrics.RootMeanSquaredError,
)


def entry_errors(loss: Any) -> Errors:
    """Turn a Keras loss into a function from targets and predictions to each entry's error."""
    if loss is None or loss in ("mse", "mean_squared_error"):
        return lambda target, found: tf.square(found - target)
    whole = keras.losses.get(loss)
    # Calling the object itself would round to float32.
    function = whole.call if isinstance(whole, keras.Loss) else whole

    def errors(target: Tensor, found: Tensor) -> Tensor:
        return tf.reshape(function(target[..., None], found[..., None]), tf.shape(target))

    # Try it on some uneven numbers.
    y, found = tf.constant(np.arange(1.0, 13.0).reshape(2, 2, 3) ** [1, -1, 2])
    is_entrywise = np.size(function(y[..., None], found[..., None])) == np.size(y)
    if is_entrywise:
        is_entrywise = np.isclose(np.mean(whole(y, found)), np.mean(errors(y, found)), rtol=1e-4)
    if not is_entrywise:
        raise ValueError(
            f"The loss {getattr(whole, 'name', whole)!r} is not a mean over single entries, so it "
            "cannot skip missing targets. Use one such as 'mse', 'mae' or Huber(), or a function "
            "that takes the mean over the last axis only."
        )
    return errors


class Metrics:
    """The metrics of `compile`. Keras does not look in here, so it saves none of their state."""

    def __init__(self, plain: Iterable[Any] = (), weighted: Iterable[Any] = ()) -> None:
        self.all = [_metric(each) for each in plain]
        self._plain = len(self.all)
        for metric in map(_metric, weighted):
            if any(metric.name == other.name for other in self.all):
                metric.name = f"weighted_{metric.name}"
            self.all.append(metric)

    def update(self, y: Tensor, found: Tensor, weight: Tensor) -> None:
        """Add a batch to the metrics.

        An entrywise metric skips a missing target. Any other gets the prediction in its place.
        """
        missing = tf.math.is_nan(y)
        # A masked state's prediction is NaN too, which no weight of 0 would remove.
        found = tf.where(missing & ~tf.math.is_finite(found), tf.zeros_like(found), found)
        y = tf.where(missing, tf.cast(found, y.dtype), y)
        present = tf.cast(~missing, y.dtype)
        for index, metric in enumerate(self.all):
            own = None if index < self._plain else weight
            if isinstance(metric, ENTRYWISE):
                metric.update_state(y[..., None], found[..., None], weighted(present, own))
            else:
                metric.update_state(y, found, sample_weight=own)


def weighted(values: Tensor, weight: Tensor) -> Tensor:
    """Multiply `values` by a `weight` on their leading axes, if there is one."""
    if weight is None:
        return values
    return tf.transpose(tf.transpose(values) * tf.transpose(tf.cast(weight, values.dtype)))


def _metric(given: Any) -> keras.Metric:
    """Return the metric that a name, a function or a metric stands for."""
    metric = keras.metrics.get(given)
    if not isinstance(metric, keras.Metric):
        metric = keras.metrics.MeanMetricWrapper(metric, name=getattr(metric, "__name__", None))
    if isinstance(given, str):
        metric.name = given
    return metric
