"""Choosing the kinds of noise, by the likelihood at a price for each kind and each parameter."""

from collections.abc import Collection
from dataclasses import replace
from typing import TypeVar

import numpy as np

from quadkeras.algorithms.estimator.kernels import accurate_step
from quadkeras.algorithms.search import CandidateSearch
from quadkeras.algorithms.task import Search
from quadkeras.fitting.likelihood.estimation import PARAMETER_PRICE, Estimate, Prior
from quadkeras.fitting.likelihood.levels import LEAST_NOISE, Levels
from quadkeras.fitting.likelihood.loops import TIMINGS
from quadkeras.fitting.likelihood.residuals import failed_tests, ljung_box
from quadkeras.fitting.likelihood.samples import Samples
from quadkeras.fitting.runs import Runs, some_states, typical_step
from quadkeras.fitting.selection import term_price
from quadkeras.fitting.statistics import statistics_of
from quadkeras.fitting.thinning import thinned
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.filtering import likeliest
from quadkeras.systems.observation import Observation
from quadkeras.utils.typing import Array

# The most derivatives of a prediction by a coefficient. Longer data are thinned to that, within
# the limits on the samples.
_MOST_DERIVATIVES = 1e7
_SAMPLES = (1000, 20_000)
# They are also thinned to about this many RK4 steps in all.
_MOST_STEPS = 25_000
# RK4's error in a unit of time must not pass for noise, so it is kept small beside this share of
# the noise, within these limits in scaled states.
_STEP_SHARE = 0.1
_STEP_ERRORS = (LEAST_NOISE / 10, 1e-3)
# Scaled coefficients are of order 1, unless the states lie far from zero. This is their prior
# deviation, which settles what the data leave open.
_PRIOR_DEVIATION = 5.0
# That of a model with hidden states, about the search's coefficients. It keeps their coordinates.
_HIDDEN_DEVIATION = 0.3
# A system that needs more RK4 steps than this for each sample is too stiff for the filter.
_MOST_STEPS_A_SAMPLE = 16

Fitted = TypeVar("Fitted", bound=Estimate)


def select_noise(
    search: Search,
    runs: Runs,
    system: System,
    observation: Observation | None,
    keep: Array,
    kinds: Collection[str],
) -> Estimate | None:
    """Start from white noise, and add the kind that pays most for as long as one does.

    The coefficients are fitted anew under each noise that is tried, without constraints.

    Args:
        search: gives the time limit, and shows the progress.
        runs: all of the scaled data.
        system: the model that the search has found.
        observation: how its states show in the data, unless they just are the data.
        keep: a mask of the coefficients to fit.
        kinds: those of `KINDS` that may be added.

    Returns:
        The estimate of the least cost with its prices, or None if the filter cannot follow it.
    """
    search.now("noise: white")
    base = observation or statistics_of(runs)
    samples = samples_of(runs, system, base)
    if is_too_stiff(samples):
        return None
    return with_likeliest_noise(search, under_white_noise(samples, system, base, keep), kinds)


def with_likeliest_noise(search: Search, white: Fitted, kinds: Collection[str]) -> Fitted | None:
    """Do as `select_noise`, from a first estimate under `white` noise."""
    samples = white.filtered.samples
    best = white.improved()
    for _ in kinds:
        better = _with_one_more_kind(search, best, kinds)
        if better is best:
            break
        best = better
    if "disturbances" in best.levels.kinds and failed_tests(best):
        search.now("noise: the disturbances' timing")
        best = min([best, *_under_other_timings(best)], key=_priced)
    has_diverged = best.filtered.innovations.restarts[samples.steps > 0].any()
    if has_diverged or best.cost == np.inf:
        return None
    search.progress.done(f"noise: {', '.join(['white', *best.levels.kinds])}")
    return best


def is_too_stiff(samples: Samples) -> bool:
    """Say whether the filter would need too many steps for each of the `samples`."""
    return len(samples.y) > _MOST_STEPS_A_SAMPLE * len(samples.rows)


def samples_of(runs: Runs, system: System, observation: Observation) -> Samples:
    """Lay out as many samples as the likelihood can afford, in steps that suit `system`."""
    affordable = _MOST_DERIVATIVES / (observation.measured * system.coefficients.size)
    runs = [run.delayed(observation.delay) for run in runs]
    runs = thinned(runs, int(np.clip(affordable, *_SAMPLES)))
    if layout_of(system).functions:  # The filter then chooses its own steps.
        return Samples.of(runs, np.inf)
    states = likeliest(observation, some_states(runs))
    error = np.clip(_STEP_SHARE * observation.noise.max(), *_STEP_ERRORS)
    step = accurate_step(system, states, error)
    steps_a_sample = np.ceil(typical_step(runs) / step)
    return Samples.of(thinned(runs, int(max(_MOST_STEPS / steps_a_sample, _SAMPLES[0]))), step)


def under_white_noise(samples: Samples, system: System, base: Observation, keep: Array) -> Estimate:
    """Return the estimate of `system` under a first guess at white noise."""
    levels = Levels.white(base, samples.interval, samples.longest_run)
    estimate = Estimate.of(system, levels, samples, keep, _prior(system, base))

    # Smoothing may have seen far less noise than the model does, and scoring steps are short.
    errors = np.ma.masked_invalid(abs(estimate.filtered.innovations.errors))
    noise = np.maximum(base.noise, np.ma.median(errors, axis=0).filled(0.0))
    levels = Levels.white(replace(base, noise=noise), levels.interval, levels.duration)
    return estimate.under(levels)


def _prior(system: System, base: Observation) -> Prior:
    """Return a prior of the coefficients that is weak wherever the scales have their zeros."""
    layout = layout_of(system)
    if base.hidden:
        mean = system.coefficients
        deviation = _HIDDEN_DEVIATION
    else:
        mean = np.zeros(system.coefficients.shape)
        deviation = _PRIOR_DEVIATION * max(np.mean(base.mean**2 + base.covariance.diagonal()), 1.0)

    # A drive that varies little beside its size, as one in kelvin does, needs a large coefficient.
    # Other terms then have to cancel most of its effect.
    ranges = np.reshape(layout.inputs + layout.parameters, (-1, 2))
    half_widths = np.ptp(ranges, axis=1) / 2
    factor = 1 / half_widths[half_widths > 0].min(initial=1.0)
    return Prior(mean, (factor * deviation) ** -2)


def _with_one_more_kind(search: Search, present: Fitted, kinds: Collection[str]) -> Fitted:
    """Try each further kind of noise, and return the best estimate, which may be `present`."""

    # Without a pattern in the residuals, only a kind whose first guess gains is worth fitting.
    is_patterned = any(finding.excess > 0 for finding in ljung_box(present.filtered))

    def evaluate(kind: str) -> Fitted:
        search.now(f"noise: {kind}")
        leader = candidates.best
        guess = _best_guess(present, leader, kind)
        if guess.cost > present.cost and not is_patterned:
            return present
        # At the least, it will pay for its kind.
        to_beat = _priced(leader) - (_priced(present) - present.cost) - _kind_price(present)
        return guess.improved(to_beat)

    candidates: CandidateSearch[str, Fitted] = CandidateSearch(
        evaluate, search.deadline, score=_priced, start=present
    )
    candidates.run(kind for kind in kinds if kind not in present.levels.kinds)
    return candidates.best


def _under_other_timings(present: Fitted) -> list[Fitted]:
    """Fit again with the disturbances held between the samples, and as kicks at each."""
    timings = [timing for timing in TIMINGS if timing != present.levels.timing]
    starts = [replace(present, levels=replace(present.levels, timing=timing)) for timing in timings]
    return [start.improved(to_beat=present.cost) for start in starts]


def _best_guess(present: Fitted, leader: Fitted, kind: str) -> Fitted:
    """Return the likeliest first guess at the `present` noise with one more `kind`."""
    origins = [present]
    if leader is not present:
        # Its coefficients may be much nearer the truth, if the present noise has biased them.
        origins.append(present.with_values(leader.values))
    elif kind == "disturbances":
        # One-step errors are nearly linear in the coefficients, so any tame start will do.
        origins.append(present.with_values(present.prior_values))
    guesses = [
        origin.under(levels)
        for origin in origins
        for levels in present.levels.guesses(kind, origin.filtered)
    ]
    return min(guesses, key=lambda guess: guess.cost)


def _priced(estimate: Estimate) -> float:
    """Return the cost, with a price for each kind of noise and for each parameter.

    The latter rises where the measurements are few (Hurvich and Tsai, Biometrika 76, 1989).
    """
    levels = estimate.levels
    count = levels.is_free.sum() + len(estimate.values)
    measurements = len(estimate.filtered.errors)
    parameters = PARAMETER_PRICE * count * measurements / max(measurements - count - 1, 1)
    return estimate.cost + parameters + _kind_price(estimate) * len(levels.kinds)


def _kind_price(estimate: Estimate) -> float:
    """Return the price of a kind of noise, which is that of a term in a sparse model."""
    return term_price(len(estimate.filtered.errors))
