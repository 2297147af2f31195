"""The last stage of a fit to rough data: their noise, and the likeliest model under it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quadkeras.algorithms import likeliest_model
from quadkeras.algorithms.noise_selection import samples_of, select_noise
from quadkeras.algorithms.task import Fit, Task
from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.api.standing import Contest
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.likelihood.estimation import Estimate
from quadkeras.fitting.likelihood.residuals import Finding, failed_tests
from quadkeras.fitting.settings import Settings
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.observation import Observation
from quadkeras.utils.typing import Array

NO_GUARANTEE = (
    "No guarantee fits these data. This model may diverge far from them. "
    'Use stability="bounded" for a proof.'
)
# As a share of the motion.
_MOST_NOISE_ON_CHAOS = 0.3


def _is_beyond_the_filter(task: Task, is_white: bool) -> bool:
    """Say whether the search has left white noise, so much that the filter would lose its track.

    The filter linearises, and would take its own errors on chaos for a further kind of noise.
    """
    return is_white and task.search.level > 0 and task.noise > _MOST_NOISE_ON_CHAOS


def likeliest_estimate(
    problem: Problem,
    data: Prepared,
    task: Task,
    system: System,
    observation: Observation | None,
    keep: Array,
    is_white: bool,
) -> Estimate | None:
    """Choose the noise, and fit the coefficients in the mask `keep` with it, in no class.

    Returns:
        None if the data are clean, or if the system is too large or too stiff for the filter. So it
        is for very noisy chaos, if what the search has left `is_white`.
    """
    if not (data.rough and Settings.of(layout_of(system)).second_order):
        return None
    if _is_beyond_the_filter(task, is_white):
        return None
    # Whitening mixes the sensors, which it does only to data that have next to no noise.
    kinds = problem._noise_kinds if data.scaling.unmix is None else ()
    with surviving():
        return select_noise(task.search, data.runs, system, observation, keep, kinds)
    return None


def with_noise(
    problem: Problem, data: Prepared, outcome: Outcome, classes: Sequence[Task], may_refit: bool
) -> Outcome:
    """Give a dense fit its noise model, its covariance and the tests of its residuals.

    The search has assumed white noise. Where that has biased it, its model gives way to the
    likeliest one.

    Args:
        problem: what is solved.
        data: its scaled runs.
        outcome: of the search.
        classes: those that the problem allows, in the order of preference.
        may_refit: whether the coefficients may change, as they may not after a user's algorithm.
    """
    fit = outcome.fit
    keep = np.ones(fit.system.coefficients.shape, bool) if fit.mask is None else fit.mask
    estimate = likeliest_estimate(
        problem, data, outcome.task, fit.system, fit.observation, keep, is_white=fit.settled
    )
    if estimate is None:
        return outcome
    with surviving():
        findings = failed_tests(estimate)
        if not likeliest_model.is_compatible(estimate, fit.system):
            rival = None
            if may_refit and not _knows_less(estimate, data, fit):
                rival = _refitted(problem, data, outcome, estimate, classes)
            if rival and Contest(problem, rival, outcome, estimate, findings).likeliest_stands():
                outcome = rival
            else:
                estimate = likeliest_model.with_noise_refitted(estimate, fit.system)
        covariance = np.zeros((keep.size, keep.size))
        covariance[np.ix_(keep.ravel(), keep.ravel())] = likeliest_model.covariance_of(estimate)
        return replace(observed(outcome, estimate, findings), covariance=covariance)
    return outcome


def observed(outcome: Outcome, estimate: Estimate, findings: list[Finding]) -> Outcome:
    """Return `outcome` with the noise of `estimate`, and the `findings` of its residuals' tests."""
    kinds = estimate.levels.kinds
    acts_on_rates = bool({"disturbances", "load"} & set(kinds))
    if not acts_on_rates and any(finding.blames_form for finding in findings):
        # A filter with this noise would trust rates that are known to be wrong.
        return replace(outcome, findings=findings)
    return replace(
        outcome,
        observation=estimate.filtered.observation,
        is_disturbed=acts_on_rates and not findings,
        findings=findings,
        record={**outcome.record, "noise_kinds": ["white", *kinds]},
    )


def _knows_less(estimate: Estimate, data: Prepared, fit: Fit) -> bool:
    """Say whether the search's `fit` was made from more samples, without a bias from the noise."""
    is_thinned = len(estimate.filtered.samples.rows) < sum(map(len, data.runs))
    return is_thinned and fit.settled and set(estimate.levels.kinds) <= {"relative"}


def _refitted(
    problem: Problem, data: Prepared, outcome: Outcome, estimate: Estimate, classes: Sequence[Task]
) -> Outcome | None:
    """Return the outcome of the likeliest model that has a class, or None if none has."""
    outcome.task.search.now("the likeliest model's class")
    observation = outcome.fit.observation
    found = likeliest_model.in_first_class(estimate, classes, outcome.task, outcome.fit.system)
    if found is None:
        return None
    task, system = found

    def as_fit(system: System) -> Fit:
        fit: Fit = task.scored(
            system,
            lambda _: fit,
            observation=observation,
            freedom=outcome.fit.freedom,
            choices=outcome.fit.choices,
        )
        return fit

    tested = None
    if data.held:
        samples = samples_of(data.kept, system, estimate.filtered.observation)
        without_held = estimate.on(samples).improved()
        tested = as_fit(likeliest_model.nearest_like(without_held, task, system))
    # The search's errors of the classes are those of other models, under other noise.
    refitted = Outcome(task, as_fit(system), tested)
    if problem.stability == "auto" and task.constraints.damping == "free":
        refitted.warnings.append(NO_GUARANTEE)
    return refitted
