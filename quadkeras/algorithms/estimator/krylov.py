"""The Gauss–Newton step by conjugate gradients, where the coefficients are too many to factor.

The Jacobian is only ever multiplied by vectors. Over a window it is close to the time integral of
the terms, alike in each equation. So the normal equations are close to those of a regression, and
the convex fit of the class is their preconditioner.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from quadkeras.algorithms.estimator.kernels import gradient, paths
from quadkeras.algorithms.estimator.objective import Errors, Objective, Trial, Unknowns
from quadkeras.fitting.admm import fit_convex
from quadkeras.fitting.frame import Frame
from quadkeras.fitting.regression import Regression
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.utils.typing import Array


@dataclass(frozen=True, eq=False)
class Krylov:
    """The solver for many coefficients. `held` has the last word on each iterate.

    Attributes:
        least_ridge: of the preconditioner, as a share of a term's mean curvature.
    """

    constraints: Constraints
    held: Callable[[System], System]
    iterations: int = 4
    least_ridge: float = 1e-6

    def columns(self, system: System) -> Array:
        return np.arange(system.coefficients.size)

    def near(
        self, objective: Objective, system: System, errors: Errors, cost: float, damping: float
    ) -> Trial:
        return _Span(self, objective, system, errors).trial


class _Span:
    """The cost near `system`, in the span of a few directions that keep the class's equalities.

    Unknown starts move too, but windows must not be tied.
    """

    def __init__(
        self, solver: Krylov, objective: Objective, system: System, errors: Errors
    ) -> None:
        self.solver, self.objective, self.at = solver, objective, objective.at(system)
        self.layout, self.frame = layout_of(system), Frame.hinted(system)
        self._windows, constraints = objective.live, solver.constraints
        self._paths = paths(system, self._windows)
        self._precondition()
        damping: Any = "zero" if constraints.damping == "zero" else "free"
        linear = replace(constraints, damping=damping, positive=False)
        root = np.sqrt(objective.ridge)
        weights, table = objective.weights, system.coefficients
        self._wrong = left = np.append(weights * errors[0], root * table)
        self._directions, self._images = list[tuple[Array, Array]](), list[Array]()
        for _ in range(solver.iterations):
            pulls = weights * left[: weights.size].reshape(weights.shape)
            by_terms, by_starts = gradient(system, self._windows, pulls)
            by_terms += root * left[weights.size :].reshape(table.shape)
            by_terms -= by_starts.T @ self._means
            moments = -np.linalg.solve(self.frame.T.T @ self.frame.T, by_terms)
            regression = Regression(self._gram, moments, self.layout)
            change = fit_convex(regression, linear, self.frame, rough=True).coefficients
            shift = -by_starts * self._freedom - self._means @ change.T
            self._directions.append((change, shift))
            self._images.append(np.append(weights * self._along(change, shift), root * change))
            left = self._wrong + self._shares(0.0) @ self._images

    def trial(self, damping: float, length: float) -> tuple[Unknowns, Errors]:
        """The step that is best under `damping`, times `length`, moved into the class."""
        shares, table = length * self._shares(damping), self.at.system.coefficients
        change, shift = (
            np.tensordot(shares, part, 1) for part in zip(*self._directions, strict=True)
        )
        regression = Regression(self._gram, (table + change) @ self._gram, self.layout)
        system = fit_convex(regression, self.solver.constraints, self.frame)
        shift -= self._means @ (system.coefficients - table - change).T
        at = self.at._replace(system=self.solver.held(system), starts=self.at.starts + shift)
        return at, self.objective.errors(at)

    def _precondition(self) -> None:
        """The regression on the integrated terms, less what each unknown start can take up."""
        windows, weights = self._windows, np.mean(self.objective.weights**2, axis=2, keepdims=True)
        terms = self.layout.features(self._paths, windows.drives[:, :, 0, 1])
        terms = np.cumsum(terms * windows.steps.sum(axis=2, keepdims=True), axis=1)
        self._freedom = (self.objective.tied is not None) / (weights.sum(axis=1) + 1e-100)
        self._means = self._freedom * np.sum(weights * terms, axis=1)
        rows = (np.sqrt(weights) * (terms - self._means[:, None])).reshape(-1, self.layout.size)
        self._gram = rows.T @ rows
        least = self.solver.least_ridge * self._gram.diagonal().mean()
        self._gram[np.diag_indices_from(self._gram)] += np.maximum(self.objective.ridge, least)

    def _along(self, change: Array, shift: Array) -> Array:
        """The derivative of the paths in a direction, by a forward difference."""
        small = 1e-7 / (max(abs(change).max(), abs(shift).max()) + 1e-100)
        near = system_from(self.at.system.coefficients + small * change, self.layout)
        windows = self._windows._replace(starts=self.at.starts + small * shift)
        return (paths(near, windows) - self._paths) / small

    def _shares(self, damping: float) -> Array:
        """Each direction's share of the step. Damping is on the coefficients, as Levenberg's."""
        images, changes = np.array(self._images), np.array([c.ravel() for c, _ in self._directions])
        curvature = images @ images.T
        curvature += damping * self._gram.diagonal().mean() * changes @ changes.T
        sizes = np.sqrt(curvature.diagonal()) + 1e-100
        scaled = curvature / sizes / sizes[:, None]
        return -np.linalg.lstsq(scaled, images @ self._wrong / sizes, rcond=1e-10)[0] / sizes
