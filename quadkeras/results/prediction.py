"""`Solution.predict`: each sample of a record, as predicted from those some way before it."""

import numpy as np

from quadkeras.coordinates import Basis
from quadkeras.data import Trajectories
from quadkeras.results.estimates import affordable_length, filtered, samples_of
from quadkeras.results.runs import drives_of
from quadkeras.results.scaled import Record, ScaledModel
from quadkeras.results.stepping import Stepper
from quadkeras.systems.observation import measure
from quadkeras.systems.signals import Signal, with_time
from quadkeras.utils.typing import Array

# Predictions advance together in chunks of about this many terms, which stay in the cache.
_CHUNK_TERMS = 100_000
_LEAST_CHUNK = 64
# The user's states are encoded in chunks of about this many numbers, since they may be on disk.
_CHUNK_NUMBERS = 4_000_000
# A record that is filtered in windows begins each with this share of the window before.
_WARM_UP = 0.25


def predict(model: ScaledModel, data: Trajectories, steps: int) -> list[Array]:
    """Return each run's predictions `(T, N)`, as `Solution.predict` describes."""
    basis = model.snapshot.basis
    predictions = []
    for run, times in enumerate(data.times):
        drives = drives_of(data, run)
        signal: Signal | None = drives["inputs"]
        if model.layout.timed:
            signal = with_time(signal, times)
        y = _coordinates(basis, data.states[run])
        record = Record(y, times, signal, drives["parameters"])
        predictions.append(basis.decode(model.unscaled_readings(_of_record(model, record, steps))))
    return predictions


def _coordinates(basis: Basis, states: Array) -> Array:
    """Encode a run's states, which may have gaps."""
    size = max(_CHUNK_NUMBERS // basis.n_states, 1)
    chunks = (states[first : first + size] for first in range(0, len(states), size))
    return np.concatenate([basis._encoded(np.asarray(chunk, float), least=1) for chunk in chunks])


def _of_record(model: ScaledModel, record: Record, steps: int) -> Array:
    """Return the scaled predictions `(T, r)`. Only a very long record takes several windows."""
    predictions = np.full(record.y.shape, np.nan)
    measured = np.flatnonzero(np.isfinite(record.y).any(axis=1))
    if not measured.size:
        return predictions

    length = affordable_length(model, record)
    for first in range(measured[0], len(record) - steps, length):
        last = min(first + length, len(record) - steps)
        warm_up = max(first - int(_WARM_UP * length), measured[0])
        means = filtered(model, record[warm_up:last]).means[first - warm_up :]
        predictions[first + steps : last + steps] = _ahead(
            model, record[first : last + steps], means
        )
    return predictions


def _ahead(model: ScaledModel, record: Record, means: Array) -> Array:
    """Predict a record's last samples from the filter's `means` at as many of its first ones."""
    # A load is held over a step, so it needs the filter's short ones.
    step = np.inf if model.observation.load is None else model.step
    samples = samples_of(model, record, step)
    origins = samples.rows[: len(means)]
    targets = samples.rows[-len(means) :]
    n = model.layout.n
    tables = model.system.coefficients[None]

    ahead = means.copy()
    size = max(_CHUNK_TERMS // model.layout.size, _LEAST_CHUNK)
    for first in range(0, len(ahead), size):
        chunk = slice(first, first + size)
        v = ahead[chunk]
        v[:, :n] = model.allowed(v[:, :n])
        stepper = Stepper(model, tables, v[:, :n])
        distances = targets[chunk] - origins[chunk]
        for distance in range(1, distances.max() + 1):
            moving = distances >= distance
            rows = origins[chunk][moving] + distance
            h = samples.steps[rows, None]
            v[moving, :n] = stepper(v[moving, :n], h, samples.drives[rows], model.loads(v[moving]))
            v[moving, n:] *= np.exp(-h / model.slow_noise.time)

    return measure(model.observation, ahead, samples.inputs[targets]) + model.coloured(ahead)
