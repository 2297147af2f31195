"""Small excerpts of the data that travel with a model, for its figures and its report."""

from typing import Any

import numpy as np

from quadkeras.coordinates import Basis
from quadkeras.data import Trajectories
from quadkeras.fitting.runs import complete, spread
from quadkeras.systems.naming import shown_states
from quadkeras.typing import Array

_EXAMPLE_SAMPLES = 600
_CLOUD_SAMPLES, _CLOUD_NUMBERS = 500, 4000
# Of each state's range: finer than any figure, and half the size of all digits.
_DIGITS = 6


def example(data: Trajectories, reduced: list[Array]) -> dict[str, Any]:
    """A thinned copy of a few states of the longest run, for `Solution.plot`."""
    k = max(range(len(data)), key=lambda run: complete(reduced[run][:-1]).sum())
    first = int(np.argmax(complete(reduced[k])))
    rows = first + spread(len(reduced[k]) - first, _EXAMPLE_SAMPLES)
    if data.inputs is not None:  # thinning would change the inputs
        rows = first + np.arange(len(rows))
    columns = shown_states(data.n_states)
    return {
        "start": reduced[k][first].tolist(),
        "times": data.times[k][rows].tolist(),
        "inputs": None if data.inputs is None else data.inputs[k](data.times[k][rows]).tolist(),
        "parameters": None if data.parameters is None else data.parameters[k].tolist(),
        "columns": columns.tolist(),
        "states": listed(cells(data.states[k], rows, columns)),
    }


def forecasts(
    stretches: list[dict[str, Any]], data: Trajectories, basis: Basis, reduced: list[Array]
) -> list[dict[str, Any]]:
    """The judge's `stretches`, with the data and the forecast in a few of the user's states."""
    columns, found = forecast_states(data.n_states), []
    for stretch in stretches:
        times, z, path = (np.array(stretch[key], float) for key in ("times", "z", "path"))
        if (place := _locate(times, z, data, reduced)) is not None:
            run, rows = place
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


def forecast_states(n: int) -> Array:
    """Which of `n` states a report draws: all of a small system, and four of a large one."""
    return shown_states(n) if n <= 6 else shown_states(n, 4)


def cloud(z: Array, farthest: int) -> list[Any]:
    """A few of the complete samples `z`, with the one that is `farthest` out among them."""
    rows = spread(len(z), min(_CLOUD_SAMPLES, _CLOUD_NUMBERS // z.shape[1]))
    rows[abs(rows - farthest).argmin()] = farthest
    return listed(_rounded(z[rows]))


def decoded(basis: Basis, z: Array, columns: Array) -> Array:
    """`basis.decode(z)[:, columns]`, without computing the other states."""
    if basis.vectors is None:
        return z[:, columns] + basis.shift[columns]
    return z * basis.scales @ basis.vectors[columns].T + basis.shift[columns]


def cells(states: Any, rows: Array, columns: Array) -> Array:
    """`states[rows][:, columns]`, never holding whole rows: they may be long, and on disk."""
    if isinstance(states, np.ndarray):
        return states[np.ix_(rows, columns)]
    return np.asarray(states[rows][:, columns])


def listed(values: Any) -> Any:
    """Numbers as JSON, which has no infinity and no NaN: those become `None`."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def _locate(
    times: Array, z: Array, data: Trajectories, reduced: list[Array]
) -> tuple[int, Array] | None:
    """The run and the rows that a stretch was cut from. Runs may share their times and start."""
    near = 1e-12 * np.nanmax(abs(z))
    for k, (t, run) in enumerate(zip(data.times, reduced, strict=True)):
        first = t.searchsorted(times[0])
        if first < len(t) and abs(run[first] - z[0]).max() <= near:
            rows = t.searchsorted(times).clip(max=len(t) - 1)
            if (t[rows] == times).all() and np.allclose(run[rows], z, 0, near, equal_nan=True):
                return k, rows
    return None


def _rounded(values: Array) -> Array:
    with np.errstate(all="ignore"):
        width = np.fmax.reduce(values) - np.fmin.reduce(values)
        unit = 10 ** (_DIGITS - np.floor(np.log10(width)))
        short = np.round(values * unit) / unit
    return np.where(np.isfinite(short), short, values)
