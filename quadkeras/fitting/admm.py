"""The convex fit: least squares under a class's constraints, for a fixed `Q` and centre."""

from collections.abc import Callable

import numpy as np

from quadkeras.fitting.frame import Frame
from quadkeras.fitting.regression import Regression
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.lossless import project_lossless
from quadkeras.typing import Array

# Relative to a Gram matrix of unit diagonal. Balancing the residuals instead drives it to zero.
_LEAST_PENALTY = 1e-2
_RELAXATION = 1.7
_ROUNDS = 200


def fit_convex(regression: Regression, constraints: Constraints, frame: Frame) -> QuadraticSystem:
    """The best system of the class, as far as a few hundred rounds find it. It is in the class."""
    n, rate = len(frame.T), frame.least_damping(constraints)
    inner = regression.inside(frame)
    degree = np.searchsorted([0, n], np.arange(len(inner.gram)))
    bound = np.array([False, constraints.damping != "free", constraints.lossless])[degree]
    bound[1 : n + 1] |= constraints.lossless
    # Terms that no constraint touches follow from the others, so they leave the problem.
    free = ~bound & ((degree > 0) | (not constraints.equilibrium))
    cross = inner.gram[np.ix_(free, bound)]
    sides = np.hstack([cross, inner.moments[:, free].T])
    follow, alone = np.hsplit(np.linalg.solve(inner.gram[np.ix_(free, free)], sides), [bound.sum()])
    table = np.zeros_like(inner.moments)
    if bound.any():
        table[:, bound] = _alternate(
            inner.gram[np.ix_(bound, bound)] - cross.T @ follow,
            inner.moments[:, bound] - inner.moments[:, free] @ follow,
            lambda part, freedom: _project(part, constraints, rate, freedom),
        )
    table[:, free] = alone.T - table[:, bound] @ follow.T
    return frame.system(frame.outside(table))


def _alternate(gram: Array, moments: Array, project: Callable[[Array, Array], Array]) -> Array:
    """ADMM: a linear solve and a projection in turn. The first columns are those of `A`."""
    # The penalty follows the Gram diagonal. The matrix inequality's projection needs it equal
    # across the columns of A.
    n, weights = len(moments), np.maximum(np.diag(gram), 1e-18)
    weights[:n] = np.exp(np.log(weights[:n]).mean())
    roots = np.sqrt(weights)
    values, vectors = np.linalg.eigh(gram / roots / roots[:, None])
    values = np.maximum(values, 1e-15 * abs(values[-1]) + 1e-300)
    pull = moments / roots @ vectors
    penalty = max(np.sqrt(values[0] * values[-1]), _LEAST_PENALTY)
    anchor = pull / (values + penalty) @ vectors.T
    blend = vectors * (penalty / (values + penalty)) @ vectors.T

    feasible = project(pull / values @ vectors.T / roots, 1 / weights) * roots
    dual = np.zeros_like(feasible)
    for _ in range(_ROUNDS):
        step = _RELAXATION * (anchor + (feasible - dual) @ blend - feasible)
        moved = feasible + dual + step
        previous, feasible = feasible, project(moved / roots, 1 / weights) * roots
        dual = moved - feasible
        change = np.linalg.norm(step) + np.linalg.norm(feasible - previous)
        if change < 1e-11 * np.linalg.norm(moved):
            break
    return feasible / roots


def _project(coefficients: Array, constraints: Constraints, rate: float, freedom: Array) -> Array:
    n = len(coefficients)
    A, products = coefficients[:, :n], coefficients[:, n:]
    if constraints.damping == "zero":
        A = (A - A.T) / 2
    elif constraints.damping != "free":
        growth, modes = np.linalg.eigh((A + A.T) / 2)
        A = A - modes * np.maximum(growth + rate, 0) @ modes.T
    if constraints.lossless:
        products = project_lossless(products, freedom[n:])
    return np.hstack([A, products])
