"""What `Solution.forecast` reads from a past before it smooths it, in TensorFlow operations."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from quadkeras.export.endpoints import Endpoints
from quadkeras.export.kalman import Noise
from quadkeras.export.precision import where
from quadkeras.systems.noise import MOST_AMPLIFIED, NOISIER, TRIAL_SHARE
from quadkeras.utils.typing import Tensor


def coordinates_of(endpoints: Endpoints, x: Tensor) -> Tensor:
    """The basis's coordinates of rows with gaps. With a POD, least squares on what is present."""
    values, basis = endpoints.lifted(x)[0], endpoints.basis
    if basis.vectors is None:
        return values
    live = np.full(len(basis.vectors), True) if basis._absent is None else ~basis._absent

    def gappy(row: Tensor) -> Tensor:
        present = tf.math.is_finite(row) & live
        mask = tf.cast(present, tf.float64)
        rows = (mask if basis.mass is None else mask * endpoints.mass)[:, None] * endpoints.vectors
        gram = tf.matmul(rows, endpoints.vectors, transpose_a=True)
        spread = tf.linalg.inv(gram + 1e-14 * np.eye(basis.n))
        amplified = tf.linalg.diag_part(spread) * tf.reduce_sum(mask) / np.float64(live.sum())
        y = (where(present, row)[None] @ rows @ spread)[0] / endpoints.scales
        return tf.where((amplified < MOST_AMPLIFIED) & tf.reduce_any(present), y, np.float64("nan"))

    whole = tf.reduce_all(tf.math.is_finite(values))
    return tf.cond(whole, lambda: endpoints.reduced(values), lambda: tf.map_fn(gappy, values))


def adapted(levels: Noise, y: Tensor, span: Tensor, residual: Callable[..., Tensor]) -> Noise:
    """`levels`, with the noise of `y` where that is clearly larger. See `systems.noise`.

    `residual(*trial)` is what the smoother leaves of `y` at trial levels.
    """
    (unit, noise, drift), r, rough = levels, y.shape[1], _roughness(y)
    span = tf.where(span > 0, span, np.float64(1))
    expected = NOISIER * tf.sqrt(noise**2 + drift[:r] * span / tf.cast(tf.shape(y)[0], tf.float64))
    is_exact = tf.reduce_all(noise == 0) & tf.reduce_all(drift == 0)

    def tried() -> Noise:
        left = residual(unit, tf.ensure_shape(TRIAL_SHARE * rough, [r]), tf.zeros_like(drift))
        found = tf.minimum(rough, _roughness(left))
        louder = is_exact | tf.reduce_any(found > expected)
        own = tf.where(is_exact, 6 / span * _excess(left, found, unit**2), drift)
        return Noise(unit, tf.where(louder, tf.maximum(found, noise), noise), own)

    return tf.cond(is_exact | tf.reduce_any(rough > expected), tried, lambda: levels)


def _roughness(y: Tensor) -> Tensor:
    def of_channel(column: Tensor) -> Tensor:
        v = tf.boolean_mask(column, tf.math.is_finite(column))
        bends = v[2:] - 2 * v[1:-1] + v[:-2]
        return tf.norm(bends) / tf.sqrt(6 * tf.maximum(tf.cast(tf.size(bends), tf.float64), 1))

    return tf.ensure_shape(tf.map_fn(of_channel, tf.transpose(y)), y.shape[1:])


def _excess(left: Tensor, noise: Tensor, variances: Tensor) -> Tensor:
    present, hidden = tf.math.is_finite(left), [[0, variances.shape[0] - left.shape[1]]]
    counts = tf.reduce_sum(tf.cast(present, tf.float64), axis=0)
    squares = tf.reduce_sum(where(present, left) ** 2, axis=0) / counts
    own = where(counts > 0, tf.maximum(squares - noise**2 * (1 + 3 / tf.sqrt(counts)), 0))
    own, seen = tf.pad(own, hidden), tf.pad(counts, hidden) > 0
    return tf.where(
        seen, own, variances * tf.reduce_sum(own) / tf.reduce_sum(where(seen, variances))
    )
