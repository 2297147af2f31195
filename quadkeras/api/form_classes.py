"""The stability class of a fitted form.

Free terms may be moved into a class, as a sparse model's are. Known equations keep their constants,
so they have a class only if they happen to be in it.
"""

import numpy as np

from quadkeras.algorithms.sparse.terms import Proven, Terms
from quadkeras.algorithms.task import Task
from quadkeras.api.planning import FOR_ANY_TERMS, check_class
from quadkeras.api.problem import Problem
from quadkeras.certificates import certify
from quadkeras.fitting.forms.scaled import ScaledForm
from quadkeras.fitting.imposing import hinted, implying
from quadkeras.fitting.selection import Quadratic, term_price
from quadkeras.layers import CLASSES
from quadkeras.systems.bounded_terms import quadratic_view
from quadkeras.systems.driven import System, system_from
from quadkeras.utils.typing import Array


def in_class(problem: Problem, task: Task, form: ScaledForm, covariance: Array) -> Proven:
    """Return the scaled system of a `form`, in the class that the problem asks for.

    Raises:
        ValueError: if it has not got that class, and cannot be given it.
    """
    table = form.table
    stability = problem._stability
    check_class(stability, table.layout, table.coefficients != 0)
    is_named = stability not in FOR_ANY_TERMS
    may_move = form.attempt.form.is_free and table.keep.any() and not problem._is_positive
    if may_move and stability != "none" and (is_named or table.layout.is_quadratic):
        return _imposed(stability, task, form, covariance)
    return as_it_is(problem, table.system)


def as_it_is(problem: Problem, system: System) -> Proven:
    """Return a scaled `system` with the class that it has, which must be the problem's."""
    stability = problem._stability
    if stability == "none":
        return Proven(system, stability, stability)
    if stability == "auto":
        proof = certify(system)
        own = proof.kind if proof.kind in CLASSES else "none"
        return Proven(hinted(system, proof), own, own)

    # A promise about an equilibrium is one about the system with its inputs at zero.
    is_about_rest = problem._layout.inputs and stability not in ("trapping", "positive")
    bound = 0.0 if is_about_rest else None
    proof = certify(system, input_bound=bound, positive=problem._is_positive)
    if proof.kind not in implying(stability):
        raise ValueError(
            f"With the constants that fit the data, these equations have no {stability} proof. "
            'Use stability="bounded", which gives a proof for any equations, or bound the '
            "constants in guess=."
        )
    return Proven(hinted(system, proof), stability, stability)


def _imposed(stability: str, task: Task, form: ScaledForm, covariance: Array) -> Proven:
    """Move free terms into a class. Bounded functions act in that as inputs do."""
    table = form.table
    view = quadratic_view(table.system)
    assert view is not None
    rows, columns = np.nonzero(table.keep)
    in_view = (rows, view.columns[columns])
    allowed = np.zeros(view.system.coefficients.shape, bool)
    allowed[in_view] = True

    order = np.argsort(np.ravel_multi_index(in_view, allowed.shape))
    slopes = table.slopes[order]
    information = np.linalg.pinv(slopes @ covariance @ slopes.T, hermitian=True)
    model = Quadratic(view.system.coefficients[allowed], information)
    price = term_price(int(form.attempt.record.counts.sum()))
    terms = Terms(task, stability, allowed, required=np.zeros_like(allowed))
    proven = terms.prove(view.system, model, price)

    moved = np.zeros(table.keep.shape)
    moved[table.keep] = proven.system.coefficients[in_view]
    hints = {"Q": proven.system.Q, "center": proven.system.center}
    return proven._replace(system=system_from(moved, table.layout, None, **hints))
