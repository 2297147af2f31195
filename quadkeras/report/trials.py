"""Forecasts of the runs that a user hands to a report. The runs may be too large for memory."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from quadkeras.data import Trajectories
from quadkeras.data.drives import ranges
from quadkeras.fitting.runs import complete, spread
from quadkeras.report.scoring import scores
from quadkeras.results import excerpts
from quadkeras.results.fitted import FittedModel
from quadkeras.results.predictor import Predictor
from quadkeras.results.runs import check_data, drives_of, start_of
from quadkeras.systems import SimulationError
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array

_RUNS, _DRAWN_SAMPLES, _CLOUD_SAMPLES = 12, 1500, 500
# The most values of a run that are read at once.
_VALUES = 5_000_000


@dataclass
class Trial:
    """One given run and its forecast.

    Attributes:
        record: like a forecast that a model keeps. `None` if the run has no start. Its `last`
            is the last time that both reach, with all states of the data and of the forecast.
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

    @property
    def span(self) -> float:
        return float(np.ptp(self.record["times"])) if self.record else 0.0


def try_runs(solution: FittedModel, data: Trajectories) -> list[Trial]:
    """Forecast some evenly spread runs of `data`, each from its first complete sample."""
    check_data(solution, data)
    runs = spread(len(data), _RUNS).tolist()
    return [_try(solution, data, run, _CLOUD_SAMPLES // len(runs)) for run in runs]


def forecast_path(
    predictor: Predictor, start: Array, times: Array, **drives: Any
) -> tuple[Array, Array, str | None]:
    """The system's states and the basis's coordinates, NaN from where they fail, and why."""
    count, failure = len(times), None
    z, y = (np.full((count, n), np.nan) for n in (len(start), predictor.basis.n))
    if drives["inputs"] is not None:  # Samples on all of `times` would not fit a shorter try.
        drives["inputs"] = Signal(drives["inputs"], times, predictor.interpolation)
    while count:
        try:
            z[:count], y[:count] = predictor.path(start, times[:count], **drives)
            break
        except SimulationError as error:
            how = "diverged" if error.diverged else "could not be continued"
            failure = failure or f"{how} at time {error.time:.6g}"
            reached = int(np.searchsorted(times, error.time)) if np.isfinite(error.time) else 0
            count = reached if 0 < reached < count == len(times) else count // 2
    return z, y, failure


def _try(solution: FittedModel, data: Trajectories, run: int, cloud_size: int) -> Trial:
    x, t, block = data.states[run], data.times[run], max(_VALUES // data.n_states, 2)
    if (start := start_of(solution._predictor, data, run)) is None:
        return Trial(run, notes=["it has no complete sample to start from, so it is left out"])
    (first, z0), basis, predictor = start, solution._basis, solution._predictor
    compared, drawn = (first + spread(len(t) - first, most) for most in (block, _DRAWN_SAMPLES))
    rows, truth = np.union1d(compared, drawn), np.asarray(x[compared], float)
    z, y, failure = forecast_path(predictor, z0, t[rows], **drives_of(data, run))
    at, cloud = rows.searchsorted(compared), basis.encode(truth)
    whole = np.flatnonzero(complete(cloud))
    cloud = cloud[some := whole[spread(len(whole), cloud_size)]]
    # The data hold neither the hidden states nor the inputs' part: those are the model's own.
    if (seen := solution.model.observation) and not seen.is_direct:
        own = z[at[some]]
        cloud = np.hstack([cloud + own[:, : basis.n] - y[at[some]], own[:, basis.n :]])
    lost = {"misfit": None, "error": None}
    columns = basis._shown(4)
    record = {
        "run": run,
        **(lost if failure else scores(basis, truth, y[at], solution.grid)),
        "times": t[drawn],
        "columns": columns,
        "states": excerpts.cells(x, drawn, columns),
        "forecast": excerpts.decoded(basis, y[rows.searchsorted(drawn)], columns),
    }
    if len(known := np.flatnonzero(complete(y[at]) & ~np.isnan(truth).all(axis=1))):
        k = known[-1]
        record["last"] = t[compared[k]], truth[k].copy(), basis.decode(y[at[k]])
    notes = [f"its forecast {failure}"] * bool(failure)
    if predictor.watch and predictor.watch.met:
        notes.append(
            f"its forecast met the guard at time {min(predictor.watch.met):.6g}, and from there on "
            "no longer follows the fitted equations"
        )
    notes += _beyond_proof(solution, z0, data[run])
    return Trial(run, record, cloud, failure, notes, len(compared) < len(t) - first)


def _beyond_proof(solution: FittedModel, start: Array, run: Trajectories) -> list[str]:
    proof, notes = solution.certificate, list[str]()
    if proof.guard:
        return notes
    if proof.kind == "positive" and (start < 0).any():
        notes.append("it starts below 0, where nothing is proven")
    if (
        proof.Q is not None
        and proof.basin_level is not None
        and not proof.V(start) < proof.basin_level
    ):
        notes.append("it starts outside the proven basin")
    inputs, parameters = ranges(run)
    if proof.input_bound and (np.abs(inputs).max(axis=1) > proof.input_bound).any():
        notes.append("its inputs are larger than those that the proof covers")
    if proof.kind == "positive" and any(low < 0 for low, _ in inputs):
        notes.append("its inputs go below 0, where nothing is proven")
    pairs = zip(parameters, solution.model.layout.parameters, strict=True)
    if any(not low <= value <= high for (value, _), (low, high) in pairs):
        notes.append("its parameters lie outside the fitted range, where nothing is proven")
    return notes
