"""The covariance of a fit's unknowns, and which of the user's constants the data leave open."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quadkeras.fitting.forms.attempt import Attempt
from quadkeras.fitting.forms.least_squares import fitted, units_of
from quadkeras.fitting.forms.linearised import Linearised
from quadkeras.utils.typing import Array

# A constant is in doubt if fitting the others makes its error this many times as large,
_COUPLED = 10.0
# and if that error is this share of its size, or the factor is as large as the second number. The
# derivatives are not exact, so they alone cannot tell such a factor from an infinite one.
_LARGE_SHARE = 0.3
_STRONGLY_COUPLED = 100.0
# So many of those are tested, each by a fit that holds it at another value.
_MOST_TESTS = 8
# Another constant has moved with it if it did so by this many of its standard errors.
_MOVED = 3.0
# Beside a unit diagonal, this keeps the information positive definite.
_RIDGE = 1e-13


class Identified(NamedTuple):
    """What the data say of some unknowns.

    Attributes:
        covariance: under white noise, with the `held` ones at their values.
        held: a mask of those that were held, since the others can make up for them.
        groups: the places of constants that cannot be told apart. One alone has no effect.
    """

    covariance: Array
    held: Array
    groups: list[list[int]]


def identified(attempt: Attempt) -> Identified:
    """Find the constants that can change without harm to a fit, by fitting again."""
    linearised = Linearised(attempt)
    information = linearised.information
    units = units_of(linearised)
    is_constant = np.arange(len(units)) < len(attempt.form.constants)
    held = is_constant & (information.diagonal() * units**2 < _RIDGE)
    groups = [[place] for place in np.flatnonzero(held).tolist()]

    is_untested = is_constant & ~held
    for _ in range(_MOST_TESTS):
        covariance = covariance_of(information, held)
        errors = np.sqrt(covariance.diagonal())
        coupling = errors * np.sqrt(information.diagonal())
        is_large = errors > _LARGE_SHARE * abs(attempt.vector)
        in_doubt = is_untested & (coupling > np.where(is_large, _COUPLED, _STRONGLY_COUPLED))
        if not in_doubt.any():
            break
        place = int(np.argmax(in_doubt * coupling))
        is_untested[place] = False
        step = max(
            _LARGE_SHARE * abs(attempt.vector[place]),
            min(_MOVED * errors[place] * np.sqrt(attempt.memory), _LARGE_SHARE * units[place]),
        )
        direction = covariance[place] / covariance[place, place]
        other = _refitted(linearised, place, step, direction, held)
        if (other.deviance - attempt.deviance) / attempt.memory < 1:
            held[place] = True
            left = np.sqrt(covariance_of(information, held).diagonal() * attempt.memory)
            has_moved = is_constant & (abs(other.vector - attempt.vector) > _MOVED * left)
            groups = _joined(groups, np.flatnonzero(has_moved).tolist())
    return Identified(covariance_of(information, held), held, groups)


def covariance_of(information: Array, held: Array) -> Array:
    """Invert the `information` of the unknowns that are not `held`. The others get 0."""
    free = np.ix_(~held, ~held)
    sizes = np.sqrt(information[free].diagonal()) + 1e-150
    values, axes = np.linalg.eigh(information[free] / np.outer(sizes, sizes))
    covariance = np.zeros(information.shape)
    covariance[free] = axes / np.maximum(values, _RIDGE) @ axes.T / np.outer(sizes, sizes)
    return covariance


def _refitted(
    linearised: Linearised, place: int, step: float, direction: Array, held: Array
) -> Attempt:
    """Move one constant by a `step` that its bounds allow, hold it there, and fit the others."""
    attempt = linearised.attempt
    form = attempt.form
    low, high = form.bounds
    value = attempt.vector[place]
    step = np.copysign(step, value)
    if not low[place] <= value + step <= high[place]:
        step = max(high[place] - value, low[place] - value, key=abs)
        step = np.clip(step, -_LARGE_SHARE * abs(value), _LARGE_SHARE * abs(value))
    vector = np.clip(attempt.vector + step * direction, low, high)
    constants = [
        unknown._replace(low=vector[k], high=vector[k]) if held[k] or k == place else unknown
        for k, unknown in enumerate(form.constants)
    ]
    moved = attempt.moved(vector, linearised.starts_after(vector - attempt.vector))
    return fitted(replace(moved, form=replace(form, constants=tuple(constants))))


def _joined(groups: list[list[int]], new: list[int]) -> list[list[int]]:
    """Add a group, and merge it with those that share a constant with it."""
    apart = [group for group in groups if set(group).isdisjoint(new)]
    merged = {place for group in groups if group not in apart for place in group}
    return [*apart, sorted({*new, *merged})]
