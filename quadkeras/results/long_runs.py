"""The statistics of a long run, by which a model of chaos is compared with its data."""

from functools import partial
from typing import Any

import numpy as np
from scipy.signal import welch

from quadkeras.fitting.runs import complete
from quadkeras.utils.typing import Array

# So many of the first coordinates are described.
COORDINATES = 3
# The levels of the quantiles that stand for a distribution.
LEVELS = np.linspace(0.005, 0.995, 67)
# A spectrum is the mean over stretches: of at most this many samples, and at least this many.
_LONGEST_STRETCH = 512
_LEAST_STRETCHES = 8


def statistics(runs: list[Array], step: float, stretch: int | None = None) -> dict[str, Any]:
    """Describe the first coordinates of evenly sampled `runs`, each `(T, n)`, as JSON.

    Args:
        runs: their missing samples are left out.
        step: the time between samples.
        stretch: the samples of one of Welch's stretches. By default it suits the runs' length.

    Returns:
        The `step` and the `stretch`; the `power` at each of the `frequencies`, and the `quantiles`
        at the `LEVELS`, each with a column a coordinate.
    """
    series = [run[complete(run), :COORDINATES] for run in runs]
    affordable = min(sum(map(len, series)) // _LEAST_STRETCHES, max(map(len, series)))
    stretch = stretch or int(np.clip(affordable, 2, _LONGEST_STRETCH))
    joined = np.concatenate(series)
    mean = joined.mean(axis=0)
    long_enough = [each - mean for each in series if len(each) >= stretch]
    spectrum = partial(welch, fs=1 / step, nperseg=stretch, detrend=False, axis=0)
    spectra = [spectrum(each) for each in long_enough]
    power = np.average([each for _, each in spectra], axis=0, weights=list(map(len, long_enough)))
    return {
        "step": step,
        "stretch": stretch,
        "frequencies": spectra[0][0][1:].tolist(),
        "power": power[1:].tolist(),
        "quantiles": np.quantile(joined, LEVELS, axis=0).tolist(),
    }
