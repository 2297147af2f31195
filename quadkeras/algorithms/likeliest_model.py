"""The likeliest dense model of a class, under the noise that the likelihood has chosen."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from quadkeras.algorithms.search import first_result
from quadkeras.algorithms.task import Task
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.frame import Frame
from quadkeras.fitting.imposing import implying, impose
from quadkeras.fitting.likelihood.estimation import Estimate
from quadkeras.fitting.nearest import FREE, nearest
from quadkeras.fitting.selection import placed
from quadkeras.systems.driven import System, layout_of
from quadkeras.utils.typing import Array

# The chance that a class which holds the truth is refused.
_LEVEL = 1e-3
# The most steps of `Q` and the centre, and a gain in χ² that is too small to go on for.
_FRAME_MOVES = 10
_NEGLIGIBLE_GAIN = 0.5
_WIDEST_CLASSES = ("trapping", "local")
# How many models are drawn to check a covariance, and how many times it may be narrowed.
_DRAWS = 4
_NARROWINGS = 8
# Their cost may lie this many times further above the least than it would for a linear model.
_PLAUSIBLE = 2.0


def is_compatible(estimate: Estimate, system: System) -> bool:
    """Say whether `system` is as near to the likeliest coefficients as the truth is on average."""
    values = system.coefficients[estimate.keep]
    return estimate.quadratic.excess(values) <= len(values)


def in_first_class(
    estimate: Estimate, classes: Sequence[Task], own: Task, like: System
) -> tuple[Task, System] | None:
    """Move an estimate into the first class whose rise in χ² may be chance.

    Args:
        estimate: the likeliest model without constraints.
        classes: those that the problem allows, in the order of preference.
        own: the class that the search has chosen, whose constraints may be more particular.
        like: the search's model, whose `Q` and centre are tried first.

    Returns:
        The class and its likeliest system, or None if the data refuse them all.
    """
    model = estimate.quadratic
    layout = layout_of(like)
    # A lossless term has an equality for each triad of states, and an equilibrium one a state.
    equalities = layout.blocks * (math.comb(layout.n + 2, 3) + layout.n)
    chance = stats.chi2.isf(_LEVEL, equalities)

    def is_cheap(system: System | None) -> bool:
        return system is not None and model.excess(system.coefficients[estimate.keep]) < chance

    def in_class(task: Task) -> tuple[Task, System] | None:
        is_own = task.name == own.name
        task = own if is_own else task
        with surviving():
            system = nearest_like(estimate, task, like)
            if is_cheap(system):
                return task, system
        # A search for another `Q` is costly. The search over classes has made one already, so it
        # is repeated only for the widest classes of each kind of proof.
        if task.constraints.positive or not (is_own or task.name in _WIDEST_CLASSES):
            return None
        found = impose(model, estimate.keep, task.constraints, implying(task.name), like)
        held = None if found is None else task.held(found)
        return (task, held) if held is not None and is_cheap(held) else None

    return first_result(classes, in_class, own.search.deadline)


def nearest_like(estimate: Estimate, task: Task, like: System) -> System:
    """Return the likeliest system of a class, whose `Q` and centre set out from those of `like`."""
    model = estimate.quadratic
    keep = estimate.keep
    system = nearest(
        model.information,
        placed(model.estimate, keep),
        layout_of(like),
        task.constraints,
        Frame.hinted(like),
        FREE,
        _FRAME_MOVES,
        _NEGLIGIBLE_GAIN,
        None if keep.all() else keep,
    )
    return task.held(system)


def covariance_of(estimate: Estimate) -> Array:
    """Return the covariance of the fitted coefficients.

    Hidden states have no coordinates of their own, so many models predict alike. Those lie on a
    curved surface, which a draw along its tangent would leave. So their covariance is narrowed
    until drawn models are about as likely as they should be.
    """
    information = estimate.quadratic.information
    if not estimate.filtered.observation.hidden:
        return np.linalg.inv(information)
    values, axes = np.linalg.eigh(information)
    normals = np.random.default_rng(0).standard_normal((_DRAWS, len(values)))
    for _ in range(_NARROWINGS):
        draws = estimate.values + normals / np.sqrt(values) @ axes.T
        rises = [estimate.with_values(draw).cost - estimate.cost for draw in draws]
        if np.median(rises) < _PLAUSIBLE * len(values):
            break
        values = np.maximum(values, 10 * values.min())
    return axes / values @ axes.T


def with_noise_refitted(estimate: Estimate, system: System) -> Estimate:
    """Return the estimate of `system` as it is, under the noise that suits it best."""
    fixed = estimate.at(system, np.zeros_like(estimate.keep)).improved()
    return replace(estimate, filtered=fixed.filtered, levels=fixed.levels)
