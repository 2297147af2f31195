"""The cost that the estimator minimises: the weighted errors of forecasts over windows.

Window `w` is forecast from its start `s_w`. Let `e` be the forecasts less the samples.

With known starts this is roll-out training. If `E_w` is a window's mean squared error, the cost is
the Cauchy loss

    mean_w c² log(1 + E_w / c²).

With unknown starts, the noise in the first samples does not bias the fit. If short windows tile
each run, and a penalty ties each one's end to the next start, it is multiple shooting (Bock, 1981):

    ‖weights · e‖² + Σ_w ‖ties_w · (end_w − s_{w+1})‖² + Σ ridge · θ² + Σ_w (s_w − m)ᵀ P (s_w − m).

Here `θ` are the coefficients and the feedthrough. The last sum is a Gaussian prior on the starts
that continue no window. Tightening the ties has the effect of lengthening the windows, but without
their spurious minima, since no forecast ever runs long. A hidden state is one that is never
observed.

Both are solved by iteratively reweighted least squares: `Objective.reweigh` precedes each step.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from quadkeras.algorithms.estimator.kernels import paths
from quadkeras.fitting.smoothing import NORMAL_SCALE
from quadkeras.fitting.windows import Windows, coarsened, perturbed
from quadkeras.systems.driven import System
from quadkeras.systems.observation import Observation
from quadkeras.utils.typing import Array

# How far a window may end from the next start, in noise deviations, from loose to tight.
SLACKS = (1.0, 0.1, 0.01)
# A mean squared error, in scaled states, that only a diverging forecast reaches.
DIVERGED = 1e4
# Forecasts are clipped to this size, so that the errors of those that overflow stay finite.
_LARGEST_FORECAST = 1e6
# Above this slack, the ties are so loose that every start counts as a free parameter.
_LOOSE_SLACK = 0.3
# From this many unknowns a sample, all states share one estimate of the noise.
_POOLED_NOISE_SHARE = 0.3
# A test of whiteness is conclusive if chance explains no more correlation than this.
_CONCLUSIVE_CORRELATION = 0.3

# The forecasts less the samples, `(windows, legs, n)`; and the gaps, `(windows, n)`, which are each
# window's end less the next start.
Errors = tuple[Array, Array]


class Unknowns(NamedTuple):
    """All that a step moves.

    Attributes:
        system: holds the coefficients.
        starts: `(windows, n)`.
        feedthrough: `(measured, k)`, from the inputs to the measurements.
    """

    system: System
    starts: Array
    feedthrough: Array


# Takes a damping and a step length, and returns where that step leads, with the errors there.
Trial = Callable[[float, float], tuple[Unknowns, Errors]]


@dataclass(frozen=True)
class Weighting:
    """How errors are weighed.

    Attributes:
        least_noise: the least noise that is assumed, in scaled states. Even clean data are only
            matched to RK4's error.
        outlier: errors past this many deviations count for less and less.
        least_cauchy_scale: a window whose error is past both this and the median counts for less.
            It is out of phase, or the model cannot reproduce it, and it must not spoil the others.
        correlated: past this lag-one autocorrelation, errors are not white noise.
    """

    least_noise: float = 3e-5
    outlier: float = 4.0
    least_cauchy_scale: float = 0.02
    correlated: float = 0.1


def prior_of(observation: Observation) -> tuple[Array, Array]:
    """Return the mean and the inverse covariance of a model's states."""
    covariance = observation.covariance
    regularised = covariance + 1e-6 * np.diag(covariance.diagonal() + 1e-6)
    return observation.mean, np.linalg.inv(regularised)


class _CachedForecasts(NamedTuple):
    windows: Windows
    unknowns: Unknowns
    states: Array


@dataclass(eq=False)
class Objective:
    """The cost of some `Unknowns`, with the weights and the unknowns that a fit has reached.

    Args:
        given: the windows.
        tied: a mask of the windows that the next one continues. None says that the starts are
            known.
        measured: how many of the states are ever observed; by default all.
        slack: how far a window may end from the next start, in units of `noise`.
        ridge: the weight of each squared coefficient, followed by those of the feedthrough.
        prior: the mean and the inverse covariance of a start that continues no window.
        perturbation: the noise that each step puts on known starts, as a share of their norm.
        rng: draws that noise.
        weighting: the rules for the weights.
        coarser: the factor on the RK4 steps of the derivatives, which need less accuracy.

    Attributes:
        windows: `given`, after the latest perturbation.
        starts: the present starts.
        feedthrough: the present one, `(measured, k)`; with no columns if there is none to fit.
        known: a mask of the targets that were observed.
        noise: each state's estimated deviation.
        alive: a mask of the windows whose forecasts have not diverged.
        weights: multiply the errors.
    """

    given: Windows
    tied: Array | None = None
    measured: int | None = None
    slack: float = SLACKS[0]
    ridge: Array | float = 0.0
    prior: tuple[Array, Array] | None = None
    perturbation: float = 0.0
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    weighting: Weighting = Weighting()
    coarser: float = 1.0

    def __post_init__(self) -> None:
        count, _, n = self.given.targets.shape
        self.measured = self.measured or n
        self.windows = self.given
        self.starts = self.given.starts
        self.feedthrough = np.zeros((self.measured, 0))
        self.known = np.isfinite(self.given.targets)
        self.noise = np.ones(n)
        self.alive = np.ones(count, bool)
        self.weights = self.known * self.given.weights
        self._squared_cauchy_scale = np.inf
        self._cache: _CachedForecasts | None = None

    @property
    def ties(self) -> Array:
        """The weight `(windows, n)` of each gap. It is 0 where no window follows."""
        is_tied = np.zeros_like(self.alive) if self.tied is None else self.tied & self.alive
        return is_tied[:, None] / (self.slack * self.noise)

    @property
    def untied(self) -> Array:
        """A mask of the windows that continue no other."""
        if self.tied is None:
            return np.ones_like(self.alive)
        return ~np.roll(self.tied, 1)

    @property
    def live(self) -> Windows:
        """The windows to differentiate, from their present starts. Diverged ones stand still."""
        windows = coarsened(self.windows, self.coarser)
        return windows._replace(starts=self.starts, steps=windows.steps * self.alive[:, None, None])

    def at(self, system: System) -> Unknowns:
        """Return `system` with the present starts and feedthrough."""
        return Unknowns(system, self.starts, self.feedthrough)

    def errors(self, at: Unknowns) -> Errors:
        """Forecast every window with the unknowns `at`.

        Returns:
            The forecasts less the samples, which are 0 where nothing was observed, and the gaps.
            Neither is weighted.
        """
        states = self._forecasts(at)
        errors = states - self.windows.targets
        if at.feedthrough.size:
            errors[..., : self.measured] += self.windows.inputs @ at.feedthrough.T
        next_starts = np.roll(at.starts, -1, axis=0)
        gaps = states[:, -1] - next_starts
        return np.where(self.known, errors, 0.0), gaps

    def window_errors(self, errors: Array) -> Array:
        """Return each window's mean square of the samples' `errors`, capped at `DIVERGED`."""
        squares = (self.windows.weights * errors) ** 2
        return np.fmin(np.mean(squares, axis=(1, 2), where=self.known), DIVERGED)

    def cost(self, at: Unknowns, errors: Array, gaps: Array) -> float:
        """Return the cost, as the module's docstring gives it, under the present weights.

        Args:
            at: the unknowns.
            errors: their forecasts less the samples, from `errors(at)`.
            gaps: their gaps, likewise.
        """
        if self.tied is None:
            squared_scale = self._squared_cauchy_scale
            losses = np.log1p(self.window_errors(errors) / squared_scale)
            return float(squared_scale * losses.mean())

        values = np.append(at.system.coefficients, at.feedthrough)
        sample_cost = float(np.sum((self.weights * errors) ** 2))
        gap_cost = float(np.sum((self.ties * gaps) ** 2))
        ridge_cost = float(np.sum(self.ridge * values**2))
        prior_cost = float(np.sum(self.prior_gradient(at.starts) * self._from_prior(at.starts)))
        return sum((sample_cost, gap_cost, ridge_cost)) + prior_cost

    def prior_gradient(self, starts: Array) -> Array:
        """Return half the gradient of the prior's cost by the `starts`: `P (s − m)`."""
        if self.prior is None:
            return 0 * starts
        _, inverse_covariance = self.prior
        return self._from_prior(starts) @ inverse_covariance

    def reweigh(self, system: System, terms: int) -> Errors:
        """Draw new perturbations, if any, and set the weights from the errors of `system`.

        Args:
            system: the present iterate.
            terms: how many of its coefficients are free.

        Returns:
            Its `errors`.
        """
        if self.perturbation:
            self.windows = perturbed(self.given, system, self.perturbation, self.rng)
            self.starts = self.windows.starts
            self.known = np.isfinite(self.windows.targets)
        errors, gaps = self.errors(self.at(system))
        if self.tied is None:
            self._weigh_windows(errors)
        else:
            self._weigh_samples(abs(errors), self.tied, terms)
        return errors, gaps

    def is_white(self, system: System, surely: bool = False) -> bool:
        """Test the lag-one autocorrelation of each noisy state's weighted errors.

        Args:
            system: the model whose errors are tested.
            surely: whether to answer no if there are too few samples to tell.

        Returns:
            Whether the errors look like white noise.
        """
        errors, _ = self.errors(self.at(system))
        errors = errors * self.weights
        is_noisy = self.noise[: self.measured] > 10 * self.weighting.least_noise
        for state in np.flatnonzero(is_noisy):
            series = errors[..., state][self.known[..., state]]
            correlation = series[1:] @ series[:-1] / (series @ series)
            chance = 4 / np.sqrt(len(series))  # four standard errors
            if not correlation - chance < self.weighting.correlated:  # also if it is NaN
                return False
            if surely and chance > _CONCLUSIVE_CORRELATION:
                return False
        return True

    def _forecasts(self, at: Unknowns) -> Array:
        """Return the states `(windows, legs, n)` at the end of each leg.

        The last ones are kept, since each step begins where the one before was tried.
        """
        cache = self._cache
        if (
            cache is not None
            and cache.windows is self.windows
            and np.array_equal(cache.unknowns.starts, at.starts)
            and np.array_equal(cache.unknowns.system.coefficients, at.system.coefficients)
        ):
            return cache.states
        states = paths(at.system, self.windows._replace(starts=at.starts))
        states = np.nan_to_num(states, nan=_LARGEST_FORECAST)
        states = np.clip(states, -_LARGEST_FORECAST, _LARGEST_FORECAST)
        self._cache = _CachedForecasts(self.windows, at._replace(starts=at.starts.copy()), states)
        return states

    def _from_prior(self, starts: Array) -> Array:
        """Return the `starts` less the prior's mean, and 0 for those that continue a window."""
        mean = 0.0 if self.prior is None else self.prior[0]
        return self.untied[:, None] * (starts - mean)

    def _weigh_windows(self, errors: Array) -> None:
        """Set the weights under which least squares has the gradient of the Cauchy loss."""
        count, _, n = errors.shape
        mean_squares = self.window_errors(errors)
        least = self.weighting.least_cauchy_scale**2 / n
        self._squared_cauchy_scale = max(least, float(np.median(mean_squares)))
        self.alive = mean_squares < DIVERGED

        loss_slopes = self.alive / (1 + mean_squares / self._squared_cauchy_scale)
        squared_weights = loss_slopes / count / self.known.sum(axis=(1, 2))
        self.weights = self.known * self.windows.weights * np.sqrt(squared_weights)[:, None, None]

    def _weigh_samples(self, errors: Array, tied: Array, terms: int) -> None:
        """Weigh each sample by 1 over its state's noise, and less if it is an outlier.

        Args:
            errors: the absolute errors.
            tied: as in the class.
            terms: how many coefficients are free.
        """
        # A window that diverges sits out until the model has improved.
        self.alive = errors.max(axis=(1, 2)) ** 2 < 100 * DIVERGED
        errors = errors * self.windows.weights
        self.noise = self._estimated_noise(errors, self._fitted_share(tied, terms))

        outlier_ratio = np.maximum(errors / (self.weighting.outlier * self.noise), 1)
        robust_weights = 1 / outlier_ratio**2
        is_used = self.known & self.alive[:, None, None]
        self.weights = is_used * self.windows.weights * robust_weights / self.noise

    def _fitted_share(self, tied: Array, terms: int) -> float:
        """Return the share of the samples' degrees of freedom that the unknowns take up."""
        free_starts = len(tied) if self.slack > _LOOSE_SLACK else (~tied).sum()
        observed_states = self.known.any(axis=(0, 1)).sum()
        return min((observed_states * free_starts + terms) / self.known.sum(), 0.9)

    def _estimated_noise(self, errors: Array, fitted_share: float) -> Array:
        """Estimate each state's noise from the absolute `errors`. Hidden ones get the mean."""
        n = errors.shape[2]
        # A start that is still its own sample has an error of exactly 0, which says nothing.
        is_informative = (errors > 0) & self.alive[:, None, None]
        if fitted_share >= _POOLED_NOISE_SHARE:
            # With few samples a start, one state's noise could be fitted away at the others' cost.
            groups = [errors[is_informative]]
        else:
            groups = [errors[..., state][is_informative[..., state]] for state in range(n)]
        deviations = np.array([_trimmed_deviation(group, self.weighting) for group in groups])
        deviations = deviations / np.sqrt(1 - fitted_share)

        noise = np.maximum(deviations, self.weighting.least_noise) * np.ones(n)
        noise[self.measured :] = noise[: self.measured].mean()
        return noise


def _trimmed_deviation(errors: Array, weighting: Weighting) -> float:
    """Return the root mean square of the absolute `errors`, without their outliers."""
    if not len(errors):
        return 0.0
    robust_deviation = NORMAL_SCALE * np.median(errors) + weighting.least_noise
    inliers = errors[errors <= weighting.outlier * robust_deviation]
    return float(np.sqrt(np.mean(inliers**2)))
