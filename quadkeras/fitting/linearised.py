"""The Gauss–Newton model of multiple shooting, with the starts eliminated."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from quadkeras.fitting.multiple_shooting import Shooter
from quadkeras.fitting.shooting import sensitivities
from quadkeras.systems.driven import System
from quadkeras.utils.typing import Array


@dataclass(frozen=True, eq=False)
class Quadratic:
    """`χ² ≈ const + (θ − estimate)ᵀ information (θ − estimate)`, for flattened coefficients."""

    estimate: Array
    information: Array

    def on(self, keep: Array) -> "Quadratic":
        """The model of the coefficients in `keep`, when the others are zero."""
        information = self.information[np.ix_(keep, keep)]
        pull = self.information[np.ix_(keep, ~keep)] @ self.estimate[~keep]
        step = linalg.cho_solve(linalg.cho_factor(information), pull)
        return Quadratic(self.estimate[keep] + step, information)

    def excess(self, coefficients: Array) -> float:
        step = coefficients.ravel() - self.estimate
        return float(step @ self.information @ step)


class Linearised:
    """The normal equations at `system`, for the flattened coefficients in `columns`.

    The starts' block is block-tridiagonal, so its Schur complement takes linear time.
    """

    def __init__(self, shooter: Shooter, system: System, columns: Array) -> None:
        self.shooter, self.system, self.columns = shooter, system, columns
        (count, n), size = shooter.starts.shape, len(columns)
        errors, gaps = shooter.errors(system, shooter.starts)
        weights, ties = shooter.weights, shooter.ties
        steps = shooter.windows.steps * shooter.alive[:, None, None]
        windows = shooter.windows._replace(starts=shooter.starts, steps=steps)

        # The samples' share: starts by starts, starts by coefficients, and coefficients alone.
        own, cross, wide = (
            np.zeros((count, n, n)),
            np.zeros((count, n, size)),
            np.zeros((size, size)),
        )
        gradient, self._by_starts = np.zeros(size), np.empty((*weights.shape, n))
        for leg, (_, by_terms, by_start) in enumerate(sensitivities(system, windows, columns)):
            J, K = (weights[:, leg, :, None] * part for part in (by_terms, by_start))
            self._by_starts[:, leg] = K
            own += K.mT @ K
            cross += K.mT @ J
            J = J.reshape(count * n, size)
            wide += J.T @ J
            gradient += (weights[:, leg] * errors[:, leg]).ravel() @ J
        self._samples = own, cross, wide

        J, K = ties[..., None] * by_terms, ties[..., None] * by_start
        self._by_end = K
        diagonal = own + K.mT @ K + (np.roll(ties, 1, axis=0) ** 2 + 1e-2)[..., None] * np.eye(n)
        self._factor = _banded_factor(diagonal, -K.mT * ties[:, None, :])
        coupling = (cross + K.mT @ J - np.roll(ties[..., None] * J, 1, axis=0)).reshape(
            count * n, size
        )
        J = J.reshape(count * n, size)
        wide, gradient = wide + J.T @ J, gradient + (ties * gaps).ravel() @ J

        self._follow = linalg.cho_solve_banded((self._factor, False), coupling)
        self._settle = self._correction(errors, gaps)
        values = system.coefficients.ravel()[columns]
        reduced = wide - coupling.T @ self._follow
        # The second term covers the rounding in the line above.
        self.information = (reduced + reduced.T) / 2 + np.diag(
            shooter.prior + 1e-12 * np.diag(wide)
        )
        self.gradient = gradient + coupling.T @ self._settle.ravel() + shooter.prior * values

    def quadratic(self, damping: float = 0.0) -> Quadratic:
        information = self.information + damping * np.diag(np.diag(self.information))
        step = linalg.cho_solve(linalg.cho_factor(information), self.gradient)
        return Quadratic(self.system.coefficients.ravel()[self.columns] - step, information)

    def starts_for(self, system: System, length: float = 1.0) -> Array:
        """The starts that go with nearby coefficients. `length` shortens their own step."""
        change = (system.coefficients - self.system.coefficients).ravel()[self.columns]
        shooter = self.shooter
        starts = (
            shooter.starts + length * self._settle - (self._follow @ change).reshape(-1, system.n)
        )
        # Tight ties magnify what the linear model misses; a second step on the starts removes it.
        return starts + length * self._correction(*shooter.errors(system, starts))

    def covariance(self) -> Array:
        """That of the coefficients, when the samples are noisy and the equations exact."""
        own, cross, wide = self._samples
        size = len(self.columns)
        follow = self._follow.reshape(cross.shape)
        mixed = cross.reshape(self._follow.shape).T @ self._follow
        meat = wide - mixed - mixed.T + self._follow.T @ (own @ follow).reshape(self._follow.shape)
        inverse = linalg.cho_solve(linalg.cho_factor(self.information), np.eye(size))
        return inverse @ (meat + self.shooter.prior * np.eye(size)) @ inverse

    def _correction(self, errors: Array, gaps: Array) -> Array:
        ties = self.shooter.ties
        pull = np.einsum("wlij,wli->wj", self._by_starts, self.shooter.weights * errors)
        pull += np.einsum("wij,wi->wj", self._by_end, ties * gaps) - np.roll(ties**2 * gaps, 1, 0)
        return -linalg.cho_solve_banded((self._factor, False), pull.ravel()).reshape(pull.shape)


def _banded_factor(diagonal: Array, upper: Array) -> Array:
    """The Cholesky factor of a block-tridiagonal matrix. The last `upper` block is unused."""
    count, n, _ = diagonal.shape
    bands = np.zeros((2 * n, count, n))
    for i, j in np.ndindex(n, n):
        bands[n - 1 + i - j, 1:, j] = upper[:-1, i, j]
        if i <= j:
            bands[2 * n - 1 + i - j, :, j] = diagonal[:, i, j]
    return linalg.cholesky_banded(bands.reshape(2 * n, -1))
