"""What a fit reports about itself: errors, warnings and excerpts, saved with the model."""

from dataclasses import replace
from typing import Any

import numpy as np

from quadkeras.api import causes
from quadkeras.api.closing import Closed, best_closure
from quadkeras.api.decoding import Decoding
from quadkeras.api.held_out import forecast_errors
from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.api.recipe import recipe_entry
from quadkeras.api.replay import Forecasters
from quadkeras.api.solution import Solution
from quadkeras.api.verdict import Verdict
from quadkeras.certificates import Certificate
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.runs import Run, Runs, complete, longest, typical_step
from quadkeras.results import excerpts, long_runs, outside_basis, slope_errors
from quadkeras.results.excerpts import listed
from quadkeras.results.predictor import Predictor
from quadkeras.results.spread import packed_covariance
from quadkeras.results.storage import fingerprint
from quadkeras.utils.typing import Array

MET_GUARD = "The model's own runs from the data meet the guard: without it, they would stray."

# The Lyapunov function is evaluated on this many samples at a time, to bound the memory.
_CHUNK_SAMPLES = 10_000


def record(
    solution: Solution, outcome: Outcome, problem: Problem, fitted: Prepared, decoding: Decoding
) -> None:
    """Measure the returned model's errors, and store them and its warnings in its metadata.

    Args:
        solution: the returned model, whose metadata are replaced.
        outcome: what the search found.
        problem: the user's problem.
        fitted: its data, as they were fitted.
        decoding: the model's basis, and how errors are measured through it.
    """
    model = solution.model
    certificate = solution.certificate
    predictor = solution._predictor
    data = problem.data

    forecasters = Forecasters(predictor, fitted, outcome)
    verdict = Verdict.of(forecasters, decoding)
    errors, held_out_misfit = forecast_errors(verdict, forecasters, decoding)
    closed = None
    if forecasters.may_have_closure and verdict.free_misfit > causes.POOR:
        outcome.task.search.progress.now("fitting the closure")
        with surviving():
            closed = best_closure(
                solution._snapshot, fitted, errors["projection_error"], outcome.task.seed
            )

    warnings = [
        *causes.of_drives(problem),
        *outcome.warnings,
        *causes.of_fit(problem, fitted, outcome, verdict, held_out_misfit),
        *causes.of_closure(closed),
    ]
    if not errors["held_out"]:
        warnings.append("Nothing was held out, so the error is that on the training data.")
    if certificate.kind in ("local", "local_trapping"):
        warnings.append("The proof is only local: far from the data, this model may diverge.")
    if predictor.watch and predictor.watch.met:
        warnings.append(MET_GUARD)

    state_runs = [
        replace(run, x=predictor.states_of(fitted.scaling.undo(run.guess)), smooth=None)
        for run in fitted.runs
    ]
    coverage = farthest = None
    if certificate.Q is not None:
        all_states = _all_state_runs(predictor, fitted, state_runs)
        coverage, farthest = _basin_coverage(certificate, all_states)

    basis = decoding.basis or solution._basis
    decoder = basis if decoding.blind is None else decoding.blind.basis
    singular_values = basis.singular_values
    example = excerpts.example(data, state_runs, basis)
    if forecasters.replay.estimating.observation is not None:
        example["start"] = forecasters.replay.starts([longest(fitted.runs)])[0].tolist()
    class_errors = {name: listed(error) for name, error in outcome.class_errors.items()}
    is_noisy = fitted.rough or outcome.observation is not None
    horizon = verdict.horizon * fitted.scaling.time
    prediction = {
        "horizon": horizon,
        "reason": verdict.reason,
        "free_misfit": listed(verdict.free_misfit),
    }

    model.metadata = {
        **errors,
        **outcome.record,
        "misfit": listed(verdict.misfit),
        "noise_misfit": verdict.noise if is_noisy else None,
        "chaos": {"horizon": horizon} if verdict.reason == "chaos" else None,
        "prediction": prediction if verdict.reason else None,
        "class_errors": class_errors or None,
        "warnings": warnings,
        "notes": outcome.notes,
        "weights": fingerprint(model),
        "names": None if data.names is None else list(data.names),
        "grid": data.grid and data.grid._to_json(),
        "basin_coverage": coverage,
        "example": example,
        "forecasts": excerpts.forecasts(errors["forecasts"], data, basis, decoder),
        "cloud": excerpts.cloud(state_runs, farthest),
        "singular_values": None if singular_values is None else singular_values.tolist(),
        "data": {"runs": len(data), "samples": sum(map(len, data.times))},
        "recipe": recipe_entry(problem, fitted, outcome),
    }
    if data.inputs:
        samples = [signal(t) for signal, t in zip(data.inputs, data.times, strict=True)]
        model.metadata["mean_inputs"] = np.concatenate(samples).mean(axis=0).tolist()
    _record_uncertainty(solution, outcome, problem, fitted)
    _record_long_runs(model.metadata, verdict, closed, fitted)


def _record_long_runs(
    metadata: dict[str, Any], verdict: Verdict, closed: Closed | None, fitted: Prepared
) -> None:
    """Add the entries of a model that cannot follow its data for long."""
    scaling = fitted.scaling
    if closed is not None:
        metadata["closure"] = closed.closure.to_json()
        metadata["variance_ratio"] = closed.variance_ratio
    if verdict.valid_time is None:
        return
    metadata["valid_time"] = verdict.valid_time * scaling.time
    if fitted.validator.is_turbulent:
        runs = [scaling.undo(run.x) for run in fitted.runs]
        step = typical_step(fitted.runs) * scaling.time
        with surviving():
            metadata["data_statistics"] = long_runs.statistics(runs, step)


def _record_uncertainty(
    solution: Solution, outcome: Outcome, problem: Problem, fitted: Prepared
) -> None:
    """Add the entries that `results/uncertainty.py` reads to the model's metadata."""
    metadata = solution.model.metadata
    example = metadata["example"]
    metadata["interval"] = typical_step(fitted.runs)
    example["outside_basis"] = outside_basis.excerpt(solution._basis, problem.data)
    if "uncertainty" in metadata or outcome.is_form:
        return

    runs = fitted.runs
    covariance = outcome.covariance
    if fitted.scaling.unmix is not None:  # The model's own states are not whitened.
        mix = fitted.scaling.mix
        runs = [replace(run, x=run.guess @ mix, smooth=None) for run in runs]
        covariance = None
    if covariance is None or len(covariance) > slope_errors.MOST_JOINT:
        example["stretches"] = slope_errors.excerpt(runs, solution._predictor.delay)
    else:
        metadata["covariance"] = packed_covariance(covariance)


def _all_state_runs(predictor: Predictor, fitted: Prepared, state_runs: list[Run]) -> Runs:
    """Return all samples in the system's coordinates. `state_runs` are those that were fitted."""
    if not fitted.is_thinned:
        return state_runs
    runs = [replace(run, x=predictor.states_of(run.x)) for run in fitted.whole]
    if fitted.rough:
        # Data with gaps may have no complete sample, but their smooth curves do.
        runs += state_runs
    return runs


def _basin_coverage(certificate: Certificate, runs: Runs) -> tuple[float, Array | None]:
    """Return the share of the complete samples in the proven basin, and the one of largest `V`."""
    inside = 0
    total = 0
    highest = -np.inf
    farthest = None
    for run in runs:
        for chunk in np.split(run.x, range(_CHUNK_SAMPLES, len(run), _CHUNK_SAMPLES)):
            states = chunk[complete(chunk)]
            V = certificate.V(states)
            inside += int(np.sum(certificate.basin_level > V))
            total += len(V)
            if V.max(initial=highest) > highest:
                highest = V.max()
                farthest = states[V.argmax()]
    return inside / total, farthest
