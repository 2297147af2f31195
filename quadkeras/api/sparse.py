"""`solve` for a sparse problem."""

from dataclasses import replace

import numpy as np

from quadkeras.algorithms import Algorithm, ConvexStart
from quadkeras.algorithms.sparse.discovery import Discovery, discover
from quadkeras.algorithms.sparse.stiff import discover_by_slopes, is_stiff
from quadkeras.algorithms.sparse.terms import SignedTerms, Terms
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
    if problem._is_positive:
        task = replace(task, kind=CLASSES[problem.stability])
        algorithm = algorithm or ConvexStart()  # few samples need a ridge that is chosen
    kind = SignedTerms if problem._is_positive else Terms
    terms = kind(task, problem._stability, *problem._terms)
    start = _dense_start(algorithm, task, runs)
    task.search.drafts.append(system_from(start.coefficients * terms.allowed, training.layout))
    found = _discovered(terms, runs, start)
    tested = None
    if data.held:
        with surviving():
            tested = _scored(task, found.refit(training.runs))
    task = replace(task, kind=CLASSES[found.proven.stability])
    record = {
        "noise": (found.noise * data.scaling.scale).tolist(),
        "uncertainty": summarise(found.proven.system, found.covariance),
    }
    notes = [*_far_from_zero(problem, runs), *_warnings(problem, found)]
    fit, explained = _scored(task, found.proven.system), found.proven.cost > _COSTLY
    return Outcome(task, fit, tested, warnings=notes, record=record, explained=explained)


def _dense_start(algorithm: Algorithm | None, task: Task, runs: Runs) -> System:
    """Return a first fit of all terms, or a system at rest if that fails."""
    training = task.training
    with surviving():
        if algorithm is not None:
            return algorithm.run(task, None).system
        return fit_convex(Regression.of(runs).with_ridge(1e-7), task.constraints, training.frame)
    return system_from(np.zeros((training.layout.n, training.layout.size)), training.layout)


def _discovered(terms: Terms, runs: Runs, start: System) -> Discovery:
    if isinstance(terms, SignedTerms) and is_stiff(runs, start):
        return discover_by_slopes(terms, runs)
    with surviving():
        return discover(terms, runs, start)
    # The start diverged within a window, which a system at rest cannot.
    return discover(terms, runs, system_from(0 * start.coefficients, terms.task.training.layout))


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
    if found.proven.cost > _COSTLY:
        notes.append(
            f"The class {found.proven.stability!r} does not fit these data: an unconstrained model "
            "explains them far better. The proof holds for the model, not for the data. "
            f'Try stability="{found.proven.suits}", or "auto".'
        )
    if problem.stability == "auto" and found.proven.stability == "none":
        notes.append(
            "No guarantee fits these data. This model may diverge far from them. "
            'Use stability="bounded" for a proof.'
        )
    return notes
