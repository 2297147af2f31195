"""What a Kalman filter needs to know of a fit: the states' prior, and the two levels of noise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quadkeras.fitting.runs import Runs, some_states
from quadkeras.systems.observation import Observation
from quadkeras.utils.typing import Array

# The prior's mean and covariance are those of about this many samples.
_PRIOR_SAMPLES = 2000
# The growth of the forecasts' errors is measured over this span of scaled time.
_DRIFT_SPAN = 1.0
# A second difference multiplies the variance of white noise by 1² + 2² + 1².
_SECOND_DIFFERENCE_GAIN = 6


def statistics_of(runs: Runs) -> Observation:
    """Estimate the statistics of scaled runs of all states, without a model.

    Returns:
        The states' mean and covariance, and as noise what smoothing has removed. There is no
        feedthrough, delay or drift.
    """
    x = some_states(runs, _PRIOR_SAMPLES)
    n = x.shape[1]
    inputs = len(runs[0].layout.inputs)
    mean = x.mean(axis=0)
    centred = x - mean
    noise_variance = _finite_mean([(run.x - run.guess) ** 2 for run in runs])
    return Observation(
        feedthrough=np.zeros((n, inputs)),
        delay=np.zeros(inputs),
        mean=mean,
        covariance=centred.T @ centred / len(x),
        noise=np.sqrt(noise_variance),
        drift=np.zeros(n),
    )


def observed(
    runs: Runs, parts: Runs, paths: Sequence[Array], known: Observation | None
) -> Observation:
    """Estimate the sensors' noise and the model's drift from the errors of its forecasts.

    What is rough in the errors is noise. The variance that they gain in a unit of time beyond that
    is drift: the filter's process noise.

    Args:
        runs: all of the scaled data.
        parts: the stretches that were forecast.
        paths: for each of those, the forecast of the measurements.
        known: the statistics that the fit has found, if any. By default, `statistics_of(runs)`.

    Returns:
        `known` with its noise and drift set, in scaled units.
    """
    known = known or statistics_of(runs)
    errors = [
        np.where(np.isfinite(path), path, np.nan) - part.x
        for part, path in zip(parts, paths, strict=True)
    ]
    noise = known.noise
    if known.hidden or known.readout or known.feedthrough.any():
        noise = np.sqrt(_finite_mean([white_squares(error) for error in errors]))

    rates = [_drift_rates(part.t, error, noise) for part, error in zip(parts, errors, strict=True)]
    measured_drift = np.maximum(_finite_mean(rates), 0.0)
    # A hidden state drifts by the same share of its variance as the measured ones do.
    variances = known.covariance.diagonal()
    if known.readout is not None:
        share = measured_drift.sum() / np.sum(known.readout.deviation**2)
        return replace(known, noise=noise, drift=share * variances)
    share = measured_drift.sum() / max(variances[: known.measured].sum(), 1e-300)
    hidden_drift = share * variances[known.measured :]
    return replace(known, noise=noise, drift=np.append(measured_drift, hidden_drift))


def white_squares(errors: Array) -> Array:
    """Return squares whose mean is the variance of what is white in `errors` `(samples, r)`."""
    return np.diff(errors, 2, axis=0) ** 2 / _SECOND_DIFFERENCE_GAIN


def _drift_rates(t: Array, errors: Array, noise: Array) -> Array:
    """Return the squared changes of one forecast's errors, less the noise's part, per unit time."""
    lag = int(np.clip((t - t[0]).searchsorted(_DRIFT_SPAN), 1, len(t) - 1))
    # Both ends of a change carry the noise.
    gained = (errors[lag:] - errors[:-lag]) ** 2 - 2 * noise**2
    return gained / (t[lag:] - t[:-lag])[:, None]


def _finite_mean(parts: Sequence[Array]) -> Array:
    """Return the mean of each column's finite entries in all `parts`, or 0 if it has none."""
    return np.ma.masked_invalid(np.concatenate(parts)).mean(axis=0).filled(0.0)
