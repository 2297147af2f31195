"""Small excerpts of the data that are saved with a model, for its figures and its report."""

from typing import Any

import numpy as np

from quadkeras.coordinates import Basis
from quadkeras.data import Trajectories
from quadkeras.data.grid import packed
from quadkeras.fitting.runs import Runs, complete, spread
from quadkeras.utils.typing import Array

# The most that is kept: samples of the example, and samples and numbers of the point cloud.
_EXAMPLE_SAMPLES = 600
_CLOUD_SAMPLES = 500
_CLOUD_NUMBERS = 4000
# The most values of the inputs that are kept with a forecast.
_INPUT_NUMBERS = 3000
# Of each state's range: finer than any figure, and half the size of all digits.
_DIGITS = 6


def example(data: Trajectories, reduced: Runs, basis: Basis) -> dict[str, Any]:
    """Make a thinned copy of a few states of the longest run, for `Solution.plot`.

    Args:
        data: the user's runs.
        reduced: the same runs in the basis's coordinates.
        basis: chooses the states to keep.

    Returns:
        JSON, with the states and all that is needed to simulate them.
    """
    run = max(reduced, key=lambda run: complete(run.x[:-1]).sum())
    states = data.states[run.index]
    first = int(np.argmax(complete(run.x)))
    thinned = first + spread(len(run) - first, _EXAMPLE_SAMPLES)
    rows = data.times[run.index].searchsorted(run.clock[thinned])
    if data.inputs is not None:  # thinning would change the inputs, so keep successive samples
        rows = rows[0] + np.arange(len(rows))
    times = data.times[run.index][rows]
    columns = basis._shown()

    # The whole field at the last of the times, for the report's maps.
    field = packed(np.asarray(states[rows[-1]], np.float32)) if data.grid else None
    return {
        "start": run.x[first].tolist(),
        "times": times.tolist(),
        "inputs": None if data.inputs is None else data.inputs[run.index](times).tolist(),
        "parameters": None if data.parameters is None else data.parameters[run.index].tolist(),
        "columns": columns.tolist(),
        "states": listed(cells(states, rows, columns)),
        "field": field,
    }


def forecasts(
    stretches: list[dict[str, Any]], data: Trajectories, basis: Basis, decoder: Basis
) -> list[dict[str, Any]]:
    """Put the validator's forecasts beside the data, in a few of the user's states.

    Args:
        stretches: for each forecast its `run`, `times`, `error`, and `path` in the decoder's
            coordinates.
        data: the user's runs.
        basis: the model's, which chooses the states to keep.
        decoder: decodes the paths.

    Returns:
        JSON, with an entry for each of `stretches`.
    """
    columns = basis._shown(4)
    entries = []
    for stretch in stretches:
        run = stretch["run"]
        rows = data.times[run].searchsorted(stretch["times"])
        measured = cells(data.states[run], rows, columns)
        path = np.array(stretch["path"], float)
        forecast = decoded(decoder, path, columns)
        entry = {
            "run": run,
            "error": stretch["error"],
            "times": stretch["times"],
            "columns": columns.tolist(),
            "states": listed(_rounded(measured)),
            "forecast": listed(_rounded(forecast)),
            "origin": _origin(stretch, path[0], data, basis, decoder),
        }
        entries.append(entry)
    return entries


def _origin(
    stretch: dict[str, Any], start: Array, data: Trajectories, basis: Basis, decoder: Basis
) -> dict[str, Any] | None:
    """Return the start and the drives of a forecast, from which the report draws its band.

    It is None if the forecast has failed, or its inputs are too many to keep.
    """
    if not np.isfinite(start).all():
        return None
    if decoder is not basis:
        start = basis.encode(decoder.decode(start))
    run = stretch["run"]
    parameters = None if data.parameters is None else data.parameters[run].tolist()
    origin = {"start": start.tolist(), "inputs": None, "parameters": parameters}
    if data.inputs is not None:
        signal = data.inputs[run]
        first, last = signal.times.searchsorted([stretch["times"][0], stretch["times"][-1]])
        times = np.union1d(signal.times[first:last], stretch["times"])
        if len(times) * signal.k > _INPUT_NUMBERS:
            return None
        origin["input_times"] = times.tolist()
        origin["inputs"] = signal(times).tolist()
    return origin


def cloud(reduced: Runs, farthest: Array | None) -> list[Any]:
    """Pick a few complete samples from all runs, as JSON, for drawing beside the proven set.

    The sample that lies `farthest` out takes the place of the nearest one that was picked.
    """
    samples = np.concatenate([run.x[complete(run.x)] for run in reduced])
    count = min(_CLOUD_SAMPLES, _CLOUD_NUMBERS // samples.shape[1])
    picked = samples[spread(len(samples), count)]
    if farthest is not None:
        distances = abs(picked - farthest).sum(axis=1)
        picked[distances.argmin()] = farthest
    return listed(_rounded(picked))


def decoded(basis: Basis, z: Array, columns: Array) -> Array:
    """Return `basis.decode(z)[:, columns]`, without computing the other states."""
    return basis._of_states(columns).decode(z)


def cells(states: Any, rows: Array, columns: Array) -> Array:
    """Return `states[rows][:, columns]` without holding whole rows, which may be long."""
    if isinstance(states, np.ndarray):
        return states[np.ix_(rows, columns)]
    # A matrix on disk reads nothing until it is made an array.
    return np.asarray(states[rows][:, columns])


def listed(values: Any) -> Any:
    """Convert numbers to lists for JSON, which has no infinity and no NaN: those become `None`."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def _rounded(values: Array) -> Array:
    """Round each column to `_DIGITS` digits of its range. A constant column stays as it is."""
    with np.errstate(all="ignore"):
        ranges = np.fmax.reduce(values) - np.fmin.reduce(values)
        factors = 10 ** (_DIGITS - np.floor(np.log10(ranges)))
        rounded = np.round(values * factors) / factors
    return np.where(np.isfinite(rounded), rounded, values)
