"""Units in which a layer's random start and Adam's steps suit the data."""

import warnings

import keras
import numpy as np
import tensorflow as tf

from quadkeras.models.batches import Batch
from quadkeras.utils.typing import Array, Tensor

# Outside these, the root mean square of the layer's states or of its rates slows Adam badly.
SIZES = (0.02, 5.0)
RATES = (0.003, 100.0)


def units_for(runs: list[Array], times: tuple[Array, ...], center: Array) -> tuple[float, float]:
    """Return a size and a time in which the runs about `center`, and their slopes, are near 1.

    All states share the size, since one each would change `Q`.
    """
    slopes = [np.diff(z, axis=0) / np.diff(t)[:, None] for z, t in zip(runs, times, strict=True)]
    size = _root_mean_square(np.concatenate(runs) - center)
    speed = _root_mean_square(np.concatenate(slopes))
    if not speed:
        raise ValueError(
            "No two successive samples differ, so the data give no unit of time. Pass scale= and "
            "time_scale= to build_model."
        )
    return size, size / speed


def _root_mean_square(values: Array) -> float:
    """Return that of the `values` that are not NaN, or 0 if none is finite."""
    if not np.isfinite(values).any():
        return 0.0
    return float(np.sqrt(np.nanmean(np.square(values))))


class Gauge:
    """Measures the states and slopes in training batches, to warn if they are badly scaled.

    It works as training goes, since a look at a data set beforehand would change its order.
    """

    def __init__(self, dtype: str) -> None:
        self._states = keras.metrics.Mean(dtype=dtype)
        self._slopes = keras.metrics.Mean(dtype=dtype)
        self._warned = False

    def add(self, batch: Batch, target: Tensor) -> None:
        """Add a batch, which is in the layer's units, to the mean squares."""
        w = batch.state[..., : target.shape[-1]]
        slopes = target if batch.dt is None else (target[:, 0] - w) / batch.dt[:, :1]
        seen = tf.math.is_finite(slopes)
        for mean, part in ((self._states, w), (self._slopes, slopes)):
            squares = tf.square(tf.where(seen, part, tf.zeros((), part.dtype)))
            mean.update_state(squares, tf.cast(seen, part.dtype))

    def warn(self) -> None:
        """Say once if the batches so far were badly scaled."""
        size = float(self._states.result()) ** 0.5
        speed = float(self._slopes.result()) ** 0.5
        if self._warned or not (size and speed):
            return
        if not (SIZES[0] < size < SIZES[1] and RATES[0] < speed / size < RATES[1]):
            self._warned = True
            warnings.warn(
                f"The data are not scaled: states have the size {size:.2g} and change at the rate "
                f"{speed / size:.2g}, while training converges well only where both are near 1. "
                "So this fit may be far from its best. Call model.adapt(data) before fit.",
                stacklevel=3,
            )
