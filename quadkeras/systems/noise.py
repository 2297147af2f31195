"""State estimates for a past whose noise is unknown, or is not that of the training data.

The *roughness* of a series is the deviation of the white noise that would have the same second
differences. It measures noise, and hardly sees smooth motion.
"""

from dataclasses import replace

import numpy as np

from quadkeras.systems.driven import System
from quadkeras.systems.extended import Estimate
from quadkeras.systems.filtering import NOISE_FLOOR, smoothed
from quadkeras.systems.observation import (
    Observation,
    delayed,
    measure,
    sensor_prior,
    white_variance,
)
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array

# A past must be this many times rougher than its observation says before that is overruled.
NOISIER = 3.0
# Roughness holds the motion's own curvature too, so a trial takes only this share of it as noise.
TRIAL_SHARE = 0.03
# A coordinate counts as missing if the gaps raise its noise's variance this many times more than
# evenly spread gaps would.
MOST_AMPLIFIED = 100.0


def uninformed(past: Array, offset: Array, scale: Array, inputs: int) -> Observation:
    """Make an observation for a model that has none, and whose states are all measured.

    Args:
        past: `(..., n)`, the measurements that the prior must cover. NaN where missing.
        offset: `(n,)`, with `scale` `(n,)`: where the states typically lie.
        scale: see `offset`.
        inputs: how many the model has.

    Returns:
        An observation with a wide prior round `offset`, and no noise, drift or dead time.
    """
    n = len(scale)
    farthest = max(np.nanmax(abs(past - offset) / scale), 1.0)
    return Observation(
        feedthrough=np.zeros((n, inputs)),
        delay=np.zeros(inputs),
        mean=offset,
        covariance=np.diag((3 * farthest * scale) ** 2),
        noise=np.zeros(n),
        drift=np.zeros(n),
    )


def estimate_adaptively(
    system: System, observation: Observation, past: Array, times: Array, signal: Signal | None
) -> Estimate:
    """Estimate states as `smoothed` does, but with the past's own noise if that is clearly larger.

    Args:
        system: one without parameters.
        observation: what training found. If it has no noise and no drift, the past gives both.
        past: `(w, r)`, NaN where missing.
        times: at least `w` of them, increasing.
        signal: the inputs as they were recorded, not delayed.

    Returns:
        The likeliest states, load and coloured noise at `times[:w]`.
    """
    times = times[: len(past)]
    adapted = adapted_to(system, observation, past, times, signal)
    return smoothed(system, adapted, past, times, signal)


def adapted_to(
    system: System, observation: Observation, past: Array, times: Array, signal: Signal | None
) -> Observation:
    """Return `observation`, with the noise of `past` where that is clearly larger.

    A trial fits a path of the model to the past. The rough part of its residuals is noise, and the
    rest is the model's error, which becomes drift if training gave none.
    """
    if observation.has_optional_noise or observation.readout is not None:
        return _adapted_if_contradicted(system, observation, past, times, signal)
    span = times[-1] - times[0] or 1.0
    drift_per_sample = observation.drift[: observation.measured] * span / len(past)
    limit = NOISIER * np.sqrt(observation.noise**2 + drift_per_sample)
    is_unknown = not (observation.noise.any() or observation.drift.any())
    roughness = _roughness(past)
    if not is_unknown and not (roughness > limit).any():
        return observation

    no_drift = np.zeros_like(observation.drift)
    trial = replace(observation, noise=TRIAL_SHARE * roughness, drift=no_drift)
    residuals = _residuals(system, trial, past, times, signal)
    noise = np.minimum(roughness, _roughness(residuals))
    if is_unknown:
        # A random walk strays from its own mean by a sixth of the variance that it gains.
        drift = 6 / span * _excess(residuals, noise, observation.covariance.diagonal())
        return replace(observation, noise=noise, drift=drift)
    if (noise > limit).any():
        return replace(observation, noise=np.maximum(noise, observation.noise))
    return observation


def _adapted_if_contradicted(
    system: System, observation: Observation, past: Array, times: Array, signal: Signal | None
) -> Observation:
    """Do as `adapted_to`, for an observation that has optional noise or output equations.

    A load or coloured noise makes a past rough too, so the trial keeps all of the fitted noise. If
    that is right, the smoother leaves less than the white noise. A sensor that leaves far more gets
    what is left by a second trial, which takes all of its roughness for noise.
    """
    variances = np.ma.masked_invalid(white_variance(observation, past)).mean(axis=0).filled(0.0)
    least_variances = NOISE_FLOOR * sensor_prior(observation)[1] ** 2
    limit = NOISIER * np.sqrt(np.maximum(variances, least_variances))
    roughness = _roughness(past)
    if not (roughness > limit).any():
        return observation
    left = _roughness(_residuals(system, observation, past, times, signal))
    is_noisier = np.minimum(roughness, left) > limit
    if not is_noisier.any():
        return observation

    trial = replace(observation, noise=np.where(is_noisier, roughness, observation.noise))
    left = _roughness(_residuals(system, trial, past, times, signal))
    return replace(observation, noise=np.clip(left, observation.noise, trial.noise))


def _residuals(
    system: System, observation: Observation, past: Array, times: Array, signal: Signal | None
) -> Array:
    """Return what the smoother takes for white noise in `past`."""
    found = smoothed(system, observation, past, times, signal)
    u = None if signal is None else delayed(signal, observation.delay)(times)
    return past - measure(observation, found.z, u) - found.coloured


def _roughness(y: Array) -> Array:
    """Return the roughness `(r,)` of each column of `y`, without its missing values."""
    variances = []
    for column in y.T:
        differences = np.diff(column[np.isfinite(column)], 2)
        # A second difference of white noise has 1 + 4 + 1 times its variance.
        variances.append(differences @ differences / (6 * max(len(differences), 1)))
    return np.sqrt(variances)


def _excess(residuals: Array, noise: Array, variances: Array) -> Array:
    """Return each state's mean squared residual `(n,)`, beyond what `noise` may give by chance.

    A state that was not measured gets the same share of its prior variance, in `variances`, as the
    measured ones have together.
    """
    counts = np.isfinite(residuals).sum(axis=0)
    measured = np.flatnonzero(counts)
    mean_squares = np.nansum(residuals**2, axis=0)[measured] / counts[measured]
    by_chance = noise[measured] ** 2 * (1 + 3 / np.sqrt(counts[measured]))
    measured_excess = np.maximum(mean_squares - by_chance, 0.0)
    excess = variances * measured_excess.sum() / max(variances[measured].sum(), 1e-300)
    excess[measured] = measured_excess
    return excess
