"""What a fit reports about itself: errors and excerpts, saved with the model."""

from dataclasses import replace
from typing import Any

import numpy as np

from quadkeras.algorithms.task import Fit
from quadkeras.api import causes
from quadkeras.api.decoding import Decoding
from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.api.solution import Solution
from quadkeras.api.verdict import Replay, Verdict, tolerance
from quadkeras.certificates import Certificate
from quadkeras.fitting.chaos import longest
from quadkeras.fitting.runs import Run, Runs, complete
from quadkeras.results import excerpts
from quadkeras.results.excerpts import listed
from quadkeras.results.storage import fingerprint
from quadkeras.utils.typing import Array

_CHUNK, _SHOWN = 10_000, 256
MET_GUARD = "The model's own runs from the data meet the guard: without it, they would stray."


def record(
    solution: Solution, outcome: Outcome, problem: Problem, fitted: Prepared, decoding: Decoding
) -> None:
    """Judge the model that is returned, and put the findings in its metadata."""
    model, certificate, data = solution.model, solution.certificate, problem.data
    replay = Replay(predictor := solution._predictor, fitted.scaling)
    verdict = Verdict.of(replay, fitted, decoding)
    held_out = bool(fitted.held) and outcome.tested is not None
    found, unseen = _errors(verdict, replay, outcome.tested if held_out else None)
    notes = [
        *causes.of_drives(problem),
        *outcome.warnings,
        *causes.of_fit(problem, fitted, outcome, verdict, unseen),
        *["Nothing was held out, so the error is that on the training data."] * (not held_out),
    ]
    if certificate.kind in ("local", "local_trapping"):
        notes.append("The proof is only local: far from the data, this model may diverge.")
    if predictor.watch and predictor.watch.met:
        notes.append(MET_GUARD)
    reduced = [
        replace(run, x=predictor.states_of(fitted.scaling.undo(run.guess)), smooth=None)
        for run in fitted.runs
    ]
    seen = reduced
    if fitted.is_thinned:
        seen = [replace(run, x=predictor.states_of(run.x)) for run in fitted.whole]
        seen += reduced * fitted.rough
    coverage, farthest = (None, None) if certificate.Q is None else _reach(certificate, seen)
    basis = decoding.basis or solution._basis
    example = excerpts.example(data, reduced, basis)
    if predictor.hidden:
        example["start"] = replay.start(longest(fitted.runs)).tolist()
    model.metadata = {
        **found,
        **outcome.record,
        "misfit": listed(verdict.misfit),
        "noise_misfit": verdict.noise if fitted.rough else None,
        "chaos": {"horizon": verdict.horizon * fitted.scaling.time} if verdict.level else None,
        "held_out": held_out,
        "class_errors": {name: listed(e) for name, e in outcome.class_errors.items()} or None,
        "warnings": notes,
        "notes": outcome.notes,
        "weights": fingerprint(model),
        "names": None if data.names is None else list(data.names),
        "grid": data.grid and data.grid._to_json(),
        "basin_coverage": coverage,
        "example": example,
        "forecasts": excerpts.forecasts(found["forecasts"], data, basis),
        "cloud": excerpts.cloud(reduced, farthest),
        "singular_values": None
        if basis.singular_values is None
        else basis.singular_values.tolist(),
        "data": {"runs": len(data), "samples": sum(map(len, data.times))},
    }


def _errors(verdict: Verdict, replay: Replay, tested: Fit | None) -> tuple[dict[str, Any], float]:
    """The errors as shares of the data's size, and the held-out one as a share of their motion.

    The model that is returned has seen the held-out parts, and the one that has not is another
    model. Neither may flatter the result, so the worse of the two counts.
    """
    validator, scaling = verdict.validator, replay.scaling
    parts = validator.parts(verdict.level)[0 if tested else -1]
    rtol = tolerance(validator, verdict.level, validator.rtol)
    options = [tested.forecast(parts, rtol)] if tested else []
    options.append(replay(parts, rtol))
    first, last = (validator.misfit(parts, paths) for paths in (options[0], options[-1]))
    paths = options[-1] if last > 1.05 * first + validator.resolution else options[0]
    wrong = scaling.unit**2 * validator.squares(parts, paths)
    lost = scaling.unit**2 * sum(0.0 if p.lost is None else p.lost.sum() for p in parts)
    sizes = np.array([0.0 if p.norms is None else p.norms.sum() for p in parts])
    total, misses = max(sizes.sum(), 1e-300), np.sqrt(wrong) / np.sqrt(np.maximum(sizes, 1e-300))
    # Of the forecasts, the one of middle error and the worst are kept.
    order = np.argsort(misses, kind="stable")
    chosen = list(dict.fromkeys([order[(len(parts) - 1) // 2], order[-1]]))
    if np.isinf(misses).all():  # they ran together, so one that fails makes all fail
        alone = ((tested.forecast if tested else replay)([part], 1e-5)[0] for part in parts)
        chosen = [next((k for k, path in enumerate(alone) if np.isinf(path).any()), 0)]
    found = {
        "error": listed(np.sqrt(wrong.sum() / total)),
        "horizon": float(max(part.t[-1] - part.t[0] for part in parts) * scaling.time),
        "projection_error": float(np.sqrt(lost / total)),
        "forecast_count": len(parts),
        "forecasts": [_stretch(parts[k], scaling.undo(paths[k]), misses[k]) for k in chosen],
    }
    return found, validator.misfit(parts, paths) if tested else 0.0


def _stretch(part: Run, path: Array, error: float) -> dict[str, Any]:
    rows = slice(None, None, -(-len(part) // _SHOWN))
    return {
        "error": listed(error),
        "times": part.clock[rows].tolist(),
        "run": part.index,
        "path": listed(path[rows]),
    }


def _reach(certificate: Certificate, runs: Runs) -> tuple[float, Array | None]:
    """The share of the complete samples in the proven basin, and the one that is farthest out."""
    inside, count, most, farthest = 0, 0, -np.inf, None
    for run in runs:
        for z in np.split(run.x, range(_CHUNK, len(run), _CHUNK)):
            V = certificate.V(z := z[complete(z)])
            inside, count = inside + int(np.sum(certificate.basin_level > V)), count + len(V)
            if V.max(initial=most) > most:
                most, farthest = V.max(), z[V.argmax()]
    return inside / count, farthest
