"""What a state estimate needs to know of a fit: where its states lie, and how it errs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quadkeras.fitting.runs import Runs, some_states
from quadkeras.systems.observation import Observation
from quadkeras.utils.typing import Array


def statistics_of(runs: Runs) -> Observation:
    """For scaled runs of all states, with no model: their noise is what smoothing removes."""
    x, k = some_states(runs, 2000), len(runs[0].layout.inputs)
    n, centred = x.shape[1], x - x.mean(axis=0)
    noise = np.sqrt(_mean([(run.x - run.guess) ** 2 for run in runs]))
    spread = centred.T @ centred / len(x)
    return Observation(np.zeros((n, k)), np.zeros(k), x.mean(axis=0), spread, noise, np.zeros(n))


def observed(
    runs: Runs, parts: Runs, paths: Sequence[Array], known: Observation | None
) -> Observation:
    """In scaled units, from the model's forecasts `paths` of `parts`, and what is `known` so far.

    What is rough in the errors is noise. What they gain in a unit of time beyond that is drift.
    """
    known = known or statistics_of(runs)
    noise = known.noise
    errors = [
        np.where(np.isfinite(path), path, np.nan) - part.x
        for part, path in zip(parts, paths, strict=True)
    ]
    if known.hidden or known.feedthrough.any():
        noise = np.sqrt(_mean([np.diff(e, 2, axis=0) ** 2 / 6 for e in errors]))
    rates = []
    for part, error in zip(parts, errors, strict=True):
        lag = int(np.clip((part.t - part.t[0]).searchsorted(1.0), 1, len(part) - 1))
        gained = (error[lag:] - error[:-lag]) ** 2 - 2 * noise**2
        rates.append(gained / (part.t[lag:] - part.t[:-lag])[:, None])
    drift, variances = np.maximum(_mean(rates), 0.0), known.covariance.diagonal()
    # A hidden state drifts by the same share of its variance as the measured ones do.
    share = drift.sum() / max(variances[: known.measured].sum(), 1e-300)
    return replace(known, noise=noise, drift=np.append(drift, share * variances[known.measured :]))


def _mean(parts: Sequence[Array]) -> Array:
    """Of each column's finite entries, or 0."""
    return np.ma.masked_invalid(np.concatenate(parts)).mean(axis=0).filled(0.0)
