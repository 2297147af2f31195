"""Whether the likeliest model is to replace the one that the search has found.

If its form is right, the likeliest model is the best. If not, it is only the best predictor of the
next sample, and may simulate badly. So wherever the form is in doubt, simulations decide.
"""

from dataclasses import dataclass, replace

import numpy as np

from quadkeras.api.outcome import Outcome
from quadkeras.api.problem import Problem
from quadkeras.fitting.likelihood.estimation import Estimate
from quadkeras.fitting.likelihood.residuals import Finding
from quadkeras.fitting.validator import Validator

# Above this error, a simulation is too poor to speak for its model.
_USELESS = 0.7
# With fewer measurements than this for each coefficient, the tests would miss a wrong form.
_MEASUREMENTS_A_TERM = 10


@dataclass(frozen=True)
class Contest:
    """Two models of one problem.

    Attributes:
        likeliest: the likeliest one in a class.
        searched: the search's.
        estimate: the likeliest one without constraints, with its noise.
        findings: the tests that its residuals have failed.
    """

    problem: Problem
    likeliest: Outcome
    searched: Outcome
    estimate: Estimate
    findings: list[Finding]

    def likeliest_stands(self) -> bool:
        """Say whether the likeliest model wins."""
        if self.searched.fit.observation is not None:
            return self._stands_with_hidden_states()
        if self._is_trusted:
            # Only a plant that its inputs hold in place may diverge when it is replayed.
            diverges = self.likeliest.fit.score[0] == np.inf > self.searched.fit.score[0]
            return bool(self.problem._layout.inputs) or not diverges

        # The training runs flatter the search's model, so they count only against a suspect form.
        validators = [self._of_held_out]
        if not self._is_testable or any(finding.blames_form for finding in self.findings):
            validators.append(self._of_all)
        return all(map(self._simulates_no_worse, validators))

    def _stands_with_hidden_states(self) -> bool:
        """A hidden state too many may run away without harm to a prediction, so simulate always."""
        has_reason = self._is_trusted and self.estimate.levels.kinds
        allowance = self.searched.task.settings.tolerance if has_reason else 1.0
        pairs = [self._errors(validator, 0) for validator in (self._of_held_out, self._of_all)]
        # Those are of the fits without the held-out parts, and these of the ones to return.
        pairs.append((self.likeliest.fit.score[0], self.searched.fit.score[0]))
        return all(of_likeliest <= allowance * of_searched for of_likeliest, of_searched in pairs)

    def _simulates_no_worse(self, validator: Validator) -> bool:
        level = min(self.searched.task.search.level, validator.shortest_level)
        of_likeliest, of_searched = self._errors(validator, level)
        if of_searched > _USELESS:
            return of_likeliest < np.inf
        return of_likeliest <= of_searched

    def _errors(self, validator: Validator, level: int) -> tuple[float, float]:
        """Return those of the likeliest model and of the search's."""

        def error(outcome: Outcome) -> float:
            fit = outcome.tested or outcome.fit
            return validator.error(fit.system, fit.forecast, level)

        return error(self.likeliest), error(self.searched)

    @property
    def _is_testable(self) -> bool:
        measurements = len(self.estimate.filtered.errors)
        return measurements >= _MEASUREMENTS_A_TERM * len(self.estimate.values)

    @property
    def _is_trusted(self) -> bool:
        """Whether the form may be right, and has passed tests that could have failed."""
        basis = self.problem._basis
        # A reduced model only approximates the truth, and lifted states share their noise.
        is_inexact = basis is not None and (basis.reduces or not basis.weights.all())
        return self._is_testable and not (self.findings or is_inexact)

    @property
    def _of_all(self) -> Validator:
        return self.searched.task.search.validator

    @property
    def _of_held_out(self) -> Validator:
        return replace(self._of_all, whole=[]) if self._of_all.held else self._of_all
