"""Giving its sign back to a measurement that has none, such as a speed from a pulse counter.

Guessing the signs and fitting a linear response to the signed readings are repeated in turn, as in
Gerchberg and Saxton's retrieval of a phase.
"""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from quadkeras.fitting.runs import Run, Runs
from quadkeras.utils.typing import Array

# The response is a sum of so many Laguerre filters of each input, with one of these memories.
_FILTERS = 8
_MEMORIES = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)
_TURNS = 30


def signed(runs: Runs) -> tuple[list[Run], float]:
    """Return scaled `runs` of one sensor as `±(y − floor)`, and that `floor`."""
    y = np.concatenate([run.guess[:, 0] for run in runs])
    floor = float(np.nanmin(y))
    sizes = np.nan_to_num(y - floor)
    mean = np.concatenate([run.inputs for run in runs]).mean(axis=0)

    trials = []
    for memory in _MEMORIES:
        filtered = np.concatenate([_laguerre(run.inputs - mean, memory) for run in runs])
        basis, _ = np.linalg.qr(np.column_stack([np.ones(len(y)), filtered]))
        trials += [_retrieved(sizes, basis, np.sign(first)) for first in filtered.T]
    _, signs = min(trials, key=lambda trial: trial[0])

    by_run = np.split(signs[:, None], np.cumsum([len(run) for run in runs])[:-1])
    return [
        replace(run, x=own * (run.x - floor), smooth=own * (run.guess - floor))
        for run, own in zip(runs, by_run, strict=True)
    ], floor


def _retrieved(sizes: Array, basis: Array, signs: Array) -> tuple[float, Array]:
    """Improve the `signs`. Return the misfit of a response in the orthonormal `basis` too."""
    for _ in range(_TURNS):
        response = basis @ (signs * sizes @ basis)
        signs = np.sign(response)
    return float(np.linalg.norm(abs(response) - sizes)), signs


def _laguerre(u: Array, memory: float) -> Array:
    """Return the inputs `(samples, k)` after each filter. The `memory` is in samples."""
    pole = np.exp(-1 / memory)
    filtered = [lfilter([1 - pole], [1, -pole], u, axis=0)]
    while len(filtered) < _FILTERS:
        filtered.append(lfilter([-pole, 1], [1, -pole], filtered[-1], axis=0))
    return np.hstack(filtered)
