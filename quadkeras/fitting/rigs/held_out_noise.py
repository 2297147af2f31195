"""The noise that held-out forecasts leave, and whether a fitted noise model agrees with it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, expm

from quadkeras.fitting.forms.attempt import correlated_samples
from quadkeras.fitting.statistics import white_squares
from quadkeras.systems.driven import System, midway_field
from quadkeras.systems.observation import Observation, SlowNoise, sensor_deviations
from quadkeras.utils.typing import Array

_LEAST_NOISE = 1e-7
# A band is plausible within this factor of the width that the held-out errors call for.
_PLAUSIBLE = 1.5


def split_noise(residuals: Sequence[Array], step: float) -> tuple[Array, SlowNoise]:
    """Split the residuals into white noise, whose deviations come first, and coloured noise."""
    joined = np.concatenate(residuals)
    variance = np.nanmean(joined**2, axis=0)
    squares = np.concatenate([white_squares(each) for each in residuals])
    white = np.fmin(np.nanmean(squares, axis=0), variance)
    coloured = variance - white
    # The correlations of a process that forgets in a time τ sum to 2τ.
    memories = np.array([correlated_samples(column) for column in np.nan_to_num(joined).T])
    lags = (memories - 1) / 2 * variance / np.maximum(coloured, _LEAST_NOISE**2)
    times = step * np.clip(lags, 1, len(joined))
    return np.sqrt(white) + _LEAST_NOISE, SlowNoise(np.sqrt(coloured), times)


def with_noise_of(observation: Observation, residuals: Sequence[Array], step: float) -> Observation:
    """Return `observation` with no noise but that of the `residuals`, which are `step` apart."""
    white, coloured = split_noise(residuals, step)
    no_drift = np.zeros_like(observation.drift)
    return replace(
        observation, noise=white, coloured=coloured, drift=no_drift, load=None, relative=None
    )


def is_plausible(
    system: System, observation: Observation, residuals: Sequence[Array], step: float
) -> bool:
    """Say whether the `observation` spreads forecasts about as far as the `residuals` show.

    The system is linearised at the states' mean. Its loads are further states.
    """
    n = system.n
    J = midway_field(system).jacobian(observation.mean)
    intensities = observation.drift
    variances = np.zeros(n)
    if observation.load is not None:
        deviation, time = observation.load
        J = block_diag(J, np.diag(-1 / time))
        J[:n, n:] = np.eye(n)
        intensities = np.append(intensities, 2 * deviation**2 / time)
        variances = np.append(variances, deviation**2)

    F = expm(step * J)
    P = np.diag(variances)
    spreads = []
    for _ in range(max(map(len, residuals))):
        P = F @ (P + np.diag(step * intensities)) @ F.T
        spreads.append(P.diagonal()[: observation.measured].sum())
    expected = np.mean(spreads) + np.sum(sensor_deviations(observation) ** 2)
    held_out = np.nanmean(np.concatenate(residuals) ** 2, axis=0).sum()
    return bool(1 / _PLAUSIBLE < np.sqrt(expected / held_out) < _PLAUSIBLE)
