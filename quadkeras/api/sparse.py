"""`solve` for a sparse problem."""

from dataclasses import replace
from typing import Any

import numpy as np

from quadkeras.algorithms import Algorithm
from quadkeras.algorithms.discovery import Discovery, discover, refit
from quadkeras.algorithms.shooting_steps import shooter_for
from quadkeras.algorithms.task import Fit, Task
from quadkeras.api import assessment
from quadkeras.api.problem import Problem
from quadkeras.fitting.admm import fit_convex
from quadkeras.fitting.regression import Regression
from quadkeras.fitting.runs import Runs, some_states
from quadkeras.layers import CLASSES
from quadkeras.results.uncertainty import summarise
from quadkeras.systems.driven import system_from
from quadkeras.systems.naming import symbols

# A class that costs more than this many terms' worth of χ² is at odds with the data.
_COSTLY = 3.0
# Exact zeros allow no shift, and below this share float64 cannot tell a state from its square.
_LEAST_VARIATION = 1e-4


def solve_sparse(
    problem: Problem, algorithm: Algorithm | None, task: Task, runs: Runs, held_out: bool
) -> tuple[Task, Fit, dict[str, Any]]:
    """Select the terms on all `runs`. The held-out error is that of a refit without its parts."""
    material = task.material
    if algorithm is None:
        start = fit_convex(Regression.of(runs).with_ridge(1e-7), task.constraints, material.frame)
    else:
        start = algorithm._run(task, None).system
    allowed, required = problem._terms
    material.drafts.append(system_from(start.coefficients * allowed, material.layout))
    found = discover(
        runs, start, problem.stability, allowed, required, task.progress, material.drafts.append
    )
    keep, tested = found.system.coefficients != 0, found.system
    if held_out:
        shooter = shooter_for(material.runs, tested)
        for shooter.slack in sorted({1.0, found.slack}, reverse=True):
            tested = refit(shooter, tested, keep)

    task = replace(task, kind=CLASSES[found.stability])
    measured: Fit = task.judged(tested, lambda _: measured, keep)
    record = assessment.measure(task, measured, held_out)
    record["warnings"] = [
        *_far_from_zero(problem, runs),
        *_warnings(problem, found),
        *record["warnings"],
    ]
    record["noise"] = (found.noise * material.scaling.scale).tolist()
    record["uncertainty"] = summarise(found.system, found.covariance)
    return task, replace(measured, system=found.system), record


def sparse_so_far(task: Task) -> tuple[Task, Fit, dict[str, Any]] | None:
    """The last draft of an interrupted fit."""
    if not (drafts := task.material.drafts):
        return None
    fit: Fit = task.judged(drafts[-1], lambda _: fit, drafts[-1].coefficients != 0)
    record = assessment.measure(task, fit, held_out=False)
    record["warnings"].append("Its terms are not final, and no stability class has been imposed.")
    return task, fit, record


def _far_from_zero(problem: Problem, runs: Runs) -> list[str]:
    z = some_states(runs, 1000)
    variation = z.std(axis=0) / np.maximum(abs(z).max(axis=0), 1e-300)
    return [
        f"The state {name} varies by only {share:.0e} of its size, so its terms cannot be told "
        "from a constant's. Subtract its usual value: basis=Shift(...), or --shift in the command."
        for name, share in zip(symbols(problem._names, problem._n), variation, strict=True)
        if 1e-12 < share < _LEAST_VARIATION
    ]


def _warnings(problem: Problem, found: Discovery) -> list[str]:
    notes = []
    if not found.white:
        notes.append(
            "No quadratic model explains these data: its errors follow a pattern, which noise does "
            "not. The terms and their standard errors are not to be trusted. The system may need "
            "lifting or a state that was not measured, or the noise may be correlated in time."
        )
    elif found.rivals:
        names = ", ".join(problem._term_name(k) for k in found.rivals[:6])
        notes.append(
            f"The data cannot tell some terms apart: other models fit as well without {names}. "
            "Add runs from other starts, or require the terms that you know."
        )
    if found.cost > _COSTLY:
        notes.append(
            f"The class {found.stability!r} does not fit these data: an unconstrained model "
            "explains them far better. The proof holds for the model, not for the data. "
            'Try stability="auto".'
        )
    if problem.stability == "auto" and found.stability == "none":
        notes.append("No guarantee fits these data. This model may diverge far from them.")
    return notes
