"""The Gauss–Newton step by a Krylov method, where the coefficients are too many to factor.

The step minimises `‖r + J d‖²`, for the weighted errors `r` and their Jacobian `J` by the
coefficients and the starts. `J` is only ever multiplied by vectors: `Jᵀ r` is an adjoint pass, and
`J d` a forward difference. Each iteration adds the preconditioned gradient to a list of directions,
and minimises over their span. That is what preconditioned conjugate gradients do, but the
directions are kept, so a step with another damping needs no new derivatives.

Over a window, `J` is close to the time integral of the terms, alike in each equation. So the normal
equations are close to those of a regression on these integrals, and the convex fit of the class is
their preconditioner.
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

# The largest change of any unknown in a forward difference.
_DIFFERENCE_STEP = 1e-7
# Keeps a division by zero away.
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Krylov:
    """The `Solver` for many coefficients. Unknown starts move too, but windows must not be tied.

    Attributes:
        constraints: those of the stability class.
        held: moves a system exactly into the class. It has the last word on each iterate.
        iterations: how many directions a step is made of.
        least_ridge: of the preconditioner, as a share of a term's mean curvature.
    """

    constraints: Constraints
    held: Callable[[System], System]
    iterations: int = 4
    least_ridge: float = 1e-6

    def columns(self, system: System) -> Array:
        """Return the indices of the flattened coefficients of `system`. The steps move all."""
        return np.arange(system.coefficients.size)

    def near(
        self, objective: Objective, system: System, errors: Errors, cost: float, damping: float
    ) -> Trial:
        """Find the directions of a step from `system`.

        Args:
            objective: with its present weights and starts.
            system: the present iterate.
            errors: its errors.
            cost: not needed by this solver.
            damping: likewise.

        Returns:
            The function that tries a step.
        """
        return _Subspace(self, objective, system, errors).trial


class _Subspace:
    """The linearised cost, in the span of a few directions that keep the class's equalities.

    A direction is a change of the coefficients and a change of the starts. Its image is `J` times
    it. Residuals and images are flat: the samples' rows, and then the ridge's.
    """

    def __init__(
        self, solver: Krylov, objective: Objective, system: System, errors: Errors
    ) -> None:
        self.solver = solver
        self.objective = objective
        self.at = objective.at(system)
        self.layout = layout_of(system)
        self.frame = Frame.hinted(system)
        self._windows = objective.live
        self._paths = paths(system, self._windows)
        self._root_ridge = np.sqrt(objective.ridge)
        self._build_preconditioner()

        sample_errors, _ = errors
        self._residual = self._rows(sample_errors, system.coefficients)
        self._coefficient_changes: list[Array] = []
        self._start_changes: list[Array] = []
        self._images: list[Array] = []
        remaining = self._residual
        for _ in range(solver.iterations):
            coefficient_change, start_change = self._descent_direction(remaining)
            path_change = self._path_derivative(coefficient_change, start_change)
            self._coefficient_changes.append(coefficient_change)
            self._start_changes.append(start_change)
            self._images.append(self._rows(path_change, coefficient_change))
            remaining = self._residual + self._best_combination(0.0) @ self._images

    def trial(self, damping: float, length: float) -> tuple[Unknowns, Errors]:
        """Take the best step in the span, and project the result into the class.

        Args:
            damping: Levenberg's, as a share of the mean curvature.
            length: multiplies the step.

        Returns:
            The new unknowns, and their errors.
        """
        combination = length * self._best_combination(damping)
        coefficient_change = np.tensordot(combination, self._coefficient_changes, 1)
        start_change = np.tensordot(combination, self._start_changes, 1)

        # The projection is in the preconditioner's metric, and the starts make up for its move.
        table = self.at.system.coefficients
        regression = Regression(self._gram, (table + coefficient_change) @ self._gram, self.layout)
        system = fit_convex(regression, self.solver.constraints, self.frame)
        projection_change = system.coefficients - table - coefficient_change
        start_change -= self._mean_integrals @ projection_change.T

        starts = self.at.starts + start_change
        unknowns = self.at._replace(system=self.solver.held(system), starts=starts)
        return unknowns, self.objective.errors(unknowns)

    def _rows(self, of_samples: Array, of_coefficients: Array) -> Array:
        """Weigh a value for each sample and one for each coefficient, and join them."""
        return np.append(self.objective.weights * of_samples, self._root_ridge * of_coefficients)

    def _build_preconditioner(self) -> None:
        """Set up the regression on the terms' time integrals.

        An unknown start acts as its window's intercept. Eliminating it leaves the integrals less
        their weighted mean over the window.
        """
        windows = self._windows
        squared_weights = np.mean(self.objective.weights**2, axis=2, keepdims=True)
        terms = self.layout.features(self._paths, windows.drives[:, :, 0, 1])
        # In place, since these are the largest arrays of the fit.
        terms *= windows.steps.sum(axis=2, keepdims=True)
        integrals = np.cumsum(terms, axis=1, out=terms)

        # The inverse of each start's curvature. It is 0 for known starts, so that they stay.
        numerator = 0.0 if self.objective.tied is None else 1.0
        self._start_variances = numerator / (squared_weights.sum(axis=1) + _TINY)
        self._mean_integrals = self._start_variances * np.sum(squared_weights * integrals, axis=1)

        design = integrals - self._mean_integrals[:, None]
        design *= np.sqrt(squared_weights)
        design = design.reshape(-1, self.layout.size)
        self._gram = design.T @ design
        least_ridge = self.solver.least_ridge * self._gram.diagonal().mean()
        ridge = np.maximum(self.objective.ridge, least_ridge)
        self._gram[np.diag_indices_from(self._gram)] += ridge

    def _descent_direction(self, residual: Array) -> tuple[Array, Array]:
        """Return the preconditioned `−Jᵀ residual`: a change of coefficients, and one of starts."""
        system = self.at.system
        weights = self.objective.weights
        sample_rows = residual[: weights.size].reshape(weights.shape)
        ridge_rows = residual[weights.size :].reshape(system.coefficients.shape)
        by_coefficients, by_starts = gradient(system, self._windows, weights * sample_rows)
        by_coefficients += self._root_ridge * ridge_rows
        by_coefficients -= by_starts.T @ self._mean_integrals  # eliminates the starts

        # The convex fit weighs the equations by the frame's `Q`, which this undoes.
        Q = self.frame.T.T @ self.frame.T
        regression = Regression(self._gram, -np.linalg.solve(Q, by_coefficients), self.layout)
        equalities = _equalities_of(self.solver.constraints)
        coefficient_change = fit_convex(regression, equalities, self.frame, rough=True).coefficients

        own_step = -by_starts * self._start_variances
        return coefficient_change, own_step - self._mean_integrals @ coefficient_change.T

    def _path_derivative(self, coefficient_change: Array, start_change: Array) -> Array:
        """Return the derivative of the paths in a direction, by a forward difference."""
        largest_change = max(abs(coefficient_change).max(), abs(start_change).max())
        step = _DIFFERENCE_STEP / (largest_change + _TINY)
        system = system_from(self.at.system.coefficients + step * coefficient_change, self.layout)
        windows = self._windows._replace(starts=self.at.starts + step * start_change)
        return (paths(system, windows) - self._paths) / step

    def _best_combination(self, damping: float) -> Array:
        """Return each direction's factor in the best step. Only the coefficients are damped."""
        images = np.array(self._images)
        changes = np.array([change.ravel() for change in self._coefficient_changes])
        curvature = images @ images.T
        curvature += damping * self._gram.diagonal().mean() * changes @ changes.T

        # With a unit diagonal, `rcond` drops only directions that depend on the others.
        scales = np.sqrt(curvature.diagonal()) + _TINY
        scaled_curvature = curvature / scales / scales[:, None]
        scaled_gradient = images @ self._residual / scales
        solution = np.linalg.lstsq(scaled_curvature, scaled_gradient, rcond=1e-10)[0]
        return -solution / scales


def _equalities_of(constraints: Constraints) -> Constraints:
    """Return `constraints` without their inequalities, which a sum of directions would not keep."""
    damping: Any = "zero" if constraints.damping == "zero" else "free"
    return replace(constraints, damping=damping, positive=False)
