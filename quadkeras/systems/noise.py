"""State estimates for a past whose noise is unknown, or is not that of the training data."""

from dataclasses import replace

import numpy as np

from quadkeras.systems.driven import System
from quadkeras.systems.filtering import estimate
from quadkeras.systems.observation import Observation, delayed, measure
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
    """For states that are all measured: a wide prior round `offset`, and no noise or drift."""
    n, reach = len(scale), max(np.nanmax(abs(past - offset) / scale), 1.0)
    covariance = np.diag((3 * reach * scale) ** 2)
    return Observation(
        np.zeros((n, inputs)), np.zeros(inputs), offset, covariance, *np.zeros((2, n))
    )


def estimate_adaptively(
    system: System, observation: Observation, past: Array, times: Array, signal: Signal | None
) -> Array:
    """As `estimate`, but with the past's own noise where that is clearly larger.

    A trial fits a path of the model to the past. The rough part of what it leaves is noise, and
    the rest is the model's error, which becomes drift.
    """
    times, r, rough = times[: len(past)], observation.measured, _roughness(past)
    span = times[-1] - times[0] or 1.0
    expected = NOISIER * np.sqrt(observation.noise**2 + observation.drift[:r] * span / len(past))
    is_exact = not (observation.noise.any() or observation.drift.any())
    if is_exact or (rough > expected).any():
        trial = replace(observation, noise=TRIAL_SHARE * rough, drift=0 * observation.drift)
        u = None if signal is None else delayed(signal, observation.delay)(times)
        left = past - measure(trial, estimate(system, trial, past, times, signal), u)
        noise = np.minimum(rough, _roughness(left))
        if is_exact or (noise > expected).any():
            # A random walk strays from its own mean by a sixth of the variance that it gains.
            drift = 6 / span * _excess(left, noise, observation.covariance.diagonal())
            observation = replace(
                observation,
                noise=np.maximum(noise, observation.noise),
                drift=drift if is_exact else observation.drift,
            )
    return estimate(system, observation, past, times, signal)


def _roughness(y: Array) -> Array:
    """For each channel, the deviation of white noise with the same second differences."""
    bends = [np.diff(column[np.isfinite(column)], 2) for column in y.T]
    return np.sqrt([bend @ bend / (6 * max(len(bend), 1)) for bend in bends])


def _excess(left: Array, noise: Array, variances: Array) -> Array:
    """The mean square of `left` beyond what `noise` may give by chance, for every state.

    A state that was not measured gets the mean share of its prior variance.
    """
    counts = np.isfinite(left).sum(axis=0)
    seen = np.flatnonzero(counts)
    squares = np.nansum(left**2, axis=0)[seen] / counts[seen]
    own = np.maximum(squares - noise[seen] ** 2 * (1 + 3 / np.sqrt(counts[seen])), 0.0)
    excess = variances * own.sum() / max(variances[seen].sum(), 1e-300)
    excess[seen] = own
    return excess
