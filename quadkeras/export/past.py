"""What `Solution.forecast` reads from a past before it smooths it, in TensorFlow operations.

That is the basis's coordinates, as in `results.past`, and the noise, as in `systems.noise`.
"""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from quadkeras.export.endpoints import Endpoints
from quadkeras.export.kalman import Noise
from quadkeras.export.precision import where
from quadkeras.systems.filtering import NOISE_FLOOR
from quadkeras.systems.noise import MOST_AMPLIFIED, NOISIER, TRIAL_SHARE
from quadkeras.systems.observation import Observation
from quadkeras.utils.typing import Tensor


def coordinates_of(endpoints: Endpoints, x: Tensor) -> Tensor:
    """Encode samples that may have gaps. With a POD, that is least squares on what is present.

    Args:
        endpoints: the exported model's functions.
        x: `(samples, N)`, the user's states, NaN where missing.

    Returns:
        The basis's coordinates `(samples, r)`, NaN where a sample does not determine them.
    """
    basis = endpoints.basis
    values, _ = endpoints.lifted(x)
    if basis.vectors is None:
        return values
    is_unmasked = np.full(len(basis.vectors), True) if basis._absent is None else ~basis._absent

    def least_squares(row: Tensor) -> Tensor:
        is_present = tf.math.is_finite(row) & is_unmasked
        present = tf.cast(is_present, tf.float64)
        weights = present if basis.mass is None else present * endpoints.mass
        weighted = weights[:, None] * endpoints.vectors
        gram = tf.matmul(weighted, endpoints.vectors, transpose_a=True)
        inverse = tf.linalg.inv(gram + 1e-14 * np.eye(basis.n))
        y = (where(is_present, row)[None] @ weighted @ inverse)[0] / endpoints.scales
        share_present = tf.reduce_sum(present) / np.float64(is_unmasked.sum())
        amplification = tf.linalg.diag_part(inverse) * share_present
        is_determined = (amplification < MOST_AMPLIFIED) & tf.reduce_any(is_present)
        return tf.where(is_determined, y, np.float64("nan"))

    return tf.cond(
        tf.reduce_all(tf.math.is_finite(values)),
        lambda: endpoints.reduced(values),
        lambda: tf.map_fn(least_squares, values),
    )


def adapted(
    levels: Noise, y: Tensor, span: Tensor, residuals_at: Callable[[Noise], Tensor]
) -> Noise:
    """Return `levels`, with the noise of a past where that is clearly larger.

    Args:
        levels: what training found. If they have no noise and no drift, the past gives both.
        y: `(w, r)`, the past, NaN where missing.
        span: the time from its first sample to its last.
        residuals_at: gives what the smoother leaves of `y`, at trial levels.
    """
    unit, noise, drift = levels
    r = y.shape[1]
    span = tf.where(span > 0, span, np.float64(1))
    drift_per_sample = drift[:r] * span / tf.cast(tf.shape(y)[0], tf.float64)
    limit = NOISIER * tf.sqrt(noise**2 + drift_per_sample)
    is_unknown = tf.reduce_all(noise == 0) & tf.reduce_all(drift == 0)
    roughness = _roughness(y)

    def after_trial() -> Noise:
        trial_noise = tf.ensure_shape(TRIAL_SHARE * roughness, [r])
        residuals = residuals_at(Noise(unit, trial_noise, tf.zeros_like(drift)))
        own_noise = tf.minimum(roughness, _roughness(residuals))
        # A random walk strays from its own mean by a sixth of the variance that it gains.
        own_drift = 6 / span * _excess(residuals, own_noise, unit**2)
        is_noisier = is_unknown | tf.reduce_any(own_noise > limit)
        return Noise(
            unit=unit,
            noise=tf.where(is_noisier, tf.maximum(own_noise, noise), noise),
            drift=tf.where(is_unknown, own_drift, drift),
        )

    return tf.cond(is_unknown | tf.reduce_any(roughness > limit), after_trial, lambda: levels)


def adapted_if_contradicted(
    levels: Noise,
    observation: Observation,
    y: Tensor,
    residuals_at: Callable[[Noise], Tensor],
) -> Noise:
    """Do as `adapted`, for an `observation` that has optional noise or output equations."""
    unit, noise, drift = levels
    r = y.shape[1]
    relative = observation.relative
    sensor_unit = unit[:r] if observation.readout is None else observation.readout.deviation
    variances = noise**2
    if relative is not None:
        is_present = tf.math.is_finite(y)
        counts = tf.maximum(tf.reduce_sum(tf.cast(is_present, tf.float64), axis=0), 1)
        squares = where(is_present, relative.share * (y - relative.zero)) ** 2
        variances += tf.reduce_sum(squares, axis=0) / counts
    limit = NOISIER * tf.sqrt(tf.maximum(variances, NOISE_FLOOR * sensor_unit**2))
    roughness = _roughness(y)

    def after_first_trial() -> Tensor:
        is_noisier = tf.minimum(roughness, _roughness(residuals_at(levels))) > limit
        trial_noise = tf.where(is_noisier, roughness, noise)

        def after_second_trial() -> Tensor:
            left = _roughness(residuals_at(Noise(unit, trial_noise, drift)))
            return tf.clip_by_value(left, noise, trial_noise)

        return tf.cond(tf.reduce_any(is_noisier), after_second_trial, lambda: noise)

    own_noise = tf.cond(tf.reduce_any(roughness > limit), after_first_trial, lambda: noise)
    return Noise(unit, tf.ensure_shape(own_noise, [r]), drift)


def _roughness(y: Tensor) -> Tensor:
    """Return, for each column, the deviation of white noise with the same second differences."""

    def of_column(column: Tensor) -> Tensor:
        present = tf.boolean_mask(column, tf.math.is_finite(column))
        differences = present[2:] - 2 * present[1:-1] + present[:-2]
        count = tf.maximum(tf.cast(tf.size(differences), tf.float64), 1)
        return tf.norm(differences) / tf.sqrt(6 * count)

    return tf.ensure_shape(tf.map_fn(of_column, tf.transpose(y)), y.shape[1:])


def _excess(residuals: Tensor, noise: Tensor, variances: Tensor) -> Tensor:
    """Return each state's mean squared residual `(n,)`, beyond what `noise` may give by chance.

    A state that was not measured gets the same share of its prior variance, in `variances`, as the
    measured ones have together.
    """
    is_present = tf.math.is_finite(residuals)
    counts = tf.reduce_sum(tf.cast(is_present, tf.float64), axis=0)
    mean_squares = tf.reduce_sum(where(is_present, residuals) ** 2, axis=0) / counts
    by_chance = noise**2 * (1 + 3 / tf.sqrt(counts))
    excess = where(counts > 0, tf.maximum(mean_squares - by_chance, 0))

    for_hidden_states = [[0, variances.shape[0] - residuals.shape[1]]]
    excess = tf.pad(excess, for_hidden_states)
    is_measured = tf.pad(counts, for_hidden_states) > 0
    share = tf.reduce_sum(excess) / tf.reduce_sum(where(is_measured, variances))
    return tf.where(is_measured, excess, share * variances)
