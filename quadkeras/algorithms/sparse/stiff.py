"""The terms of a stiff positive system, which the estimator's explicit steps cannot follow.

So χ² is that of the regression on the slopes, and forecasts by the implicit integrator say how
many terms are enough.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from quadkeras.algorithms.search import CandidateSearch
from quadkeras.algorithms.sparse.discovery import Discovery
from quadkeras.algorithms.sparse.terms import SignedTerms
from quadkeras.fitting.regression import Regression, equations
from quadkeras.fitting.runs import Runs, is_scarce
from quadkeras.fitting.selection import Quadratic, placed
from quadkeras.systems.driven import System, midway_field
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class StiffRules:
    """What is stiff, and how many terms it needs.

    Attributes:
        stable: a window's RK4 steps are stable while a sample's step times the fastest rate is
            below this.
        step_ratio: of the longest step to the shortest, on a grid made for a stiff system.
        shares: of an equation's slopes that a term must explain, in the order in which they are
            tried, until the error is `enough`.
        refit_share: the share under which a refit to other runs imposes a bound.
    """

    stable: float = 80.0
    step_ratio: float = 1e4
    shares: tuple[float, ...] = (3e-2, 1e-2, 3e-3, 1e-3, 1e-4)
    enough: float = 0.01
    refit_share: float = 1e-2


_RULES = StiffRules()


class _Scored(NamedTuple):
    system: System
    error: float


def is_stiff(runs: Runs, system: System) -> bool:
    """Say whether `runs` have samples too far apart for the fastest rate of `system`."""
    # Noise can give a first fit any rate, so then the steps themselves must speak of stiffness.
    if runs[0].smooth is not None or is_scarce(runs):
        steps = np.diff(runs[0].t)
        if runs[0].slope_weights is None or steps.max() < _RULES.step_ratio * steps.min():
            return False
    for run in runs:
        jacobians = midway_field(system).jacobian(np.nan_to_num(run.guess[1:]))
        rates = abs(np.linalg.eigvals(jacobians))
        if np.nanmax(rates * np.diff(run.t)[:, None]) > _RULES.stable:
            return True
    return False


def discover_by_slopes(terms: SignedTerms, runs: Runs) -> Discovery:
    """Find the fewest terms whose forecasts are good, or else those whose forecasts are best."""
    allowed = terms.allowed

    def select_at(share: float) -> _Scored:
        model = _chi_squared(runs, share).on(allowed.ravel())
        keep = placed(terms.choose(model, price=1.0), allowed)
        system = _refit(terms, keep, share, runs)
        return _Scored(system, terms.task.search.validator.error(system))

    search = CandidateSearch(
        select_at,
        terms.task.search.deadline,
        score=lambda scored: scored.error,
        is_enough=lambda scored: scored.error <= _RULES.enough,
    )
    search.run(_RULES.shares)
    if not search.results:
        raise ArithmeticError("the regression is singular") from search.errors[-1]
    system = search.best.system
    covariance = _covariance(system, runs)
    refit = partial(_refit, terms, system.coefficients != 0, _RULES.refit_share)
    return Discovery(terms.checked(system), covariance, np.zeros(system.n), refit)


def _refit(terms: SignedTerms, keep: Array, share: float, runs: Runs) -> System:
    """Fit the terms in `keep`, with a bound if that costs less than the `share`."""
    model = _chi_squared(runs, share, keep)
    system = terms.likeliest(model, keep)
    return terms.with_bound(system, model.on(system.coefficients[keep] != 0), price=1.0)


def _chi_squared(runs: Runs, share: float, keep: Array | None = None) -> Quadratic:
    """Build a χ² in which an error of that `share` of an equation's slopes counts as 1.

    It is over the terms in `keep`, or over all.
    """
    regression = Regression.of(runs)
    all_slopes = np.vstack([slopes for _, slopes in equations(runs)])
    mean_squares = np.mean(all_slopes**2, axis=0)
    weights = 1 / (share**2 * np.maximum(mean_squares, 1e-12 * mean_squares.max()))
    gram = regression.with_ridge(1e-10).gram
    gram = gram + 1e-14 * np.diag(np.diag(gram))
    kept = np.arange(regression.moments.size) if keep is None else np.flatnonzero(keep)
    information = np.kron(np.diag(weights), gram)[np.ix_(kept, kept)]
    moments = (weights[:, None] * regression.moments).ravel()[kept]
    return Quadratic(linalg.cho_solve(linalg.cho_factor(information), moments), information)


def _covariance(system: System, runs: Runs) -> Array:
    """Estimate the covariance of the nonzero coefficients, with the residuals in place of noise."""
    table = system.coefficients
    residuals = np.vstack([slopes - features @ table.T for features, slopes in equations(runs)])
    variances = np.mean(residuals**2 + 1e-300, axis=0)
    kept = np.flatnonzero(table)
    per_sample = np.kron(np.diag(1 / variances), Regression.of(runs).gram)
    information = len(residuals) * per_sample[np.ix_(kept, kept)]
    # The terms' sizes differ widely, so the matrix is inverted at unit diagonal.
    scale = np.sqrt(np.diag(information))
    return linalg.pinvh(information / scale / scale[:, None]) / (scale * scale[:, None])
