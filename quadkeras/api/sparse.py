"""`solve` for a sparse problem."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from quadkeras.algorithms import Algorithm, ConvexStart
from quadkeras.algorithms.search import first_result
from quadkeras.algorithms.sparse.discovery import Discovery, discover
from quadkeras.algorithms.sparse.reselection import reselect
from quadkeras.algorithms.sparse.stiff import discover_by_slopes, is_stiff
from quadkeras.algorithms.sparse.terms import Proven, SignedTerms, Terms
from quadkeras.algorithms.task import Fit, Task
from quadkeras.api.noise import NO_GUARANTEE, likeliest_estimate, observed
from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.fitting.admm import fit_convex
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.likelihood.residuals import failed_tests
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
NOT_TO_BE_TRUSTED = "The terms and their standard errors are not to be trusted."
TERMS_IN_DOUBT = "The data cannot tell some terms apart"
_PATTERNED = (
    "No {} model explains these data: its errors follow a pattern, which noise does not. "
    + NOT_TO_BE_TRUSTED
)


class Discovered(NamedTuple):
    """The terms that were `found` among the `terms` under white noise, and their `outcome`."""

    terms: Terms
    found: Discovery
    outcome: Outcome


def solve_sparse(
    problem: Problem, algorithm: Algorithm | None, task: Task, data: Prepared
) -> Discovered:
    """Select the terms on all runs, and test them by a refit without the held-out parts.

    Args:
        problem: gives the class, and the terms that are allowed or required.
        algorithm: what makes the dense start. By default that is a regression.
        task: holds the runs without their held-out parts.
        data: holds all the runs.

    Returns:
        The sparse model under white noise, with its standard errors in the outcome's record.
    """
    allowed, required = problem._terms
    terms: Terms
    if problem._is_positive:
        task = replace(task, kind=CLASSES[problem.stability])
        terms = SignedTerms(task, problem._stability, allowed, required)
        algorithm = algorithm or ConvexStart()  # few samples need a ridge that is chosen
    else:
        terms = Terms(task, problem._stability, allowed, required)

    start = _dense_start(algorithm, task, data.runs)
    task.search.drafts.append(system_from(start.coefficients * allowed, task.training.layout))
    found = _discover(terms, data.runs, start)
    outcome = _outcome(problem, data, task, found, _tested(data, task, found))
    return Discovered(terms, found, _with_doubts(problem, outcome, found))


def sparse_with_noise(problem: Problem, data: Prepared, discovered: Discovered) -> Outcome:
    """Choose the noise, select the terms anew if it is not white, and test the residuals."""
    terms, found, white = discovered
    task = terms.task
    estimate = likeliest_estimate(
        problem, data, task, found.proven.system, None, terms.allowed, is_white=found.is_white
    )
    if estimate is None:
        return white
    with surviving():
        tested = white.tested
        if estimate.levels.kinds:
            found, estimate = reselect(terms, estimate)
            tested = _tested(data, task, found)
        outcome = _outcome(problem, data, task, found, tested)
        return _with_doubts(problem, observed(outcome, estimate, failed_tests(estimate)), found)
    return white


def sparse_so_far(task: Task) -> Outcome | None:
    """Return the latest model of an interrupted fit, or None if it has none yet."""
    if not task.search.drafts:
        return None
    warning = "Its terms are not final, and no stability class has been imposed."
    return Outcome(task, _as_fit(task, task.search.drafts[-1]), None, warnings=[warning])


def _dense_start(algorithm: Algorithm | None, task: Task, runs: Runs) -> System:
    """Return a first fit of all terms, or a system at rest if that fails."""
    with surviving():
        if algorithm is not None:
            return algorithm.run(task, None).system
        regression = Regression.of(runs).with_ridge(1e-7)
        return fit_convex(regression, task.constraints, task.training.frame)
    return _at_rest(task)


def _at_rest(task: Task) -> System:
    layout = task.training.layout
    return system_from(np.zeros((layout.n, layout.size)), layout)


def _discover(terms: Terms, runs: Runs, start: System) -> Discovery:
    """Find the terms by multiple shooting, or from the slopes where that cannot follow the runs."""
    if isinstance(terms, SignedTerms) and is_stiff(runs, start):
        return discover_by_slopes(terms, runs)
    # The start may diverge within a window, which a system at rest cannot.
    starts = [start, _at_rest(terms.task)]
    found = first_result(starts, partial(discover, terms, runs), terms.task.search.deadline)
    assert found is not None
    return found


def _tested(data: Prepared, task: Task, found: Discovery) -> Fit | None:
    """Refit the terms without the held-out parts, if there are any."""
    if data.held:
        with surviving():
            return _as_fit(task, found.refit(task.training.runs))
    return None


def _outcome(
    problem: Problem, data: Prepared, task: Task, found: Discovery, tested: Fit | None
) -> Outcome:
    proven = found.proven
    task = replace(task, kind=CLASSES[proven.stability])
    return Outcome(
        task,
        _as_fit(task, proven.system),
        tested,
        warnings=[*_offset_warnings(problem, data.runs), *_class_warnings(problem, found)],
        record={
            "noise": (found.noise * data.scaling.scale).tolist(),
            "uncertainty": summarise(proven.system, found.covariance),
        },
        explained=proven.cost > _COSTLY,
    )


def _with_doubts(problem: Problem, outcome: Outcome, found: Discovery) -> Outcome:
    """Warn if the terms are not to be trusted, or if others would do as well."""
    if outcome.findings is None:
        is_patterned = not found.is_white
    else:  # Noise of a kind that the noise model lacks has a warning of its own.
        is_patterned = any(finding.blames_form for finding in outcome.findings)
    if is_patterned:
        outcome.warnings.insert(0, _PATTERNED.format(problem._kind_of_terms))
    elif found.replaceable:
        outcome.warnings.insert(0, _replaceable_warning(problem, found))
    return outcome


def _as_fit(task: Task, system: System) -> Fit:
    """Score a sparse system. It has seen all the data, so its `redo` changes nothing."""
    fit: Fit = task.scored(system, lambda _: fit, mask=system.coefficients != 0)
    return fit


def _offset_warnings(problem: Problem, runs: Runs) -> list[str]:
    """Warn of each state that varies too little beside its distance from zero."""
    states = some_states(runs, 1000)
    variation = states.std(axis=0) / np.maximum(abs(states).max(axis=0), 1e-300)
    return [
        f"The state {name} varies by only {share:.0e} of its size, so its terms cannot be told "
        "from a constant's. Subtract its usual value: basis=Shift(...), or --shift in the command."
        for name, share in zip(symbols(problem._names, problem._n), variation, strict=True)
        if 1e-12 < share < _LEAST_VARIATION
    ]


def _replaceable_warning(problem: Problem, found: Discovery) -> str:
    names = ", ".join(problem._term_name(k) for k in found.replaceable[:6])
    return (
        f"{TERMS_IN_DOUBT}: other models fit as well without {names}. "
        "Add runs from other starts, or require the terms that you know."
    )


def _class_warnings(problem: Problem, found: Discovery) -> list[str]:
    """Warn of a class that does not fit, and of a model without a guarantee."""
    warnings = costly_class_warnings(found.proven)
    if problem.stability == "auto" and found.proven.stability == "none":
        warnings.append(NO_GUARANTEE)
    return warnings


def costly_class_warnings(proven: Proven) -> list[str]:
    """Warn if imposing the class has cost the model much of its fit."""
    if proven.cost <= _COSTLY:
        return []
    return [
        f"The class {proven.stability!r} does not fit these data: an unconstrained model "
        "explains them far better. The proof holds for the model, not for the data. "
        f'Try stability="{proven.own_stability}", or "auto".'
    ]
