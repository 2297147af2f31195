"""Numbers in an export's own precision."""

import numpy as np
import tensorflow as tf

from quadkeras.layers.stepping.splitting import LIMIT, largest
from quadkeras.utils.typing import Array, Tensor

# Beyond this size, the product of two states overflows.
REACH = {dtype: limit**0.5 for dtype, limit in LIMIT.items()}


def rounded(values: Array | float, dtype: tf.DType) -> Array:
    """Return a constant as the file holds it, or raise an error if it is too large for that."""
    size = np.max(np.abs(values), initial=0)
    if not size < LIMIT[dtype]:
        raise ValueError(
            f"The model holds the number {size:.3g}, which is too large for "
            f"{dtype.name}. Change the data's units, or export in float64."
        )
    return np.asarray(values, dtype.as_numpy_dtype)


def below(values: Tensor, limit: float | None = None) -> Tensor:
    """Return `(batch, 1)`: which rows have no NaN, and stay below `limit` or else overflow."""
    fits = tf.abs(values) < (limit or LIMIT[values.dtype])
    # Not `~fits`: LiteRT's converter would turn that into a comparison that lets NaN pass.
    failures = 1 - tf.cast(fits, values.dtype)
    return largest(failures) < 1


def where(mask: Tensor, values: Tensor) -> Tensor:
    """Return `values`, with 0 outside the `mask`."""
    return tf.where(mask, values, tf.zeros((), values.dtype))
