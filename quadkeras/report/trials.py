"""Forecasts of the runs that a user hands to a report. The runs may be too large for memory."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from quadkeras.certificates.wording import holds_at_any_time
from quadkeras.data import Trajectories
from quadkeras.data.drives import ranges
from quadkeras.fitting.runs import complete, spread
from quadkeras.report.scoring import scores
from quadkeras.results import excerpts
from quadkeras.results.fitted import FittedModel
from quadkeras.results.linear_rival import rival_of
from quadkeras.results.predictor import Predictor
from quadkeras.results.runs import check_data, drives_of, start_of
from quadkeras.systems import SimulationError
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array

# The most runs that are forecast.
_RUNS = 12
# The most samples and states of a run that are drawn against time.
_DRAWN_SAMPLES = 1500
_DRAWN_STATES = 4
# The most samples, of all runs together, that are drawn beside the proven set.
_CLOUD_SAMPLES = 500
# The most values of a run that are read at once.
_VALUES = 5_000_000


@dataclass
class Trial:
    """One given run and its forecast.

    Attributes:
        run: its index in the data.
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
        """The length of time that the forecast covers."""
        return float(np.ptp(self.record["times"])) if self.record else 0.0


def try_runs(solution: FittedModel, data: Trajectories) -> list[Trial]:
    """Forecast some evenly spread runs of `data`, each from its first complete sample."""
    check_data(solution, data)
    runs = spread(len(data), _RUNS).tolist()
    return [_try_run(solution, data, run, _CLOUD_SAMPLES // len(runs)) for run in runs]


def forecast_path(
    predictor: Predictor, start: Array, times: Array, **drives: Any
) -> tuple[Array, Array, str | None]:
    """Simulate as far along `times` as the model gets.

    Args:
        predictor: the model.
        start: `(n,)`, the system's state at `times[0]`.
        times: `(T,)`.
        **drives: `inputs` and `parameters`, each of which may be None.

    Returns:
        The system's states `(T, n)` and the basis's coordinates `(T, r)`, both NaN from where the
        simulation fails; and why it failed, or None.
    """
    z = np.full((len(times), len(start)), np.nan)
    y = np.full((len(times), predictor.basis.n), np.nan)
    if drives["inputs"] is not None:  # Samples on all of `times` would not fit a shorter try.
        drives["inputs"] = Signal(drives["inputs"], times, predictor.interpolation)
    failure = None
    count = len(times)
    while count:
        try:
            z[:count], y[:count] = predictor.path(start, times[:count], **drives)
            break
        except SimulationError as error:
            if failure is None:
                how = "diverged" if error.diverged else "could not be continued"
                failure = f"{how} at time {error.time:.6g}"
            count = _shorter_try(times, count, error.time)
    return z, y, failure


def _shorter_try(times: Array, count: int, failure_time: float) -> int:
    """Return how many times to try after `count` failed: first up to the failure, then half."""
    was_first_try = count == len(times)
    if was_first_try and np.isfinite(failure_time):
        reached = int(np.searchsorted(times, failure_time))
        if 0 < reached < count:
            return reached
    return count // 2


def _try_run(solution: FittedModel, data: Trajectories, run: int, cloud_size: int) -> Trial:
    """Forecast one run, and keep what the page needs of it."""
    predictor = solution._predictor
    basis = solution._basis
    x = data.states[run]
    t = data.times[run]
    start = start_of(predictor, data, run)
    if start is None:
        return Trial(run, notes=["it has no complete sample to start from, so it is left out"])
    first, z0 = start

    # Some of the run's rows are compared, and some are drawn. One simulation serves both.
    row_count = len(t) - first
    compared = first + spread(row_count, max(_VALUES // data.n_states, 2))
    drawn = first + spread(row_count, _DRAWN_SAMPLES)
    simulated = np.union1d(compared, drawn)
    truth = np.asarray(x[compared], float)
    z, y, failure = forecast_path(predictor, z0, t[simulated], **drives_of(data, run))
    z_compared = z[simulated.searchsorted(compared)]
    y_compared = y[simulated.searchsorted(compared)]
    y_drawn = y[simulated.searchsorted(drawn)]

    cloud = _cloud(solution, truth, z_compared, y_compared, cloud_size)
    record: dict[str, Any] = {"run": run, "misfit": None, "error": None}
    if not failure:
        record |= scores(basis, truth, y_compared, solution.grid)
    columns = basis._shown(_DRAWN_STATES)
    record["times"] = t[drawn]
    record["columns"] = columns
    record["states"] = excerpts.cells(x, drawn, columns)
    record["forecast"] = excerpts.decoded(basis, y_drawn, columns)
    record["origin"] = {"start": z0, **drives_of(data, run)}
    rival = rival_of(predictor, solution._measured)
    rival_start = None if rival is None else start_of(rival, data, run)
    if rival is not None and rival_start is not None and rival_start[0] == first:
        _, y_linear, _ = forecast_path(rival, rival_start[1], t[simulated], **drives_of(data, run))
        record["linear"] = y_linear[simulated.searchsorted(drawn)][:, columns]
        of_linear = scores(basis, truth, y_linear[simulated.searchsorted(compared)], solution.grid)
        record["linear_misfit"] = of_linear["misfit"]
    has_data = ~np.isnan(truth).all(axis=1)
    in_both = np.flatnonzero(complete(y_compared) & has_data)
    if len(in_both):
        last = in_both[-1]
        record["last"] = (t[compared[last]], truth[last].copy(), basis.decode(y_compared[last]))

    notes = _forecast_notes(predictor, failure) + _beyond_proof(solution, z0, data[run])
    return Trial(run, record, cloud, failure, notes, thinned=len(compared) < row_count)


def _cloud(solution: FittedModel, truth: Array, z: Array, y: Array, size: int) -> Array:
    """Return up to `size` complete samples of `truth`, in the system's coordinates.

    `z` and `y` are the forecast at the same times, as from `forecast_path`.
    """
    basis = solution._basis
    encoded = basis.encode(truth)
    complete_rows = np.flatnonzero(complete(encoded))
    rows = complete_rows[spread(len(complete_rows), size)]
    observation = solution.model.observation
    if not observation or observation.is_direct:
        return encoded[rows]
    if observation.readout is not None:
        return z[rows]
    # The data hold neither the hidden states nor the inputs' part: those are the model's own.
    measured = encoded[rows] + z[rows, : basis.n] - y[rows]
    hidden = z[rows, basis.n :]
    return np.hstack([measured, hidden])


def _forecast_notes(predictor: Predictor, failure: str | None) -> list[str]:
    """Return the warnings about the forecast that `predictor` has just made."""
    notes = []
    if failure:
        notes.append(f"its forecast {failure}")
    if predictor.watch and predictor.watch.met:
        notes.append(
            f"its forecast met the guard at time {min(predictor.watch.met):.6g}, and from there on "
            "no longer follows the fitted equations"
        )
    return notes


def _beyond_proof(solution: FittedModel, start: Array, run: Trajectories) -> list[str]:
    """Return a warning for each way in which the proof does not cover `run`."""
    proof = solution.certificate
    if proof.guard:  # That proof covers every start and every drive.
        return []
    notes = []
    if proof.kind == "positive" and (start < 0).any():
        notes.append("it starts below 0, where nothing is proven")
    if proof.Q is not None and proof.basin_level is not None:
        is_in_basin = proof.V(start) < proof.basin_level
        if not is_in_basin:
            notes.append("it starts outside the proven basin")
    input_ranges, parameter_ranges = ranges(run)
    if solution.model.layout.timed and not holds_at_any_time(proof):
        input_ranges += ((run.times[0][0], run.times[0][-1]),)
    limits = zip(input_ranges, proof.input_bound or (), strict=False)
    if any(max(-low, high) > bound for (low, high), bound in limits):
        notes.append("its inputs are larger than those that the proof covers")
    if proof.kind == "positive" and any(low < 0 for low, _ in input_ranges):
        notes.append("its inputs go below 0, where nothing is proven")
    values = [value for value, _ in parameter_ranges]  # In one run, each has one value.
    pairs = zip(values, solution.model.layout.parameters, strict=True)
    if not all(low <= value <= high for value, (low, high) in pairs):
        notes.append("its parameters lie outside the fitted range, where nothing is proven")
    return notes
