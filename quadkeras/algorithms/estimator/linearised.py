"""The Gauss–Newton model of an objective, with all but the coefficients eliminated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from quadkeras.algorithms.estimator.kernels import sensitivities, shares_of
from quadkeras.algorithms.estimator.objective import Errors, Objective, Trial, Unknowns
from quadkeras.fitting.selection import Quadratic
from quadkeras.systems.driven import System
from quadkeras.utils.threads import in_threads
from quadkeras.utils.typing import Array

# From a step's model of the cost, the present system and the cost: the best system that is allowed.
Descent = Callable[[Quadratic, System, float], System]


@dataclass(frozen=True, eq=False)
class Direct:
    """The solver that factors the normal equations. Its `descent` then keeps to the class.

    Attributes:
        keep: the coefficients to fit.
        corrections: the most further steps on the starts alone.
        rough: above this cost and this damping, known starts allow the quicker float32.
    """

    descent: Descent
    keep: Any = True
    corrections: int = 5
    rough: tuple[float, float] = (1e-7, 1e-5)

    def columns(self, system: System) -> Array:
        return np.flatnonzero(np.broadcast_to(self.keep, system.coefficients.shape))

    def near(
        self, objective: Objective, system: System, errors: Errors, cost: float, damping: float
    ) -> Trial:
        columns = self.columns(system)
        rough = objective.tied is None and cost > self.rough[0] and damping > self.rough[1]
        linear = Linearised(objective, system, columns, errors, "float32" if rough else "float64")

        def trial(damping: float, length: float) -> tuple[Unknowns, Errors]:
            found = (
                self.descent(linear.quadratic(damping), system, cost) if columns.size else system
            )
            return linear.moved(found, length, self.corrections)

        return trial


class Linearised:
    """The normal equations at `system`, for the flattened coefficients in `columns`.

    With no columns only the starts move. Their block is block-tridiagonal, so its Schur complement
    takes linear time. `dtype` is that of the Jacobian's products. Their rounding needs damping.
    """

    def __init__(
        self,
        objective: Objective,
        system: System,
        columns: Array,
        errors: Errors | None = None,
        dtype: str = "float64",
    ) -> None:
        self.objective, self.at, self.columns = objective, objective.at(system), columns
        errors = errors or objective.errors(self.at)
        extra = system.coefficients.size + np.arange(
            objective.feedthrough.size * bool(len(columns))
        )
        self._places = np.append(columns, extra).astype(int)
        values = np.append(system.coefficients, objective.feedthrough)
        self._ridge, self._values = (
            a[self._places] for a in (objective.ridge + 0 * values, values)
        )
        gram, gradient = self._sums(errors[0], dtype)
        reduced = gram
        if objective.tied is not None:
            gram, reduced, gradient = self._without_starts(gram, gradient, *errors)
        # The last term covers the rounding in the elimination.
        self.information = (reduced + reduced.T) / 2 + np.diag(self._ridge + 1e-12 * np.diag(gram))
        self.gradient = gradient + self._ridge * self._values

    def quadratic(self, damping: float = 0.0) -> Quadratic:
        """The model of the coefficients, with Levenberg's damping."""
        k, information = len(self.columns), self.information.copy()
        # Near an unstable rest the constants' curvature dwarfs the others', so it sets only theirs.
        own, constant = (
            np.diag(information),
            self._places % self.at.system.coefficients.shape[1] == 0,
        )
        curvature = np.maximum(own * constant, own[~constant].mean() if (~constant).any() else 0)
        information[np.diag_indices_from(information)] += damping * curvature
        estimate = self._values - linalg.cho_solve(linalg.cho_factor(information), self.gradient)
        # The feedthrough is free, so it follows from the coefficients.
        follow = np.linalg.solve(information[k:, k:], information[k:, :k])
        self._direct = estimate[k:] + follow @ estimate[:k], follow
        return Quadratic(estimate[:k], information[:k, :k] - information[:k, k:] @ follow)

    def moved(
        self, system: System, length: float = 1.0, corrections: int = Direct.corrections
    ) -> tuple[Unknowns, Errors]:
        """What goes with nearby coefficients, by the last `quadratic`, and its errors.

        `length` shortens the starts' own step.
        """
        objective, values = self.objective, system.coefficients.ravel()[self.columns]
        if objective.tied is None:
            return (at := self.at._replace(system=system)), objective.errors(at)
        feedthrough = self.at.feedthrough
        if len(values) < len(self._values):
            feedthrough = (self._direct[0] - self._direct[1] @ values).reshape(feedthrough.shape)
            values = np.append(values, feedthrough)
        follow = (self._follow @ (values - self._values)).reshape(-1, system.n)
        at = Unknowns(system, self.at.starts + length * self._settle - follow, feedthrough)
        # Tight ties magnify what the linear model misses. Further steps on the starts remove it.
        errors = objective.errors(at)
        cost = objective.cost(at, *errors)
        for _ in range(corrections):
            if np.sum((objective.ties * errors[1]) ** 2) <= 1e-3 * cost:
                break
            trial = at._replace(starts=at.starts + self._correction(at.starts, *errors))
            lower = objective.cost(trial, *(found := objective.errors(trial)))
            if lower < cost:
                at, errors = trial, found
            gained, cost = lower < 0.95 * cost, min(lower, cost)
            if not gained:
                break
        return at, errors

    def covariance(self) -> Array:
        """That of the coefficients, when the samples are noisy and the equations exact."""
        own, cross, gram = self._samples
        follow = self._follow.reshape(cross.shape)
        mixed = cross.reshape(self._follow.shape).T @ self._follow
        meat = gram - mixed - mixed.T + self._follow.T @ (own @ follow).reshape(self._follow.shape)
        inverse = linalg.cho_solve(linalg.cho_factor(self.information), np.eye(len(gram)))
        return inverse @ (meat + np.diag(self._ridge)) @ inverse

    def _sums(self, errors: Array, dtype: str) -> tuple[Array, Array]:
        """The samples' `JᵀJ` and `Jᵀr` by the coefficients. It keeps their share by the starts."""
        objective, system, size = self.objective, self.at.system, len(self._places)
        (count, legs, n), r, free = errors.shape, objective.measured, objective.tied is not None
        weights, windows = objective.weights[..., :r], objective.live
        wrong = weights * errors[..., :r]
        self._by_starts = np.empty((count, legs, weights.shape[2], n))
        self._by_end, self._by_terms = np.empty((count, n, n)), np.zeros((count * free, n, size))
        cross = np.zeros_like(self._by_terms)

        def sums(share: slice) -> tuple[Array, Array]:
            gram, gradient = np.zeros((size, size), dtype), np.zeros(size)
            for rows, K, J, end in sensitivities(system, windows, self.columns, weights, share):
                self._by_starts[rows] = own = weights[rows, ..., None] * K[:, :, :r]
                self._by_end[rows] = K[:, -1]
                if not size:
                    continue
                if self.at.feedthrough.size:
                    given = weights[rows], np.eye(J.shape[2]), windows.inputs[rows]
                    direct = np.einsum("wli,ij,wla->wlija", *given)
                    J = np.concatenate([J, direct.reshape(*J.shape[:3], -1)], axis=3)
                if free:
                    self._by_terms[rows, :, : end.shape[2]] = end
                    cross[rows] = own.reshape(len(J), -1, n).mT @ J.reshape(len(J), -1, size)
                gradient += wrong[rows].ravel() @ (J := J.reshape(-1, size))
                gram += (J := J.astype(dtype, copy=False)).T @ J
            return gram, gradient

        # The derivative by each state costs about two passes.
        found = in_threads(sums, shares_of(system, windows, 2 * n))
        gram, gradient = (np.sum(each, axis=0, dtype=float) for each in zip(*found, strict=True))
        K = self._by_starts.reshape(count, -1, n)
        self._samples = K.mT @ K, cross, gram
        return gram, gradient

    def _without_starts(
        self, gram: Array, gradient: Array, errors: Array, gaps: Array
    ) -> tuple[Array, Array, Array]:
        """`gram` with the ties, its Schur complement, and the gradient that goes with that."""
        objective, (own, cross, _) = self.objective, self._samples
        ties, (count, n, size) = objective.ties, cross.shape
        J, K = ties[..., None] * self._by_terms, ties[..., None] * self._by_end
        diagonal = own + K.mT @ K + (np.roll(ties, 1, axis=0) ** 2 + 1e-2)[..., None] * np.eye(n)
        if objective.prior is not None:
            diagonal += objective.untied[:, None, None] * objective.prior[1]
        self._factor = _banded_factor(diagonal, -K.mT * ties[:, None, :]), False
        coupling = cross + K.mT @ J - np.roll(ties[..., None] * J, 1, axis=0)
        coupling, J = coupling.reshape(count * n, size), J.reshape(count * n, size)
        self._follow = linalg.cho_solve_banded(self._factor, coupling)
        self._settle = self._correction(self.at.starts, errors, gaps)
        gram = gram + J.T @ J
        gradient = gradient + (ties * gaps).ravel() @ J + coupling.T @ self._settle.ravel()
        return gram, gram - coupling.T @ self._follow, gradient

    def _correction(self, starts: Array, errors: Array, gaps: Array) -> Array:
        objective, ties = self.objective, self.objective.ties
        wrong = (objective.weights * errors)[..., : objective.measured]
        pull = np.einsum("wlij,wli->wj", self._by_starts, wrong) + objective.pull(starts)
        pull += np.einsum("wij,wi->wj", self._by_end, ties**2 * gaps) - np.roll(
            ties**2 * gaps, 1, 0
        )
        return -linalg.cho_solve_banded(self._factor, pull.ravel()).reshape(pull.shape)


def _banded_factor(diagonal: Array, upper: Array) -> Array:
    """The Cholesky factor of a block-tridiagonal matrix. The last `upper` block is unused."""
    count, n, _ = diagonal.shape
    bands = np.zeros((2 * n, count, n))
    for i, j in np.ndindex(n, n):
        bands[n - 1 + i - j, 1:, j] = upper[:-1, i, j]
        if i <= j:
            bands[2 * n - 1 + i - j, :, j] = diagonal[:, i, j]
    bands[-1] *= 1 + 1e-13  # tight ties leave it definite only to rounding
    return linalg.cholesky_banded(bands.reshape(2 * n, -1))
