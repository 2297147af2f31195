"""The exact convex fit: least squares under a class's constraints, for a fixed `Q` and centre.

All equations share one Gram matrix `G`, so the norm's matrix is `W = I ⊗ G`, and the response of
`conditions.py` is a sum over the equations. The largest matrix then has a row for each constraint:
a third as many as there are coefficients. Without a matrix inequality, one factorisation suffices.
"""

from functools import partial

import numpy as np

from quadkeras.fitting.admm import moved_into, solve_gram
from quadkeras.fitting.conditions import Conditions, conditions_of
from quadkeras.fitting.frame import Frame
from quadkeras.fitting.regression import Regression
from quadkeras.fitting.replay import remembered_system
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System
from quadkeras.systems.layout import Layout
from quadkeras.utils.typing import Array

# With this many coefficients, which is 32 states, the response takes 0.3 GB and a few seconds.
_MOST_COEFFICIENTS = 18_000
# The most rows of the matrix inequalities, which an interior-point method solves.
_MOST_DAMPING_ROWS = 600


def can_solve(layout: Layout, constraints: Constraints) -> bool:
    """Say whether a fit has constraints that `fit_dual` knows, and few enough of them."""
    if constraints.positive or constraints == Constraints():
        return False
    damping_rows = layout.blocks * layout.n * (layout.n + 1) // 2
    is_damping_small = constraints.damping == "free" or damping_rows <= _MOST_DAMPING_ROWS
    return is_damping_small and layout.n * layout.size <= _MOST_COEFFICIENTS


def fit_dual(regression: Regression, constraints: Constraints, frame: Frame) -> System:
    """Solve the problem of `admm.fit_convex` exactly. It has the same arguments."""
    fit = partial(_fit, regression, constraints, frame)
    key = (regression.moments, np.diag(regression.gram), constraints, *frame.values)
    return remembered_system(fit, regression.layout, "dual", *key)


def _fit(regression: Regression, constraints: Constraints, frame: Frame) -> System:
    layout = regression.layout
    in_frame = regression.inside(frame)
    conditions = conditions_of(layout, constraints)
    inverse = solve_gram(in_frame.gram, np.eye(layout.size))
    free = solve_gram(in_frame.gram, in_frame.moments.T).T

    bounds = frame.least_damping(constraints) * conditions.unit_bounds
    slack = conditions.rows @ free.ravel() - bounds
    multipliers = conditions.multipliers(slack, _response(conditions, inverse))
    forces = (conditions.rows.T @ multipliers).reshape(free.shape)
    table = free + solve_gram(in_frame.gram, forces.T).T
    if not np.isfinite(table).all():
        raise np.linalg.LinAlgError("The regression has overflowed.")
    # The constraints hold to the solver's accuracy, and the proof needs them to rounding.
    return moved_into(frame.outside(table, layout), layout, constraints, frame)


def _response(conditions: Conditions, inverse: Array) -> Array:
    """Return `C (I ⊗ inverse) Cᵀ`. Each equation has a part in only a few of the rows of `C`."""
    count, unknowns = conditions.rows.shape
    size = len(inverse)
    response = np.zeros((count, count))
    for first in range(0, unknowns, size):
        of_equation = conditions.rows[:, first : first + size]
        used = np.flatnonzero(np.diff(of_equation.indptr))
        rows = of_equation[used]
        response[np.ix_(used, used)] += rows @ (rows @ inverse).T
    return response
