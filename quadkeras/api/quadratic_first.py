"""`terms="auto"` begins with the quadratic answer, and keeps it unless other terms are better.

The search of `sparse=True` knows the energy balances, and leads to the quadratic proofs.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from quadkeras.algorithms.forms.search import FormSearch
from quadkeras.algorithms.forms.terms import Coefficients
from quadkeras.api.form_warnings import of_rival
from quadkeras.api.problem import Problem
from quadkeras.api.solution import Solution
from quadkeras.api.sparse import NOT_TO_BE_TRUSTED
from quadkeras.fitting.forms.attempt import Attempt
from quadkeras.fitting.forms.form import FreeTerm
from quadkeras.systems.driven import System, layout_of

_FAR_MORE = 2.0


def as_quadratic(problem: Problem) -> Problem | None:
    """Return the sparse quadratic problem within one of `terms="auto"`, if there is one."""
    if problem.terms != "auto" or problem.equations is not None:
        return None
    try:
        quadratic = replace(problem, terms="quadratic", sparse=True)
    except ValueError:  # It has too many states for that search, or names another term.
        return None
    return quadratic if quadratic._plan is None else None


def terms_of(system: System) -> Coefficients:
    """Return the coefficient of each term that a system has."""
    formulas = layout_of(system).library.formulas
    table = system.coefficients
    return {(i, formulas[k]): float(table[i, k]) for i, k in np.argwhere(table).tolist()}


def is_wider(search: FormSearch, terms: Iterable[FreeTerm]) -> bool:
    """Say whether any of the `terms` is not a quadratic one."""
    quadratic = set(search.plan.layout.library.formulas)
    return any(term.template not in quadratic for term in terms)


def quadratic_stands(solution: Solution, search: FormSearch, attempt: Attempt) -> bool:
    """Say whether the quadratic `solution` is as good as the `attempt` that the search has found.

    If it is, it gains a warning of any other kinds of terms that fit as well.
    """
    assert search.selection is not None
    if _has_lost_track(attempt, solution):
        return True
    own = attempt.form.terms
    terms = terms_of(solution.system)
    if is_wider(search, own) or search.selection.beats(attempt, terms):
        return False
    is_same = set(terms) == {(term.equation, term.template) for term in own}
    if is_same and search.rival and is_wider(search, search.rival):
        solution.model.metadata["warnings"].insert(0, of_rival(search, own, search.rival))
    return True


def _has_lost_track(attempt: Attempt, solution: Solution) -> bool:
    """Say whether an attempt errs by far more than the noise that a sound `solution` has found.

    Where errors grow within a few samples, even the shortest windows are too long for any terms.
    """
    is_sound = not any(warning.endswith(NOT_TO_BE_TRUSTED) for warning in solution.warnings)
    noise = solution.noise
    if not is_sound or noise is None or not noise.all():
        return False
    return bool(np.mean(np.log(attempt.noise / noise)) > np.log(_FAR_MORE))
