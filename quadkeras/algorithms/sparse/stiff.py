"""The terms of a stiff positive system, which the estimator's explicit steps cannot follow.

So χ² is that of the regression on the slopes, and forecasts by the implicit integrator say how
many terms are enough.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from quadkeras.algorithms.sparse.discovery import Discovery
from quadkeras.algorithms.sparse.terms import SignedTerms
from quadkeras.fitting.regression import Regression, equations
from quadkeras.fitting.runs import Runs, is_scarce
from quadkeras.fitting.selection import Quadratic, placed
from quadkeras.systems.driven import System, midway
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class Stiffness:
    """What is stiff, and how many terms it needs.

    Attributes:
        stable: a sample's step times the fastest rate, up to which a window's RK4 steps are.
        spread: the ratio of the longest step to the shortest on a grid made for a stiff system.
        shares: of an equation's slopes that a term must explain, in the order in which they are
            tried, until the misfit is `enough`.
    """

    stable: float = 80.0
    spread: float = 1e4
    shares: tuple[float, ...] = (3e-2, 1e-2, 3e-3, 1e-3, 1e-4)
    enough: float = 0.01


_RULES = Stiffness()


def is_stiff(runs: Runs, system: System) -> bool:
    """Whether `runs` have samples too far apart for the fastest rate of `system`."""
    steps = [np.diff(run.t)[:, None] for run in runs]
    # Noise can give a first fit any rate, so then the steps themselves must speak of stiffness.
    doubtful = runs[0].smooth is not None or is_scarce(runs)
    if doubtful and (runs[0].pace is None or steps[0].max() < _RULES.spread * steps[0].min()):
        return False
    rates = (
        abs(np.linalg.eigvals(midway(system).jacobian(np.nan_to_num(run.guess[1:]))))
        for run in runs
    )
    return any(
        np.nanmax(rate * step) > _RULES.stable for rate, step in zip(rates, steps, strict=True)
    )


def discover_by_slopes(terms: SignedTerms, runs: Runs) -> Discovery:
    """The fewest terms whose forecasts are good, or else those whose forecasts are best."""
    allowed, found = terms.allowed, list[tuple[float, int, System]]()
    for share in _RULES.shares:
        with suppress(np.linalg.LinAlgError):
            keep = placed(terms.chosen(_model(runs, share).on(allowed.ravel()), 1.0), allowed)
            system = _refit(terms, keep, share, runs)
            found.append((terms.task.search.validator.error(system), len(found), system))
            if found[-1][0] <= _RULES.enough:
                break
    if not found:
        raise ArithmeticError("the regression is singular")
    system = min(found)[-1]
    # What the terms leave of the slopes stands in for noise.
    left = np.vstack([slopes - rows @ system.coefficients.T for rows, slopes in equations(runs)])
    information = np.kron(np.diag(1 / np.mean(left**2 + 1e-300, axis=0)), Regression.of(runs).gram)
    kept = np.flatnonzero(system.coefficients)
    root = np.sqrt(np.diag(information)[kept] * len(left))
    covariance = linalg.pinvh(len(left) * information[np.ix_(kept, kept)] / root / root[:, None])
    covariance /= root * root[:, None]
    refit = partial(_refit, terms, system.coefficients != 0, _RULES.shares[1])
    return Discovery(terms.signed(system), covariance, np.zeros(system.n), refit)


def _refit(terms: SignedTerms, keep: Array, share: float, runs: Runs) -> System:
    """The best values of the terms in `keep`, with a bound if that costs under the `share`."""
    model = _model(runs, share, keep)
    system = terms.likeliest(model, keep)
    return terms.bounded(system, model.on(system.coefficients[keep] != 0), 1.0)


def _model(runs: Runs, share: float, keep: Array | None = None) -> Quadratic:
    """A χ² in which an error of that `share` of an equation's slopes counts as 1."""
    regression = Regression.of(runs)
    sizes = np.mean(np.vstack([slopes for _, slopes in equations(runs)]) ** 2, axis=0)
    weights = 1 / (share**2 * np.maximum(sizes, 1e-12 * sizes.max()))
    gram = regression.with_ridge(1e-10).gram
    kept = np.arange(regression.moments.size) if keep is None else np.flatnonzero(keep)
    information = np.kron(np.diag(weights), gram + 1e-14 * np.diag(np.diag(gram)))[
        np.ix_(kept, kept)
    ]
    pull = (weights[:, None] * regression.moments).ravel()[kept]
    return Quadratic(linalg.cho_solve(linalg.cho_factor(information), pull), information)
