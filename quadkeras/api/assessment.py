"""What a fit reports about itself: errors, warnings and excerpts, saved with the model."""

from dataclasses import replace
from typing import Any

import numpy as np

from quadkeras.algorithms.hindcast import hindcast_error, is_chaos
from quadkeras.algorithms.ridges import unconstrained
from quadkeras.algorithms.task import Fit, Task
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.certificates import Certificate
from quadkeras.data.drives import unvarying
from quadkeras.fitting.judge import LOST, predict, squared_error
from quadkeras.fitting.runs import Runs, complete
from quadkeras.layers import Unconstrained
from quadkeras.results import excerpts
from quadkeras.results.excerpts import listed
from quadkeras.results.solution import Solution
from quadkeras.results.storage import fingerprint
from quadkeras.utils.typing import Array

# A class is said not to fit when it errs this many times more than an unconstrained model, and
# by enough to matter.
_MISFIT_FACTOR, _MISFIT_MATTERS = 3.0, 1e-3
_CHUNK = 10_000


def assess(task: Task, fit: Fit, errors: dict[str, float], *, held_out: bool) -> dict[str, Any]:
    """`measure`, with the classes' `errors` and what they say about the one that was chosen."""
    found = measure(task, fit, held_out)
    hindcast = _hindcast_warnings(task, fit) if held_out else []
    found["warnings"] = [*_class_warnings(task, fit, errors), *hindcast, *found["warnings"]]
    return {**found, "class_errors": {name: listed(error) for name, error in errors.items()}}


def measure(task: Task, fit: Fit, held_out: bool) -> dict[str, Any]:
    """Measure `fit` on the judge's forecasts, in the user's units."""
    scaling, parts = task.material.scaling, task.material.judge.forecasts
    paths, weights = predict(fit.system, parts), scaling.mix * scaling.scale * scaling.reach
    lost = np.array([0.0 if p.lost is None else scaling.unit**2 * p.lost.sum() for p in parts])
    sizes = np.array([0.0 if p.norms is None else p.norms.sum() for p in parts])
    wrong = lost + [squared_error([p], [x], weights) for p, x in zip(parts, paths, strict=True)]
    total = max(sizes.sum(), 1e-300)
    misses = np.sqrt(wrong) / np.sqrt(np.maximum(sizes, 1e-300))
    return {
        "error": listed(np.sqrt(wrong.sum() / total)),
        "held_out": held_out,
        "horizon": float(max(part.t[-1] - part.t[0] for part in parts) * scaling.time),
        "projection_error": float(np.sqrt(lost.sum() / total)),
        "forecast_count": len(parts),
        "forecasts": _stretches(task, fit, paths, misses),
        "warnings": _error_warnings(task.error(fit), held_out),
    }


def remeasure(task: Task, fit: Fit, found: dict[str, Any]) -> dict[str, Any]:
    """`found`, with the errors of the model that the class's layer has made of a better one."""
    anew = measure(task, fit, found["held_out"])
    note = (
        "The damping that keeps the proof true after rounding has made the model worse. The error "
        "given is that of the model as it is now. Try another class."
    )
    notes = dict.fromkeys([note, *found["warnings"], *anew["warnings"]])
    return {**found, **anew, "warnings": list(notes)}


def record(solution: Solution, found: dict[str, Any], problem: Problem, fitted: Prepared) -> None:
    """Put `found` in the model's metadata, with what the final model's proof says of the data."""
    model, certificate, data = solution.model, solution.certificate, problem.data
    reduced = [replace(run, x=fitted.scaling.undo(run.guess), smooth=None) for run in fitted.runs]
    seen = [*fitted.whole, *(reduced if fitted.rough else [])] if fitted.is_thinned else reduced
    coverage, farthest = (None, None) if certificate.kind == "none" else _reach(certificate, seen)
    notes = [*_drive_warnings(problem), *found["warnings"]]
    if certificate.kind in ("local", "local_trapping"):
        notes.append("The proof is only local: far from the data, this model may diverge.")
    basis = problem._basis or solution._basis
    spectrum = basis.singular_values
    model.metadata = {
        **found,
        "warnings": notes,
        "weights": fingerprint(model),
        "names": None if data.names is None else list(data.names),
        "basin_coverage": coverage,
        "example": excerpts.example(data, reduced),
        "forecasts": excerpts.forecasts(found.get("forecasts", []), data, basis),
        "cloud": excerpts.cloud(reduced, farthest),
        "singular_values": None if spectrum is None else spectrum.tolist(),
        "data": {"runs": len(data), "samples": sum(map(len, data.times))},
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


def _class_warnings(task: Task, fit: Fit, errors: dict[str, float]) -> list[str]:
    name, error, notes = task.kind.stability, task.error(fit), []
    free = Unconstrained.stability
    if task.kind is Unconstrained and len(errors) > 1:
        runner_up = min((other for other in errors if other != free), key=errors.__getitem__)
        notes.append(
            f"No guarantee fits these data. The best stable class, {runner_up}, has the error "
            f"{errors[runner_up]:.2g}, against {error:.2g} without constraints. This model may "
            "diverge, above all far from the data."
        )
    elif len(errors) == 1 and task.kind is not Unconstrained and _has_room(task, fit):
        # On long forecasts of chaos, either model may win by luck.
        rival, short = unconstrained(task)[1], task.material.judge.short_error
        rival_error = task.error(rival)
        worse = task.error(fit) > _MISFIT_FACTOR * rival_error
        if worse and short(fit.system) > 2 * short(rival.system):
            notes.append(
                f"The class {name!r} does not fit these data: its error is {task.error(fit):.2g}, "
                f"against {rival_error:.2g} without constraints. The proof holds for the model, "
                'but the model is a poor one. Try stability="auto".'
            )
    return notes


def _hindcast_warnings(task: Task, fit: Fit) -> list[str]:
    error = hindcast_error(task, fit)
    if error <= max(LOST, _MISFIT_FACTOR * task.error(fit)) or is_chaos(task, fit):
        return []
    return [
        f"The model follows the held-out ends of the runs, but errs by {error:.2g} on their "
        "earlier parts. Trust it only on states like the last ones, or try another class."
    ]


def _error_warnings(error: float, held_out: bool) -> list[str]:
    notes = []
    if error == np.inf:
        notes.append("The model diverges on the data's own starts. Try a stable class.")
    elif error > LOST:
        notes.append(
            "Forecasts miss much of the data's motion. The data may be noisy, sampled too "
            "coarsely, or not quadratic in these states."
        )
    if not held_out:
        notes.append("Nothing was held out, so the error is that on the training data.")
    return notes


def _drive_warnings(problem: Problem) -> list[str]:
    layout, notes = problem._layout, unvarying(problem.data)
    values = problem.data.parameters
    if values is not None and not notes:
        products = layout.products(values / abs(values).max(axis=0))
        if np.linalg.matrix_rank(products) < layout.blocks:
            notes.append(
                "The parameters do not vary independently, so away from the training values their "
                f"effects can't be learned. Use {layout.blocks} or more runs all over the box."
            )
    return notes


def _has_room(task: Task, fit: Fit) -> bool:
    least = max(_MISFIT_FACTOR * task.material.judge.floor, _MISFIT_MATTERS)
    return task.error(fit) > least and not task.is_learned(fit)


def _stretches(task: Task, fit: Fit, paths: list[Array], misses: Array) -> list[dict[str, Any]]:
    """Of the judge's forecasts, the one of middle error and the worst, in the system's units."""
    scaling, parts = task.material.scaling, task.material.judge.forecasts
    order = np.argsort(misses, kind="stable")
    chosen = list(dict.fromkeys([order[(len(parts) - 1) // 2], order[-1]]))
    if np.isinf(misses).all():  # they ran together, so one that fails makes all fail
        alone = (predict(fit.system, [part])[0] for part in parts)
        chosen = [next((k for k, path in enumerate(alone) if np.isinf(path).any()), 0)]
    with np.errstate(invalid="ignore"):
        return [
            {
                "error": listed(misses[k]),
                "times": parts[k].clock.tolist(),
                "run": parts[k].index,
                "path": listed(scaling.undo(paths[k])),
            }
            for k in chosen
        ]
