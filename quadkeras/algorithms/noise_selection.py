"""Choosing the kinds of noise, by the likelihood at a price for each kind and each parameter."""

from dataclasses import replace
from functools import partial

import numpy as np

from quadkeras.algorithms.estimator.kernels import accurate_step
from quadkeras.algorithms.search import CandidateSearch
from quadkeras.algorithms.task import Search
from quadkeras.fitting.likelihood.estimation import PARAMETER_PRICE, Estimate
from quadkeras.fitting.likelihood.levels import KINDS, Levels
from quadkeras.fitting.likelihood.samples import Samples
from quadkeras.fitting.runs import Runs, some_states
from quadkeras.fitting.statistics import statistics_of
from quadkeras.fitting.thinning import thinned
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.systems.filtering import likeliest
from quadkeras.systems.observation import Observation
from quadkeras.utils.typing import Array

# The most derivatives of a prediction by a coefficient. Longer data are thinned to that, within
# the limits on the samples.
_MOST_DERIVATIVES = 1e7
_SAMPLES = (1000, 20_000)
# RK4's error in a unit of time is to be small beside this, in scaled states.
_STEP_ERROR = 1e-3
# Scaled coefficients are of order 1, unless the states lie far from zero. This is their prior
# deviation, which settles what the data leave open.
_PRIOR_DEVIATION = 5.0


def first_estimate(
    runs: Runs, system: System, observation: Observation | None, keep: Array
) -> Estimate:
    """Lay out the data for the likelihood, and start from a `system` under white noise.

    Args:
        runs: all of the scaled data.
        system: the model that the search has found.
        observation: how its states show in the data, unless they just are the data.
        keep: a mask of the coefficients to fit.
    """
    measured = runs[0].x.shape[1]
    affordable = _MOST_DERIVATIVES / (measured * system.coefficients.size)
    base = observation or statistics_of(runs)
    runs = thinned([run.delayed(base.delay) for run in runs], int(np.clip(affordable, *_SAMPLES)))
    states = likeliest(base, some_states(runs))
    samples = Samples.of(runs, accurate_step(system, states, _STEP_ERROR))
    levels = Levels.white(base, samples.interval, samples.longest_run)
    ridge = (_PRIOR_DEVIATION * max(np.mean(states**2), 1.0)) ** -2
    estimate = Estimate.of(system, levels, samples, keep, ridge)

    # Smoothing may have seen no noise where the model sees much, and the steps are short.
    errors = np.ma.masked_invalid(abs(estimate.filtered.innovations.errors))
    noise = np.maximum(base.noise, np.ma.median(errors, axis=0).filled(0.0))
    levels = Levels.white(replace(base, noise=noise), levels.interval, levels.duration)
    return estimate.under(levels)


def priced(estimate: Estimate) -> float:
    """Return the cost with the prices: Schwarz's for each kind of noise, Akaike's for the rest."""
    levels = estimate.levels
    parameters = PARAMETER_PRICE * levels.is_free.sum()
    return estimate.cost + parameters + _kind_price(estimate) * len(levels.kinds)


def select_noise(start: Estimate, search: Search) -> Estimate:
    """Add the kind of noise that pays most, again and again, and refit the coefficients with it.

    Args:
        start: under white noise.
        search: gives the time limit, and shows the progress.

    Returns:
        The estimate whose `priced` cost is the least.
    """
    best = start.improved()
    for _ in KINDS:
        candidates = CandidateSearch(_nothing, search.deadline, score=priced, start=best)
        candidates.evaluate = partial(_with_kind, best, candidates, search)
        candidates.run(kind for kind in KINDS if kind not in best.levels.kinds)
        if candidates.best is best:
            break
        best = candidates.best
    return best


def _nothing(kind: str) -> Estimate | None:
    return None


def _kind_price(estimate: Estimate) -> float:
    return 2 * float(np.log(max(len(estimate.filtered.errors), 8)))


def _with_kind(
    present: Estimate, rivals: CandidateSearch[str, Estimate], search: Search, kind: str
) -> Estimate | None:
    """Fit the `present` noise together with one more `kind`, unless no guess at that shows promise."""
    search.now(f"noise: {kind}")
    leader = rivals.best
    origins = [present]
    if leader is not present:
        # Its coefficients may be much nearer the truth, if the present noise has biased them.
        origins.append(present.at(leader.system))
    elif kind == "disturbances" and not present.filtered.observation.hidden:
        # One-step errors are nearly linear in the coefficients, so any start will do that is tame.
        layout = layout_of(present.system)
        table = np.where(present.keep, 0.0, present.system.coefficients)
        origins.append(present.at(system_from(table, layout)))
    guesses = [
        origin.under(levels)
        for origin in origins
        for levels in present.levels.guesses(kind, origin.filtered)
    ]
    guess = min(guesses, key=lambda each: each.cost)
    to_beat = priced(leader) - _kind_price(guess) * len(guess.levels.kinds)
    to_beat -= PARAMETER_PRICE * present.levels.is_free.sum()
    return guess.improved(to_beat)
