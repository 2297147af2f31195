"""What a fit reports about itself: errors, warnings and excerpts, saved with the model."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from quadkeras.api import causes
from quadkeras.api.decoding import Decoding
from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.api.replay import Forecasters
from quadkeras.api.solution import Solution
from quadkeras.api.verdict import Verdict, tolerance
from quadkeras.certificates import Certificate
from quadkeras.fitting.chaos import longest
from quadkeras.fitting.runs import Run, Runs, complete, typical_step
from quadkeras.fitting.validator import Forecaster, Validator
from quadkeras.results import excerpts, outside_basis, slope_errors, uncertainty
from quadkeras.results.excerpts import listed
from quadkeras.results.predictor import Predictor
from quadkeras.results.storage import fingerprint
from quadkeras.utils.typing import Array

MET_GUARD = "The model's own runs from the data meet the guard: without it, they would stray."

# The Lyapunov function is evaluated on this many samples at a time, to bound the memory.
_CHUNK_SAMPLES = 10_000
# A saved forecast is thinned to at most this many samples.
_SAVED_SAMPLES = 256
# Two errors within this factor count as equal.
_EQUAL_ERRORS = 1.05
# A loose tolerance is enough to tell whether a forecast diverges.
_DIVERGENCE_RTOL = 1e-5
# Keeps a division by the size of all-zero data finite.
_TINY = 1e-300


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
    has_held_out = forecasters.tested is not None
    errors, held_out_misfit = _forecast_errors(verdict, forecasters, decoding)

    warnings = [
        *causes.of_drives(problem),
        *outcome.warnings,
        *causes.of_fit(problem, fitted, outcome, verdict, held_out_misfit),
    ]
    if not has_held_out:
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
        "held_out": has_held_out,
        "class_errors": class_errors or None,
        "warnings": warnings,
        "notes": outcome.notes,
        "weights": fingerprint(model),
        "names": None if data.names is None else list(data.names),
        "grid": data.grid and data.grid._to_json(),
        "basin_coverage": coverage,
        "example": example,
        "forecasts": excerpts.forecasts(errors["forecasts"], data, basis),
        "cloud": excerpts.cloud(state_runs, farthest),
        "singular_values": None if singular_values is None else singular_values.tolist(),
        "data": {"runs": len(data), "samples": sum(map(len, data.times))},
    }
    _record_uncertainty(solution, outcome, problem, fitted)


def _record_uncertainty(
    solution: Solution, outcome: Outcome, problem: Problem, fitted: Prepared
) -> None:
    """Add the entries that `results/uncertainty.py` reads to the model's metadata."""
    metadata = solution.model.metadata
    example = metadata["example"]
    metadata["interval"] = typical_step(fitted.runs)
    example["outside_basis"] = outside_basis.excerpt(solution._basis, problem.data)
    if "uncertainty" in metadata:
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
        metadata["covariance"] = uncertainty.packed_covariance(covariance)


def _forecast_errors(
    verdict: Verdict, forecasters: Forecasters, decoding: Decoding
) -> tuple[dict[str, Any], float]:
    """Forecast the held-out parts, or the training runs if there are none, and measure the errors.

    The returned model has seen the held-out parts, and `tested`, which has not, is another model.
    Neither may flatter the result, so the worse of the two counts.

    Returns:
        The metadata's entries, whose errors are relative to the data's norm; and the misfit on the
        held-out parts, which is relative to their motion, or 0 without `tested`.
    """
    validator = decoding.tested(verdict.validator)
    scaling = forecasters.data.scaling
    tested = forecasters.tested
    replay = forecasters.returned
    groups = validator.parts(verdict.level)
    rtol = tolerance(validator, verdict.level, validator.rtol)

    if tested is None:
        parts = groups[-1]
        paths = replay(parts, rtol)
        held_out_misfit = 0.0
    else:
        parts = groups[0]
        paths = _worse_paths(validator, parts, tested(parts, rtol), replay(parts, rtol))
        held_out_misfit = validator.misfit(parts, paths)

    squared_errors = scaling.unit**2 * validator.squares(parts, paths)
    outside_basis = sum(0.0 if part.lost is None else part.lost.sum() for part in parts)
    squared_projection_error = scaling.unit**2 * outside_basis
    squared_norms = np.array([0.0 if part.norms is None else part.norms.sum() for part in parts])
    total = max(squared_norms.sum(), _TINY)
    relative_errors = np.sqrt(squared_errors) / np.sqrt(np.maximum(squared_norms, _TINY))

    if np.isinf(relative_errors).all():
        # They were integrated together, so one that diverges makes all fail.
        saved = [_first_diverging(tested or replay, parts)]
    else:
        saved = _median_and_worst(relative_errors)

    entries = {
        "error": listed(np.sqrt(squared_errors.sum() / total)),
        "horizon": float(max(part.t[-1] - part.t[0] for part in parts) * scaling.time),
        "projection_error": float(np.sqrt(squared_projection_error / total)),
        "forecast_count": len(parts),
        "forecasts": [
            _saved_forecast(parts[k], scaling.undo(paths[k]), relative_errors[k]) for k in saved
        ],
    }
    return entries, held_out_misfit


def _worse_paths(
    validator: Validator, parts: Runs, tested: list[Array], returned: list[Array]
) -> list[Array]:
    """Return the `returned` model's forecasts if they are clearly worse, and else the `tested`."""
    tested_misfit = validator.misfit(parts, tested)
    returned_misfit = validator.misfit(parts, returned)
    if returned_misfit > _EQUAL_ERRORS * tested_misfit + validator.resolution:
        return returned
    return tested


def _median_and_worst(errors: Array) -> list[int]:
    """Return the indices of the median and of the largest error, once if they are the same."""
    order = np.argsort(errors, kind="stable")
    median = order[(len(errors) - 1) // 2]
    worst = order[-1]
    return [median] if median == worst else [median, worst]


def _first_diverging(forecast: Forecaster, parts: Runs) -> int:
    """Return the index of the first part whose forecast diverges on its own, or 0 if none does."""
    for k, part in enumerate(parts):
        path = forecast([part], _DIVERGENCE_RTOL)[0]
        if np.isinf(path).any():
            return k
    return 0


def _saved_forecast(part: Run, path: Array, error: float) -> dict[str, Any]:
    """Return a thinned forecast as JSON, for plots of a model that has lost its data."""
    stride = math.ceil(len(part) / _SAVED_SAMPLES)
    return {
        "error": listed(error),
        "times": part.clock[::stride].tolist(),
        "run": part.index,
        "path": listed(path[::stride]),
    }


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
