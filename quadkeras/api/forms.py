"""From a fitted form to an `Outcome`: its noise, its errors, its class and its test."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from quadkeras.algorithms import noise_selection
from quadkeras.algorithms.forms.search import FormSearch
from quadkeras.algorithms.sparse.terms import Proven
from quadkeras.algorithms.task import Fit, Task
from quadkeras.api import form_warnings
from quadkeras.api.form_classes import in_class
from quadkeras.api.noise import observed
from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.forms.attempt import Attempt
from quadkeras.fitting.forms.identifiability import Identified, covariance_of, identified
from quadkeras.fitting.forms.least_squares import fitted, units_of, with_fitted_starts
from quadkeras.fitting.forms.likelihood import FormEstimate
from quadkeras.fitting.forms.linearised import Linearised
from quadkeras.fitting.forms.saved import saved_form_entry
from quadkeras.fitting.forms.scaled import ScaledForm
from quadkeras.fitting.likelihood.residuals import Finding, failed_tests
from quadkeras.fitting.settings import Settings
from quadkeras.layers import CLASSES
from quadkeras.results.form_record import form_record
from quadkeras.systems.driven import System
from quadkeras.utils.typing import Array

# Under noise of a kind that the noise model lacks, the likeliest constants stand only if their
# simulations err by less than this multiple of the least squares'.
_NO_WORSE = 1.2
# The most turns of dropping terms, and choosing the noise anew.
_RESELECTIONS = 3


class _Constants(NamedTuple):
    """The values that are returned, with their `covariance`.

    Attributes:
        estimate: the likeliest values and their noise, if those were sought.
        findings: the tests that its residuals have failed.
        is_likeliest: whether `form` is that estimate's, and not the least squares'.
    """

    form: ScaledForm
    covariance: Array
    estimate: FormEstimate | None = None
    findings: list[Finding] | None = None
    is_likeliest: bool = False


@dataclass(frozen=True, eq=False)
class FormFit:
    """A form that least squares has fitted, with all that its outcome is made from.

    Attributes:
        data: with a unit for each of the form's states.
        task: whose models have those units too.
    """

    problem: Problem
    data: Prepared
    task: Task
    search: FormSearch
    form: ScaledForm

    @classmethod
    def of(
        cls, problem: Problem, data: Prepared, task: Task, search: FormSearch, attempt: Attempt
    ) -> "FormFit":
        """Take over the `data` and the `task` of the measurements alone."""
        form = ScaledForm.of(attempt, search.plan.layout, data.scaling)
        models = replace(task.search.models, scaling=form.scaling)
        task = replace(task, search=replace(task.search, models=models))
        return cls(problem, replace(data, scaling=form.scaling), task, search, form)

    def with_supported_terms(self) -> "FormFit":
        """Drop the terms that were chosen under white noise, and do not pay under the real one."""
        selection = self.search.selection
        fit = self
        for _ in range(_RESELECTIONS if selection else 0):
            assert selection is not None
            constants = fit._constants
            if fit.form.attempt.memory == 1:
                break
            attempt = constants.form.attempt
            fewer = selection.supported(attempt, attempt.vector, constants.covariance)
            if fewer is attempt:
                break
            self.search.rival = None
            fit = replace(fit, form=replace(fit.form, attempt=fitted(fewer)))
        return fit

    def outcome(self) -> Outcome:
        """Choose the noise, prove the model, and test it by a fit without the held-out parts."""
        found = self._identified
        constants = self._constants
        proven = in_class(self.problem, self.task, constants.form, constants.covariance)
        outcome = self._outcome(constants, found, proven, self._tested(constants))
        outcome.warnings.extend(
            form_warnings.of_form(self.problem, self.search, constants.form.attempt, found, proven)
        )
        if self.search.plan.is_automatic and outcome.is_disturbed:
            outcome.warnings.insert(0, form_warnings.DISTURBED)
        return outcome

    def outcome_so_far(self) -> Outcome:
        """Return the outcome of a search that was cut short, without any further fit."""
        attempt = self.form.attempt
        held = np.zeros(len(attempt.values), bool)
        found = Identified(covariance_of(Linearised(attempt).information, held), held, [])
        constants = _Constants(self.form, attempt.memory * found.covariance)
        proven = Proven(self.form.table.system, "none", "none")
        outcome = self._outcome(constants, found, proven, None)
        outcome.warnings.append(form_warnings.NOT_FINAL)
        return outcome

    @cached_property
    def _identified(self) -> Identified:
        return identified(self.form.attempt)

    @cached_property
    def _constants(self) -> _Constants:
        """Keep the least squares, unless the noise has biased them and the form is not in doubt."""
        attempt = self.form.attempt
        found = self._identified
        # Errors that stay correlated for so many samples tell that much less.
        covariance = attempt.memory * found.covariance
        if attempt.memory == 1 and (attempt.record.weights == 1).all():
            return _Constants(self.form, covariance, findings=[])
        estimate = self._likeliest(found.held)
        if estimate is None:
            return _Constants(self.form, covariance)

        if attempt.memory == 1:  # The weights have done as much, and know each run's own noise.
            is_relative = estimate.levels.kinds == ["relative"]
            return _Constants(self.form, covariance, estimate if is_relative else None, [])

        findings = failed_tests(estimate)
        likeliest = replace(estimate.form, attempt=with_fitted_starts(estimate.form.attempt))
        is_no_worse = likeliest.attempt.misfit < _NO_WORSE * attempt.misfit
        if not findings or (is_no_worse and not any(each.blames_form for each in findings)):
            return _Constants(likeliest, estimate.covariance, estimate, findings, True)
        # If the form were right, the two would agree.
        gap = likeliest.attempt.vector - attempt.vector
        covariance += np.outer(gap, gap) / 4 * is_no_worse
        return _Constants(self.form, covariance, estimate, findings)

    def _likeliest(self, held: Array) -> FormEstimate | None:
        """Choose the noise, and fit the unknowns with it. Return None if the filter cannot."""
        form = self.form
        system = form.table.system
        is_affordable = Settings.of(self.search.plan.layout).second_order
        if form.attempt.form.has_readout or not (self.data.rough and is_affordable):
            return None
        with surviving():
            samples = noise_selection.samples_of(self.data.runs, system, form.observation)
            if noise_selection.is_too_stiff(samples):
                return None
            white = noise_selection.under_white_noise(
                samples, system, form.observation, form.table.keep
            )
            start = FormEstimate.like(white, form, units_of(Linearised(form.attempt)), held)
            kinds = self.problem._noise_kinds
            return noise_selection.with_likeliest_noise(self.task.search, start, kinds)
        return None

    def _tested(self, constants: _Constants) -> Fit | None:
        """Fit the same terms without the held-out parts, if there are any."""
        kept = self.data.kept
        if not self.data.held:
            return None
        self.task.search.now("refitting without the held-out parts")
        with surviving():
            form = replace(self.form, attempt=self.search.refitted(self.form.attempt, kept))
            if constants.is_likeliest and constants.estimate is not None:
                samples = noise_selection.samples_of(kept, form.table.system, form.observation)
                vector = constants.estimate.on(samples).improved().form.attempt.vector
                form = replace(form, attempt=with_fitted_starts(form.at(vector).attempt))
            return self._fit(form, form.table.system)
        return None

    def _fit(self, form: ScaledForm, system: System) -> Fit:
        """Score the `system` of a `form`."""
        is_direct = form.observation.is_direct
        fit: Fit = self.task.scored(
            system,
            lambda _: fit,
            mask=system.coefficients != 0,
            observation=None if is_direct else form.observation,
            fitted_states=form.known_states([*self.data.runs, *self.data.held]),
        )
        return fit

    def _outcome(
        self, constants: _Constants, found: Identified, proven: Proven, tested: Fit | None
    ) -> Outcome:
        form = constants.form
        task = replace(self.task, kind=CLASSES[proven.stability])
        fit = self._fit(form, proven.system)
        undetermined = [place for group in found.groups for place in group]
        record: dict[str, Any] = form_record(form, constants.covariance, undetermined)
        record["saved_form"] = saved_form_entry(form.attempt)
        outcome = Outcome(task, fit, tested, record=record, is_form=True)

        doubt = form_warnings.of_pattern(self.problem, form.attempt, constants.findings)
        if doubt:
            outcome = replace(outcome, warnings=[doubt], explained=True)
        if constants.estimate is not None and constants.findings is not None:
            return observed(outcome, constants.estimate, constants.findings)
        if not (self.data.rough and form.attempt.memory == 1):
            return outcome
        record = {**record, "noise_kinds": ["white"]}
        return replace(outcome, observation=form.observation, findings=[], record=record)
