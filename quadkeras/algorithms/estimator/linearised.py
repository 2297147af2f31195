"""The Gauss–Newton step, by factoring the normal equations.

Let `r` be the weighted errors and gaps, `J` their Jacobian by the parameters `θ`, and `K` that by
the starts `s`. The parameters are the free coefficients, followed by the feedthrough. Leaving out
the ridge and the prior, the step solves

    [ JᵀJ  JᵀK ] [ δθ ]       [ Jᵀr ]
    [ KᵀJ  KᵀK ] [ δs ]  =  − [ Kᵀr ].

A window is tied only to its neighbours, so `KᵀK` is block-tridiagonal, and eliminating the starts
takes a time that is linear in their number. With

    F = (KᵀK)⁻¹ KᵀJ,    δs₀ = −(KᵀK)⁻¹ Kᵀr,

what is left is the Schur complement's system

    (JᵀJ − JᵀK F) δθ = −(Jᵀr + JᵀK δs₀),    and then    δs = δs₀ − F δθ.

`δs₀` is the starts' step at fixed parameters, and `−F` is how the best starts change with the
parameters. With known starts there is no `K`. Every gradient here is that of half the cost.
"""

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

# Takes a step's quadratic model of the cost, the present system and its cost. Returns the best
# system that the stability class allows.
Descent = Callable[[Quadratic, System, float], System]

# The damping of the starts. It keeps `KᵀK` definite where the data say nothing about one.
_START_DAMPING = 1e-2
# Corrections of the starts end when the gaps are this share of the cost, or when one of them leaves
# more than that share of it.
_NEGLIGIBLE_GAP_SHARE = 1e-3
_STALLED_COST_SHARE = 0.95


@dataclass(frozen=True, eq=False)
class Direct:
    """The `Solver` that factors the normal equations.

    Attributes:
        descent: minimises the quadratic model inside the stability class.
        keep: a mask of the coefficients to fit.
        corrections: the most further steps on the starts alone.
        float32_cost: above this cost, known starts allow the quicker float32 for `JᵀJ`.
        float32_damping: the damping that float32 also needs, to cover its rounding.
    """

    descent: Descent
    keep: Any = True
    corrections: int = 5
    float32_cost: float = 1e-7
    float32_damping: float = 1e-5

    def columns(self, system: System) -> Array:
        """Return the indices of the flattened coefficients of `system` that the steps move."""
        return np.flatnonzero(np.broadcast_to(self.keep, system.coefficients.shape))

    def near(
        self, objective: Objective, system: System, errors: Errors, cost: float, damping: float
    ) -> Trial:
        """Linearise the objective at `system`.

        Args:
            objective: with its present weights and starts.
            system: the present iterate.
            errors: its errors.
            cost: its cost.
            damping: that of the first step to be tried.

        Returns:
            The function that tries a step. Its step length shortens only `δs₀`.
        """
        columns = self.columns(system)
        allows_float32 = (
            objective.tied is None and cost > self.float32_cost and damping > self.float32_damping
        )
        dtype = "float32" if allows_float32 else "float64"
        linearised = Linearised(objective, system, columns, errors, dtype)

        def trial(damping: float, length: float) -> tuple[Unknowns, Errors]:
            new_system = system
            if columns.size:
                new_system = self.descent(linearised.quadratic(damping), system, cost)
            return linearised.moved(new_system, length, self.corrections)

        return trial


class Linearised:
    """The normal equations at `system`, with the starts eliminated.

    Args:
        objective: with its present weights and starts.
        system: where it is linearised.
        columns: the flattened coefficients that are free. With none, only the starts move.
        errors: the objective's errors there, if they are at hand.
        dtype: that of the product `JᵀJ`. The rounding of float32 needs damping.

    Attributes:
        at: the unknowns at which it was linearised.
        information: the Schur complement, plus the ridge.
        gradient: by the parameters, when the starts are at their best.
    """

    def __init__(
        self,
        objective: Objective,
        system: System,
        columns: Array,
        errors: Errors | None = None,
        dtype: str = "float64",
    ) -> None:
        self.objective = objective
        self.at = objective.at(system)
        self.columns = columns
        sample_errors, gaps = errors or objective.errors(self.at)

        # The parameters, as indices into the flattened coefficients followed by the feedthrough.
        feedthrough_size = objective.feedthrough.size if len(columns) else 0
        feedthrough_indices = system.coefficients.size + np.arange(feedthrough_size)
        self._indices = np.append(columns, feedthrough_indices).astype(int)
        all_values = np.append(system.coefficients, objective.feedthrough)
        self._parameters = all_values[self._indices]
        self._ridge = (objective.ridge + 0 * all_values)[self._indices]

        gram, gradient = self._accumulate_samples(sample_errors, dtype)
        schur = gram
        if objective.tied is not None:
            gram, schur, gradient = self._eliminate_starts(gram, gradient, sample_errors, gaps)
        rounding = 1e-12 * np.diag(gram)  # covers that of the elimination
        self.information = (schur + schur.T) / 2 + np.diag(self._ridge + rounding)
        self.gradient = gradient + self._ridge * self._parameters

    def quadratic(self, damping: float = 0.0) -> Quadratic:
        """Return the quadratic model of the cost in the free coefficients alone.

        Args:
            damping: Levenberg's, as a share of the mean curvature.
        """
        information = self.information.copy()
        information[np.diag_indices_from(information)] += damping * self._damping_scales()
        step = linalg.cho_solve(linalg.cho_factor(information), self.gradient)
        estimate = self._parameters - step

        # The feedthrough is unconstrained, so it is eliminated too. For the coefficients `c`, the
        # best one is `intercept − slope c`.
        k = len(self.columns)
        slope = np.linalg.solve(information[k:, k:], information[k:, :k])
        self._feedthrough_slope = slope
        self._feedthrough_intercept = estimate[k:] + slope @ estimate[:k]
        return Quadratic(estimate[:k], information[:k, :k] - information[:k, k:] @ slope)

    def moved(
        self, system: System, length: float = 1.0, corrections: int = Direct.corrections
    ) -> tuple[Unknowns, Errors]:
        """Back-substitute for the starts and the feedthrough that go with new coefficients.

        Args:
            system: has the new coefficients. The feedthrough is that of the last `quadratic`.
            length: the share of `δs₀` to take.
            corrections: the most further steps on the starts alone.

        Returns:
            The new unknowns, and their errors.
        """
        if self.objective.tied is None:
            unknowns = self.at._replace(system=system)
            return unknowns, self.objective.errors(unknowns)

        parameters = system.coefficients.ravel()[self.columns]
        feedthrough = self.at.feedthrough
        if len(parameters) < len(self._parameters):
            flat = self._feedthrough_intercept - self._feedthrough_slope @ parameters
            feedthrough = flat.reshape(feedthrough.shape)
            parameters = np.append(parameters, feedthrough)
        response = (self._F @ (parameters - self._parameters)).reshape(-1, system.n)
        starts = self.at.starts + length * self._start_step - response
        return self._with_corrected_starts(Unknowns(system, starts, feedthrough), corrections)

    def covariance(self) -> Array:
        """Return the parameters' covariance, when the samples are noisy and the equations exact.

        It is the sandwich `I⁻¹ (MᵀM + ridge) I⁻¹`, where `I` is the information, and `M = J − K F`
        over the rows of the samples alone: the gaps carry no noise.
        """
        F = self._F
        F_by_window = F.reshape(self._sample_KJ.shape)
        mixed = self._sample_KJ.reshape(F.shape).T @ F
        through_starts = F.T @ (self._sample_KK @ F_by_window).reshape(F.shape)
        middle = self._sample_JJ - mixed - mixed.T + through_starts
        inverse = linalg.cho_solve(linalg.cho_factor(self.information), np.eye(len(middle)))
        return inverse @ (middle + np.diag(self._ridge)) @ inverse

    def _damping_scales(self) -> Array:
        """Return the curvature that each parameter's damping is a share of.

        It is the mean over all but the constant terms. Near an unstable equilibrium the constants'
        curvature dwarfs the others', so it sets only their own damping.
        """
        curvatures = np.diag(self.information)
        is_constant = self._indices % self.at.system.coefficients.shape[1] == 0
        mean_curvature = 0 if is_constant.all() else curvatures[~is_constant].mean()
        return np.maximum(curvatures * is_constant, mean_curvature)

    def _with_corrected_starts(self, unknowns: Unknowns, most: int) -> tuple[Unknowns, Errors]:
        """Take up to `most` chord steps on the starts, and return the unknowns and their errors.

        Tight ties magnify what the linear model misses, and this second-order correction removes
        it.
        """
        objective = self.objective
        errors = objective.errors(unknowns)
        cost = objective.cost(unknowns, *errors)
        for _ in range(most):
            _, gaps = errors
            if np.sum((objective.ties * gaps) ** 2) <= _NEGLIGIBLE_GAP_SHARE * cost:
                break
            step = self._step_of_starts(unknowns.starts, *errors)
            trial = unknowns._replace(starts=unknowns.starts + step)
            trial_errors = objective.errors(trial)
            trial_cost = objective.cost(trial, *trial_errors)
            if trial_cost < cost:
                unknowns = trial
                errors = trial_errors
            if not trial_cost < _STALLED_COST_SHARE * cost:
                break
            cost = trial_cost
        return unknowns, errors

    def _accumulate_samples(self, errors: Array, dtype: str) -> tuple[Array, Array]:
        """Return `JᵀJ` and `Jᵀr` over the rows of the samples, and keep what the starts need.

        `J` is too large to hold, so it is made and used for one group of windows at a time.
        """
        objective = self.objective
        system = self.at.system
        windows = objective.live
        count, legs, n = errors.shape
        size = len(self._indices)
        measured = objective.measured
        has_free_starts = objective.tied is not None
        weights = objective.weights[..., :measured]
        residuals = weights * errors[..., :measured]

        # The samples' rows of `K`, and the unweighted derivatives of each window's end.
        self._sample_K = np.empty((count, legs, weights.shape[2], n))
        self._end_by_start = np.empty((count, n, n))
        self._end_by_parameters = np.zeros((count if has_free_starts else 0, n, size))
        self._sample_KJ = np.zeros_like(self._end_by_parameters)

        def accumulate(share: slice) -> tuple[Array, Array]:
            gram = np.zeros((size, size), dtype)
            gradient = np.zeros(size)
            groups = sensitivities(system, windows, self.columns, weights, share)
            for group, by_start, J, end_by_coefficients in groups:
                K = weights[group, ..., None] * by_start[:, :, :measured]
                self._sample_K[group] = K
                self._end_by_start[group] = by_start[:, -1]
                if not size:
                    continue
                if self.at.feedthrough.size:
                    by_feedthrough = _feedthrough_jacobian(weights[group], windows.inputs[group])
                    J = np.concatenate([J, by_feedthrough], axis=3)
                if has_free_starts:
                    k = end_by_coefficients.shape[2]
                    self._end_by_parameters[group, :, :k] = end_by_coefficients
                    K = K.reshape(len(J), -1, n)
                    self._sample_KJ[group] = K.mT @ J.reshape(len(J), -1, size)
                J = J.reshape(-1, size)
                gradient += residuals[group].ravel() @ J
                J = J.astype(dtype, copy=False)
                gram += J.T @ J
            return gram, gradient

        # The derivative by each state costs about two passes.
        results = in_threads(accumulate, shares_of(system, windows, 2 * n))
        grams, gradients = zip(*results, strict=True)
        self._sample_JJ = np.sum(grams, axis=0, dtype=float)
        K = self._sample_K.reshape(count, -1, n)
        self._sample_KK = K.mT @ K
        return self._sample_JJ, np.sum(gradients, axis=0, dtype=float)

    def _eliminate_starts(
        self, gram: Array, gradient: Array, errors: Array, gaps: Array
    ) -> tuple[Array, Array, Array]:
        """Add the rows of the gaps, factor `KᵀK`, and keep `F` and `δs₀`.

        Args:
            gram: the samples' `JᵀJ`.
            gradient: the samples' `Jᵀr`.
            errors: the forecasts less the samples.
            gaps: each window's end less the next start.

        Returns:
            The whole `JᵀJ`, the Schur complement, and the gradient that goes with that.
        """
        objective = self.objective
        ties = objective.ties
        count, n, size = self._sample_KJ.shape
        # The derivatives of each weighted gap. That by the next window's start is `−ties`, and a
        # roll by 1 hands it to that window.
        gap_J = ties[..., None] * self._end_by_parameters
        gap_K = ties[..., None] * self._end_by_start

        on_diagonal = np.roll(ties, 1, axis=0) ** 2 + _START_DAMPING
        diagonal_blocks = self._sample_KK + gap_K.mT @ gap_K + on_diagonal[..., None] * np.eye(n)
        if objective.prior is not None:
            _, inverse_covariance = objective.prior
            diagonal_blocks += objective.untied[:, None, None] * inverse_covariance
        upper_blocks = -gap_K.mT * ties[:, None, :]
        self._KK_factor = _banded_cholesky(diagonal_blocks, upper_blocks)

        KJ = self._sample_KJ + gap_K.mT @ gap_J - np.roll(ties[..., None] * gap_J, 1, axis=0)
        KJ = KJ.reshape(count * n, size)
        self._F = self._solve_KK(KJ)
        self._start_step = self._step_of_starts(self.at.starts, errors, gaps)

        gap_J = gap_J.reshape(count * n, size)
        gram = gram + gap_J.T @ gap_J
        gradient = gradient + (ties * gaps).ravel() @ gap_J + KJ.T @ self._start_step.ravel()
        return gram, gram - KJ.T @ self._F, gradient

    def _step_of_starts(self, starts: Array, errors: Array, gaps: Array) -> Array:
        """Return `−(KᵀK)⁻¹ Kᵀr` for the `errors` and `gaps` at `starts`, with the kept `K`."""
        objective = self.objective
        residuals = (objective.weights * errors)[..., : objective.measured]
        from_samples = np.einsum("wlij,wli->wj", self._sample_K, residuals)
        gradient = from_samples + objective.prior_gradient(starts)

        # A start moves its own window's end, and is the target of the window before.
        by_gaps = objective.ties**2 * gaps
        from_own_gap = np.einsum("wij,wi->wj", self._end_by_start, by_gaps)
        gradient += from_own_gap - np.roll(by_gaps, 1, axis=0)
        return -self._solve_KK(gradient.ravel()).reshape(gradient.shape)

    def _solve_KK(self, right_side: Array) -> Array:
        is_lower = False
        return linalg.cho_solve_banded((self._KK_factor, is_lower), right_side)


def _feedthrough_jacobian(weights: Array, inputs: Array) -> Array:
    """Return the derivatives `(windows, legs, r, r k)` of `weights · D u` by the flattened `D`."""
    identity = np.eye(weights.shape[2])
    derivatives = np.einsum("wli,ij,wla->wlija", weights, identity, inputs)
    return derivatives.reshape(*weights.shape, -1)


def _banded_cholesky(diagonal: Array, upper: Array) -> Array:
    """Return the upper Cholesky factor of a block-tridiagonal matrix, in LAPACK's banded storage.

    Args:
        diagonal: `(count, n, n)`, the blocks on the diagonal.
        upper: `(count, n, n)`, the block to the right of each. The last is unused.
    """
    count, n, _ = diagonal.shape
    bands = np.zeros((2 * n, count, n))
    for i, j in np.ndindex(n, n):
        bands[n - 1 + i - j, 1:, j] = upper[:-1, i, j]
        if i <= j:
            bands[2 * n - 1 + i - j, :, j] = diagonal[:, i, j]
    bands[-1] *= 1 + 1e-13  # tight ties leave it definite only to rounding
    return linalg.cholesky_banded(bands.reshape(2 * n, -1))
