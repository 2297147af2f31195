"""`solve` for a sparse problem."""

from dataclasses import replace

import numpy as np

from quadkeras.algorithms import Algorithm, ConvexStart
from quadkeras.algorithms.discovery import Discovery, discover, refit
from quadkeras.algorithms.multiple_shooting import shooting
from quadkeras.algorithms.stiff import discover_by_slopes, is_stiff, refit_by_slopes
from quadkeras.algorithms.task import Fit, Task
from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.fitting.admm import fit_convex
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.regression import Regression
from quadkeras.fitting.runs import Runs, some_states
from quadkeras.layers import CLASSES
from quadkeras.results.uncertainty import summarise
from quadkeras.systems.driven import System, system_from
from quadkeras.systems.naming import symbols

# A class that costs more than this many terms' worth of χ² is at odds with the data.
_COSTLY = 3.0
# Exact zeros allow no shift, and below this share float64 cannot tell a state from its square.
_LEAST_VARIATION = 1e-4


def solve_sparse(
    problem: Problem, algorithm: Algorithm | None, task: Task, data: Prepared
) -> Outcome:
    """Select the terms on all runs. They are tested by a refit without the held-out parts."""
    runs, training = data.runs, task.training
    if problem._is_positive:  # Its signs narrow the search, so they hold from the start.
        task = replace(task, kind=CLASSES[problem.stability])
        algorithm = algorithm or ConvexStart()  # few samples need a ridge that is chosen
    if algorithm is None:
        start = fit_convex(Regression.of(runs).with_ridge(1e-7), task.constraints, training.frame)
    else:
        start = algorithm.run(task, None).system
    allowed, required = problem._terms
    task.search.drafts.append(system_from(start.coefficients * allowed, training.layout))
    if stiff := problem._is_positive and is_stiff(runs, start):
        found = discover_by_slopes(task, runs, allowed, required)
    else:
        with surviving() as failed:
            found = discover(task, runs, start, problem._stability, allowed, required)
        if failed:
            # The start diverged within a window, which a system at rest cannot.
            start = system_from(0 * start.coefficients, training.layout)
            found = discover(task, runs, start, problem._stability, allowed, required)
    keep, tested = found.system.coefficients != 0, None
    if data.held and stiff:
        tested = _scored(task, refit_by_slopes(task, training.runs, keep))
    elif data.held:
        objective, system = shooting(task, training.runs, found.system), found.system
        for objective.slack in sorted({1.0, found.slack}, reverse=True):
            system = refit(task, objective, system, keep)
        tested = _scored(task, system)
    task = replace(task, kind=CLASSES[found.stability])
    record = {
        "noise": (found.noise * data.scaling.scale).tolist(),
        "uncertainty": summarise(found.system, found.covariance),
    }
    notes = [*_far_from_zero(problem, runs), *_warnings(problem, found)]
    fit, explained = _scored(task, found.system), found.cost > _COSTLY
    return Outcome(task, fit, tested, warnings=notes, record=record, explained=explained)


def sparse_so_far(task: Task) -> Outcome | None:
    """The last draft of an interrupted fit."""
    if not (drafts := task.search.drafts):
        return None
    note = "Its terms are not final, and no stability class has been imposed."
    return Outcome(task, _scored(task, drafts[-1]), None, warnings=[note])


def _scored(task: Task, system: System) -> Fit:
    fit: Fit = task.scored(system, lambda _: fit, mask=system.coefficients != 0)
    return fit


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
            'a lifting, or a dense fit with hidden="auto". Or the noise is correlated in time.'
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
            f'Try stability="{found.suits}", or "auto".'
        )
    if problem.stability == "auto" and found.stability == "none":
        notes.append(
            "No guarantee fits these data. This model may diverge far from them. "
            'Use stability="bounded" for a proof.'
        )
    return notes
