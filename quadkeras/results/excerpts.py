"""Small excerpts of the data that travel with a model, for its figures and its report."""

from typing import Any

import numpy as np

from quadkeras.coordinates import Basis
from quadkeras.data import Trajectories
from quadkeras.data.grid import packed
from quadkeras.fitting.runs import Runs, complete, spread
from quadkeras.utils.typing import Array

_EXAMPLE_SAMPLES = 600
_CLOUD_SAMPLES, _CLOUD_NUMBERS = 500, 4000
# Of each state's range: finer than any figure, and half the size of all digits.
_DIGITS = 6


def example(data: Trajectories, reduced: Runs, basis: Basis) -> dict[str, Any]:
    """A thinned copy of a few states of the longest run, for `Solution.plot`."""
    run = max(reduced, key=lambda run: complete(run.x[:-1]).sum())
    k, first = run.index, int(np.argmax(complete(run.x)))
    rows = data.times[k].searchsorted(run.clock[first + spread(len(run) - first, _EXAMPLE_SAMPLES)])
    if data.inputs is not None:  # thinning would change the inputs
        rows = rows[0] + np.arange(len(rows))
    columns = basis._shown()
    return {
        "start": run.x[first].tolist(),
        "times": data.times[k][rows].tolist(),
        "inputs": None if data.inputs is None else data.inputs[k](data.times[k][rows]).tolist(),
        "parameters": None if data.parameters is None else data.parameters[k].tolist(),
        "columns": columns.tolist(),
        "states": listed(cells(data.states[k], rows, columns)),
        # The whole field at the last of the times, for the report's maps.
        "field": data.grid and packed(np.asarray(data.states[k][rows[-1]], np.float32)),
    }


def forecasts(
    stretches: list[dict[str, Any]], data: Trajectories, basis: Basis
) -> list[dict[str, Any]]:
    """The validator's `stretches`, with the data and the forecast in a few of the user's states."""
    columns, found = basis._shown(4), []
    for stretch in stretches:
        run, path = stretch["run"], np.array(stretch["path"], float)
        rows = data.times[run].searchsorted(stretch["times"])
        found.append(
            {
                "run": run,
                "error": stretch["error"],
                "times": stretch["times"],
                "columns": columns.tolist(),
                "states": listed(_rounded(cells(data.states[run], rows, columns))),
                "forecast": listed(_rounded(decoded(basis, path, columns))),
            }
        )
    return found


def cloud(reduced: Runs, farthest: Array | None) -> list[Any]:
    """A few complete samples, with the one that is `farthest` out among them."""
    z = np.concatenate([run.x[complete(run.x)] for run in reduced])
    rows = spread(len(z), min(_CLOUD_SAMPLES, _CLOUD_NUMBERS // z.shape[1]))
    if farthest is not None:
        z[rows[abs(z[rows] - farthest).sum(axis=1).argmin()]] = farthest
    return listed(_rounded(z[rows]))


def decoded(basis: Basis, z: Array, columns: Array) -> Array:
    """`basis.decode(z)[:, columns]`, without computing the other states."""
    return basis._of_states(columns).decode(z)


def cells(states: Any, rows: Array, columns: Array) -> Array:
    """`states[rows][:, columns]`, never holding whole rows: they may be long, and on disk."""
    if isinstance(states, np.ndarray):
        return states[np.ix_(rows, columns)]
    return np.asarray(states[rows][:, columns])


def listed(values: Any) -> Any:
    """Numbers as JSON, which has no infinity and no NaN: those become `None`."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def _rounded(values: Array) -> Array:
    with np.errstate(all="ignore"):
        width = np.fmax.reduce(values) - np.fmin.reduce(values)
        unit = 10 ** (_DIGITS - np.floor(np.log10(width)))
        short = np.round(values * unit) / unit
    return np.where(np.isfinite(short), short, values)
