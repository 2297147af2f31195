"""Whether data suit a positive model."""

import math

import numpy as np

from quadkeras.data.trajectories import Trajectories
from quadkeras.systems.naming import symbols
from quadkeras.utils.typing import Array

# Noise may reach this many of its standard deviations below 0.
_NOISE_DEVIATIONS = 6.0
# A dip of up to this share of the state's own peak always passes for noise.
_ALWAYS_NOISE = 0.02
# A dip of more than this share of the highest peak never does.
_NEVER_NOISE = 0.4
# A normal distribution's standard deviation, divided by the median of its absolute values.
_DEVIATION_PER_MEDIAN = 1.4826


def check_signs(data: Trajectories) -> None:
    """Refuse a negative input, and a state that is further below 0 than its noise explains."""
    runs = [np.asarray(run) for run in data.states]
    lowest = np.fmin.reduce([np.fmin.reduce(run) for run in runs])
    peaks = np.fmax.reduce([np.fmax.reduce(abs(run)) for run in runs])
    for k in np.flatnonzero(lowest < -_ALWAYS_NOISE * peaks):
        series = [run[np.isfinite(run[:, k]), k] for run in runs]
        noise = _noise_deviation(series)
        allowed_dip = min(_NOISE_DEVIATIONS * noise, _NEVER_NOISE * np.nanmax(peaks))
        if -lowest[k] > allowed_dip:
            raise ValueError(
                f"The state {symbols(data.names, data.n_states)[k]} goes down to {lowest[k]:.3g}, "
                "which is too far below 0 for noise, so no positive model fits. Measure it from "
                'its true zero, mark bad samples as NaN, or use stability="auto".'
            )

    lowest_input = min((signal.values.min() for signal in data.inputs or ()), default=0)
    if lowest_input < 0:
        raise ValueError(
            f"An input goes down to {lowest_input:.3g}, but a positive model's inputs must not be "
            "negative. Measure it from its lowest value, or split it into two that are not."
        )


def _noise_deviation(series: list[Array]) -> float:
    """Estimate the noise's standard deviation from high differences, where a smooth signal fades.

    A difference of order `m` multiplies the noise's variance by `binomial(2m, m)`.
    """
    longest = max(map(len, series))
    order = int(np.clip(longest // 3, 1, 4))
    differences = np.concatenate([abs(np.diff(values, order)) for values in series])
    gain = math.comb(2 * order, order) ** 0.5
    return _DEVIATION_PER_MEDIAN * float(np.median(differences)) / gain
