"""The convex fit: least squares under a class's constraints, for a fixed `Q` and centre."""

import numpy as np

from quadkeras.fitting.frame import Frame
from quadkeras.fitting.regression import Regression
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.lossless import project_lossless
from quadkeras.typing import Array

# Relative to a Gram matrix of unit diagonal. Balancing the residuals instead drives it to zero.
_PENALTY = 1e-2
_RELAXATION = 1.7
_ROUNDS = 200


def fit_convex(regression: Regression, constraints: Constraints, frame: Frame) -> QuadraticSystem:
    """Alternate a linear solve with the projection on the class (ADMM), and end in the class."""
    n, rate = len(frame.T), frame.least_damping(constraints)
    gram = frame.to_frame @ regression.gram @ frame.to_frame.T
    moments = frame.T @ regression.moments @ frame.to_frame.T
    # The constant is either zero or free, so it leaves the problem.
    constant = np.zeros(len(gram)) if constraints.equilibrium else gram[0] / gram[0, 0]
    mean_slope = np.zeros(n) if constraints.equilibrium else moments[:, 0] / gram[0, 0]
    moments = (moments - np.outer(moments[:, 0], constant))[:, 1:]
    gram = (gram - np.outer(gram[0], constant))[1:, 1:]

    # The penalty follows the Gram diagonal. The matrix inequality's projection needs it equal
    # across the columns of A.
    weights = np.maximum(np.diag(gram), 1e-300)
    weights[:n] = np.exp(np.log(weights[:n]).mean())
    roots = np.sqrt(weights)
    values, vectors = np.linalg.eigh(gram / roots / roots[:, None])
    values = np.maximum(values, 1e-15 * values[-1])
    pull = moments / roots @ vectors

    def project(scaled: Array) -> Array:
        return _project(scaled / roots, constraints, rate, 1 / weights[n:]) * roots

    anchor = pull / (values + _PENALTY) @ vectors.T
    blend = vectors * (_PENALTY / (values + _PENALTY)) @ vectors.T
    feasible = project(pull / values @ vectors.T)
    dual = np.zeros_like(feasible)
    for _ in range(_ROUNDS):
        fitted = anchor + (feasible - dual) @ blend
        step = _RELAXATION * (fitted - feasible)
        moved = feasible + dual + step
        previous, feasible = feasible, project(moved)
        dual = moved - feasible
        if np.linalg.norm(step) + np.linalg.norm(feasible - previous) < 1e-11 * np.linalg.norm(
            moved
        ):
            break
    rest = feasible / roots
    return frame.system(frame.outside(np.column_stack([mean_slope - rest @ constant[1:], rest])))


def _project(coefficients: Array, constraints: Constraints, rate: float, freedom: Array) -> Array:
    n = len(coefficients)
    A, products = coefficients[:, :n], coefficients[:, n:]
    if constraints.damping == "zero":
        A = (A - A.T) / 2
    elif constraints.damping == "definite":
        growth, modes = np.linalg.eigh((A + A.T) / 2)
        A = A - modes * np.maximum(growth + rate, 0) @ modes.T
    if constraints.lossless:
        products = project_lossless(products, freedom)
    return np.hstack([A, products])
