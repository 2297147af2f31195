"""Whether data suit a positive model."""

import math

import numpy as np

from quadkeras.data.trajectories import Trajectories
from quadkeras.systems.naming import symbols
from quadkeras.utils.typing import Array

# Noise may reach this many of its deviations below 0. In shares of the peak, that is taken to be
# at least the first, and at most the second.
_DEVIATIONS, _SHARES = 6.0, (0.02, 0.4)


def check_signs(data: Trajectories) -> None:
    """Refuse a negative input, and a state that is further below 0 than its noise explains."""
    runs = [np.asarray(x) for x in data.states]
    lowest = np.fmin.reduce([np.fmin.reduce(x) for x in runs])
    peaks = np.fmax.reduce([np.fmax.reduce(abs(x)) for x in runs])
    for k in np.flatnonzero(lowest < -_SHARES[0] * peaks):
        noise = _noise([x[np.isfinite(x[:, k]), k] for x in runs])
        if -lowest[k] > min(_DEVIATIONS * noise, _SHARES[1] * np.nanmax(peaks)):
            raise ValueError(
                f"The state {symbols(data.names, data.n_states)[k]} goes down to {lowest[k]:.3g}, "
                "which is too far below 0 for noise, so no positive model fits. Measure it from "
                'its true zero, mark bad samples as NaN, or use stability="auto".'
            )
    if (least := min((signal.values.min() for signal in data.inputs or ()), default=0)) < 0:
        raise ValueError(
            f"An input goes down to {least:.3g}, but a positive model's inputs must not be "
            "negative. Measure it from its lowest value, or split it into two that are not."
        )


def _noise(series: list[Array]) -> float:
    """Its deviation, from high differences, in which a smooth signal fades."""
    order = int(np.clip(max(map(len, series)) // 3, 1, 4))
    differences = np.concatenate([abs(np.diff(y, order)) for y in series])
    return 1.4826 * float(np.median(differences)) / math.comb(2 * order, order) ** 0.5
