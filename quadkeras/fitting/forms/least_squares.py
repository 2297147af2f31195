"""Fitting an attempt's unknowns and starts, by Levenberg's damped Gauss–Newton steps."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from quadkeras.fitting.forms.attempt import Attempt
from quadkeras.fitting.forms.linearised import Linearised, slopes_of
from quadkeras.fitting.replay import remembered
from quadkeras.systems.expressions import tree
from quadkeras.systems.expressions.tree import Expression
from quadkeras.utils.typing import Array

_MOST_STEPS = 40
_MOST_ROUGH_STEPS = 20
_START_STEPS = 4
# As shares of the mean curvature. A rejected step raises the damping by the factor, and an accepted
# one lowers it.
_FIRST_DAMPING = 1e-6
_LEAST_DAMPING = 1e-15
_DAMPING_FACTOR = 10.0
_TRIES = 8
# A step is slow if it lowers χ² by less than this, where 1 is a standard error in one unknown,
_NEGLIGIBLE = 0.05
# or by less than this share of it: in a rough fit, and in any other.
_ROUGH_SHARE = 5e-3
_SHARE = 2e-5
# So many slow steps in a row end a fit.
_PATIENCE = 2
# A fit is hopeless if this many more steps like its last would not take it to its rival.
_STEPS_AHEAD = 5


def fitted(
    attempt: Attempt, is_rough: bool = False, most_steps: int | None = None, to_beat: float = np.inf
) -> Attempt:
    """Return the nearest minimum of χ², where each column's noise is fitted too.

    Args:
        attempt: where to start.
        is_rough: whether it is only to tell good starts from poor ones, and so may be inexact.
        most_steps: if there are to be fewer than usual.
        to_beat: the steps end early if the deviance is plainly not going to fall below this.
    """
    attempt = attempt.adapted(is_rough)
    steps = most_steps or (_MOST_ROUGH_STEPS if is_rough else _MOST_STEPS)
    share = _ROUGH_SHARE if is_rough else _SHARE
    found = _remembered_minimum(attempt, share, steps, to_beat)
    # The errors may now be so small that the integrator's would show.
    finer = found.adapted(is_rough)
    has_changed = finer.tolerance < found.tolerance / 3 or finer.formulas != found.formulas
    if has_changed and found.deviance < to_beat:
        return _remembered_minimum(finer, share, steps, to_beat)
    return found


def _remembered_minimum(attempt: Attempt, share: float, most_steps: int, to_beat: float) -> Attempt:
    """Minimise, or read the result from a checkpoint."""
    computed = []

    def compute() -> list[Array]:
        computed.append(_minimum(attempt, share, most_steps, to_beat))
        return [computed[0].vector, computed[0].starts]

    given = (attempt.form.names, attempt.form.known, attempt.vector, attempt.starts, share)
    vector, starts = remembered(compute, "form", *given)
    return computed[0] if computed else attempt.moved(vector, starts)


def _minimum(attempt: Attempt, share: float, most_steps: int, to_beat: float) -> Attempt:
    damping = _FIRST_DAMPING
    slow_steps = 0
    for _ in range(most_steps):
        noise = attempt.noise
        cost = attempt.cost(noise)
        negligible = max(_NEGLIGIBLE, share * cost)
        linearised = Linearised(attempt)
        newton = _step(linearised, _LEAST_DAMPING)
        if newton @ linearised.descent + linearised.start_gain < negligible:
            break

        better = None
        for tries in range(_TRIES):
            step = _step(linearised, damping)
            better = _if_better(linearised, step, 0.5**tries, cost)
            if better is not None:
                break
            damping = max(damping, 1e-9) * _DAMPING_FACTOR
        if better is None:
            break
        damping = max(damping / _DAMPING_FACTOR**2 if tries == 0 else damping, _LEAST_DAMPING)
        gain = attempt.deviance - better.deviance
        attempt = better
        if attempt.deviance - _STEPS_AHEAD * gain > to_beat:
            break
        slow_steps = slow_steps + 1 if cost - attempt.cost(noise) < negligible else 0
        if slow_steps >= _PATIENCE:
            break
    return attempt


def _if_better(linearised: Linearised, step: Array, share: float, cost: float) -> Attempt | None:
    """Return where a `step` of the unknowns leads, if that costs less than `cost`."""
    attempt = linearised.attempt
    noise = attempt.noise
    trial = attempt.moved(attempt.vector + step, linearised.starts_after(step, share))
    if trial.cost(noise) < cost:
        return trial
    # The starts follow the unknowns only to first order.
    corrected = replace(trial, starts=linearised.corrected_starts(trial))
    return corrected if corrected.cost(noise) < cost else None


def _step(linearised: Linearised, damping: float) -> Array:
    """Return the damped step of the unknowns. One that would pass a bound stops there."""
    attempt = linearised.attempt
    vector = attempt.vector
    if not len(vector):
        return vector
    low, high = attempt.form.bounds
    units = units_of(linearised)
    information = linearised.information * np.outer(units, units)
    information += (damping * information.diagonal().mean() + 1e-300) * np.eye(len(units))
    descent = linearised.descent * units

    step = np.zeros(len(vector))
    is_free = np.ones(len(vector), bool)
    while is_free.any():
        left = descent[is_free] - information[np.ix_(is_free, ~is_free)] @ step[~is_free]
        step[is_free] = np.linalg.solve(information[np.ix_(is_free, is_free)], left)
        allowed = np.clip(step, (low - vector) / units, (high - vector) / units)
        passes = allowed != step
        step = allowed
        if not passes.any():
            break
        is_free &= ~passes
    return np.clip(vector + step * units, low, high) - vector


def units_of(linearised: Linearised) -> Array:
    """Return the size of a large change in each unknown.

    That is its value. A coefficient may well pass through 0, so for one of those it is at least
    the value at which its term would make up a whole rate.
    """
    attempt = linearised.attempt
    vector = abs(attempt.vector)
    rates = attempt.sizes / attempt.record.time
    effects = (linearised.pushes[:, : len(vector)] / rates[:, None]).max(axis=0)
    is_coefficient = are_coefficients(attempt.form.formulas, attempt.form.names) & (effects > 0)
    natural = np.divide(1, effects, out=np.zeros(len(vector)), where=is_coefficient)
    units = np.maximum(vector, natural)
    return np.where(units > 0, units, 1.0)


@lru_cache(maxsize=128)
def are_coefficients(formulas: tuple[Expression, ...], names: tuple[str, ...]) -> Array:
    """Say for each unknown whether the formulas are linear in it."""
    slopes = slopes_of(formulas, tuple(map(tree.constant, names)))
    by_name = zip(names, zip(*slopes, strict=True), strict=True)
    return np.array([all(name not in s.constants for s in own) for name, own in by_name], bool)


def with_fitted_starts(attempt: Attempt) -> Attempt:
    """Fit the starts alone. Each window takes a step only if it gains by it."""
    no_step = np.zeros(len(attempt.values))
    for tries in range(_START_STEPS):
        noise = attempt.noise
        linearised = Linearised(attempt)
        if linearised.start_gain < _ROUGH_SHARE * attempt.cost(noise):
            break
        share = 1.0 if tries % 2 == 0 else 0.3
        trial = replace(attempt, starts=linearised.starts_after(no_step, share))
        attempt = _better_windows(attempt, trial)
    return attempt


def _better_windows(attempt: Attempt, trial: Attempt) -> Attempt:
    """Return `attempt` with those of the `trial`'s starts that suit their windows better."""
    is_better = trial.window_costs(attempt.noise) < attempt.window_costs(attempt.noise)
    if is_better.all():
        return trial
    return replace(attempt, starts=np.where(is_better[:, None], trial.starts, attempt.starts))


def with_best_starts(attempt: Attempt) -> Attempt:
    """Let each window start where the one before it ends, if that suits it better.

    A window may be caught in a minimum of its own, as where a sensor does not tell a sign.
    """
    follows = attempt.record.steps[attempt.edges[:-1]] > 0
    if not follows.any():
        return attempt
    ends = attempt.states[attempt.edges[:-1] - 1]
    continued = replace(attempt, starts=np.where(follows[:, None], ends, attempt.starts))
    return _better_windows(attempt, with_fitted_starts(continued))


def with_sampled_starts(attempt: Attempt) -> Attempt:
    """Let each window start at its own first sample, if that suits it better.

    The smooth curve may have flattened a burst, and a start from it be caught in a poor minimum.
    """
    first_samples = attempt.record.y[attempt.edges[:-1]]
    starts = attempt.starts.copy()
    for state, column in attempt.form.sensors.items():
        is_measured = np.isfinite(first_samples[:, column])
        starts[is_measured, state] = first_samples[is_measured, column]
    return _better_windows(attempt, with_fitted_starts(replace(attempt, starts=starts)))
