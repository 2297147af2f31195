"""What a fit reports about itself: errors, warnings and an example, saved with the model."""

from typing import Any

import numpy as np

from quadkeras.algorithms.convex import unconstrained
from quadkeras.algorithms.task import Fit, Task
from quadkeras.data import Trajectories
from quadkeras.data.drives import unvarying
from quadkeras.fitting.judge import LOST, predict, squared_error
from quadkeras.fitting.runs import complete, spread
from quadkeras.layers import Unconstrained
from quadkeras.problem import Problem
from quadkeras.solution import Solution
from quadkeras.storage import fingerprint
from quadkeras.typing import Array

# A class is said not to fit when it errs this many times more than an unconstrained model, and
# by enough to matter.
_MISFIT_FACTOR, _MISFIT_MATTERS = 3.0, 1e-3
_EXAMPLE_SAMPLES, _EXAMPLE_STATES = 600, 6


def assess(task: Task, fit: Fit, errors: dict[str, float], *, held_out: bool) -> dict[str, Any]:
    """`measure`, with the classes' `errors` and what they say about the one that was chosen."""
    found = measure(task, fit, held_out)
    found["warnings"] = [*_class_warnings(task, fit, errors), *found["warnings"]]
    return {**found, "class_errors": {name: _finite(error) for name, error in errors.items()}}


def measure(task: Task, fit: Fit, held_out: bool) -> dict[str, Any]:
    """Measure `fit` on the judge's forecasts, in the user's units."""
    scaling, parts = task.material.scaling, task.material.judge.forecasts
    lost = sum(scaling.unit**2 * part.lost.sum() for part in parts if part.lost is not None)
    total = sum(part.norms.sum() for part in parts if part.norms is not None)
    wrong = squared_error(
        parts, predict(fit.system, parts), scaling.mix * scaling.scale * scaling.reach
    )
    return {
        "error": _finite(np.sqrt((wrong + lost) / max(total, 1e-300))),
        "held_out": held_out,
        "horizon": float(max(part.t[-1] - part.t[0] for part in parts) * scaling.time),
        "projection_error": float(np.sqrt(lost / max(total, 1e-300))),
        "warnings": _error_warnings(task.error(fit), held_out),
    }


def record(
    solution: Solution, found: dict[str, Any], problem: Problem, reduced: list[Array]
) -> None:
    """Put `found` in the model's metadata, with what the final model's proof says of the data."""
    model, certificate, data = solution.model, solution.certificate, problem.data
    z = np.concatenate(reduced)
    z = z[complete(z)]
    coverage = None
    if certificate.kind != "none":
        coverage = float(np.mean(certificate.V(z) < certificate.basin_level))
    notes = [*_drive_warnings(problem), *found["warnings"]]
    if certificate.kind in ("local", "local_trapping"):
        notes.append("The proof is only local: far from the data, this model may diverge.")
    model.metadata = {
        **found,
        "warnings": notes,
        "weights": fingerprint(model),
        "names": None if data.names is None else list(data.names),
        "basin_coverage": coverage,
        "example": _example(data, reduced),
    }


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


def _example(data: Trajectories, reduced: list[Array]) -> dict[str, Any] | None:
    """A thinned copy of a few states of the longest run, for `Solution.plot`."""
    k = max(range(len(data)), key=lambda run: complete(reduced[run][:-1]).sum())
    first = int(np.argmax(complete(reduced[k])))
    rows = first + spread(len(reduced[k]) - first, _EXAMPLE_SAMPLES)
    if data.inputs is not None:  # thinning would change the inputs
        rows = first + np.arange(len(rows))
    count = min(data.n_states, _EXAMPLE_STATES)
    # The middles of equal parts: a field's two ends are often fixed, and show nothing.
    columns = ((np.arange(count) + 0.5) * data.n_states / count).astype(int)
    return {
        "start": reduced[k][first].tolist(),
        "times": data.times[k][rows].tolist(),
        "inputs": None if data.inputs is None else data.inputs[k](data.times[k][rows]).tolist(),
        "parameters": None if data.parameters is None else data.parameters[k].tolist(),
        "columns": columns.tolist(),
        "states": [[_finite(value) for value in row] for row in data.states[k][rows][:, columns]],
    }


def _finite(value: float) -> float | None:
    """JSON has no infinity and no NaN."""
    return float(value) if np.isfinite(value) else None
