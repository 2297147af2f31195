"""Forecasts of the runs that a user hands to a report. The runs may be too large for memory."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from quadkeras.coordinates.projection import squares
from quadkeras.data import Trajectories
from quadkeras.data.drives import ranges
from quadkeras.data.survey import first_complete
from quadkeras.data.trajectories import counted, listed
from quadkeras.fitting.runs import complete, spread
from quadkeras.results import excerpts
from quadkeras.results.runs import _drives, coordinate_path
from quadkeras.results.solution import Solution
from quadkeras.systems import SimulationError
from quadkeras.utils.typing import Array

_RUNS, _DRAWN_SAMPLES, _CLOUD_SAMPLES = 12, 1500, 500
# The most values of a run that are read at once.
_VALUES = 5_000_000


@dataclass
class Trial:
    """One given run and its forecast.

    Attributes:
        record: like a forecast that a model keeps. `None` if the run has no start.
        cloud: a few samples in the system's coordinates.
        failure: why the forecast did not reach the end.
        notes: warnings about this run.
        thinned: whether the error comes from only some of the samples.
    """

    run: int
    record: dict[str, Any] | None = None
    cloud: Array = field(default_factory=lambda: np.empty(0))
    failure: str | None = None
    notes: list[str] = field(default_factory=list)
    thinned: bool = False


def try_runs(solution: Solution, data: Trajectories) -> list[Trial]:
    """Forecast some evenly spread runs of `data`, each from its first complete sample."""
    _check(solution, data)
    runs = spread(len(data), _RUNS).tolist()
    return [_try(solution, data, run, _CLOUD_SAMPLES // len(runs)) for run in runs]


def forecast_path(
    solution: Solution, start: Array, times: Array, **drives: Any
) -> tuple[Array, str | None]:
    """The path in the system's coordinates, NaN from where it fails, and why it fails."""
    path = np.full((len(times), len(start)), np.nan)
    count, failure = len(times), None
    path[0] = start
    while count > 1:
        try:
            path[:count] = coordinate_path(solution, start, times[:count], **drives)
            break
        except SimulationError as error:
            how = "diverged" if error.diverged else "could not be continued"
            failure = failure or f"{how} at time {error.time:.6g}"
            reached = int(np.searchsorted(times, error.time)) if np.isfinite(error.time) else 0
            count = reached if reached < count == len(times) else count // 2
    return path, failure


def _check(solution: Solution, data: Trajectories) -> None:
    if not isinstance(data, Trajectories):
        raise TypeError(
            f"The data are a {type(data).__name__}. Open files with quadkeras.read, or wrap "
            "arrays in quadkeras.Trajectories(states, times)."
        )
    inputs = data.inputs[0].k if data.inputs else 0
    parameters = 0 if data.parameters is None else data.parameters.shape[1]
    for what, size, count in (
        ("state", solution._basis.n_states, data.n_states),
        ("input", len(solution.input_names), inputs),
        ("parameter", len(solution.parameter_names), parameters),
    ):
        if size != count:
            raise ValueError(
                f"The model has {counted(size, what)}, but the data have {count}. "
                f"Give the {what}s that it was fitted on."
            )
    if data.names and solution.names and data.names != solution.names:
        raise ValueError(
            f"The data have the states {listed(data.names)}, but the model has "
            f"{listed(solution.names)}. Give the same columns in the same order."
        )
    # Columns may stand in for inputs under other names, but not under each other's.
    wanted = (*solution.input_names, *solution.parameter_names)
    given = (*(data.input_names or [""] * inputs), *(data.parameter_names or [""] * parameters))
    if any(name in wanted and name != own for name, own in zip(given, wanted, strict=True)):
        raise ValueError(
            f"The data are driven by {listed(given)}, but the model by {listed(wanted)}. "
            "Give them in the model's order."
        )


def _try(solution: Solution, data: Trajectories, run: int, cloud_size: int) -> Trial:
    x, t, block = data.states[run], data.times[run], max(_VALUES // data.n_states, 2)
    if (first := first_complete(x[:-1])) is None:
        return Trial(run, notes=["it has no complete sample to start from, so it is left out"])
    compared, drawn = (first + spread(len(t) - first, most) for most in (block, _DRAWN_SAMPLES))
    rows, truth = np.union1d(compared, drawn), np.asarray(x[compared], float)
    whole = truth[complete(truth)]
    cloud, drives = solution.encode(whole[spread(len(whole), cloud_size)]), _drives(data, run)
    path, failure = forecast_path(solution, cloud[0], t[rows], **drives)

    error, basis = None, solution._basis
    if failure is None:
        known = np.where(np.isfinite(truth), truth, np.nan)
        miss, mass = solution.decode(path[rows.searchsorted(compared)]) - known, basis._state_mass
        wrong, size = (float(np.sqrt(squares(each, mass).sum())) for each in (miss, known))
        error = wrong / max(size, 1e-300)
    columns = excerpts.forecast_states(data.n_states)
    record = {
        "run": run,
        "error": error,
        "times": t[drawn],
        "columns": columns,
        "states": excerpts.cells(x, drawn, columns),
        "forecast": excerpts.decoded(basis, path[rows.searchsorted(drawn)], columns),
    }
    notes = [f"its forecast {failure}"] * bool(failure)
    notes += _beyond_proof(solution, cloud[0], data[run])
    return Trial(run, record, cloud, failure, notes, len(compared) < len(t) - first)


def _beyond_proof(solution: Solution, start: Array, run: Trajectories) -> list[str]:
    proof, notes = solution.certificate, []
    if proof.basin_level is not None and not proof.V(start) < proof.basin_level:
        notes.append("it starts outside the proven basin")
    inputs, parameters = ranges(run)
    if proof.input_bound and (np.abs(inputs).max(axis=1) > proof.input_bound).any():
        notes.append("its inputs are larger than those that the proof covers")
    pairs = zip(parameters, solution.model.layout.parameters, strict=True)
    if any(not low <= value <= high for (value, _), (low, high) in pairs):
        notes.append("its parameters lie outside the fitted range, where nothing is proven")
    return notes
