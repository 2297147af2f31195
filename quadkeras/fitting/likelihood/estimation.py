"""The prediction-error method: the coefficients and the noise that make the data likeliest.

See Ljung, *System Identification*, chapter 7. With the filter's innovations `e` and their
deviations `s`, the cost is

    Σ (e² / s² + 2 log s) + ‖coefficients − prior mean‖² / prior variance

It is minimised by Fisher scoring, which is Gauss–Newton for a variance that is fitted too. Unlike
the error of a free simulation, it suits disturbances, feedback, unstable plants and chaos alike.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from quadkeras.fitting.likelihood.levels import KINDS, Levels
from quadkeras.fitting.likelihood.passes import FilterPass
from quadkeras.fitting.likelihood.samples import Samples
from quadkeras.fitting.selection import Quadratic
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.utils.typing import Array

# The step of the differences by the noise's parameters.
_DIFFERENCE = 1e-4
# No step changes one of those by more than this, which is a factor of 4.5 in a deviation.
_LONGEST_STEP = 1.5
# The information that is added for each of them, so that one without effect stays where it is.
_LEVEL_DAMPING = 0.3
_MOST_STEPS = 30
# The lengths that are tried along a step.
_LENGTHS = (1.0, 0.4, 0.1, 0.02)
# A fall in the cost below this is not worth a step: 1 is one standard error in one parameter.
_NEGLIGIBLE = 1.0
# A state's noise of some kind stays if it lowers the cost by this for each parameter, which is
# Akaike's price. Dropping a weak but real disturbance would make the standard errors too small.
PARAMETER_PRICE = 2.0
# The relative size of a ridge that keeps the information positive definite despite rounding.
_JITTER = 1e-12


class Prior(NamedTuple):
    """What is believed of the coefficients before the data are seen.

    Attributes:
        mean: `(n, terms)`.
        precision: one over each coefficient's variance.
    """

    mean: Array
    precision: float


@dataclass(frozen=True, eq=False)
class Estimate:
    """A scaled system and a noise model, with their likelihood on some samples.

    Attributes:
        filtered: the filter's pass, which holds the system and the samples.
        levels: the noise model.
        keep: `(n, terms)`, a mask of the coefficients that are fitted.
        prior: theirs.
    """

    filtered: FilterPass
    levels: Levels
    keep: Array
    prior: Prior

    @classmethod
    def of(
        cls, system: System, levels: Levels, samples: Samples, keep: Array, prior: Prior
    ) -> "Estimate":
        """Run the filter, and fit nothing yet."""
        filtered = FilterPass.of(system, levels.observation, samples, timing=levels.timing)
        return cls(filtered, levels, keep, prior)

    @property
    def system(self) -> System:
        """The system, in scaled units."""
        return self.filtered.system

    @property
    def values(self) -> Array:
        """The coefficients that are fitted."""
        return self.system.coefficients[self.keep]

    @property
    def cost(self) -> float:
        """As the module's docstring gives it."""
        return self.filtered.deviance + self.prior.precision * float(np.sum(self._from_prior**2))

    @property
    def prior_values(self) -> Array:
        """The prior's mean of the `values`."""
        return self.prior.mean[self.keep]

    def at(self, system: System, keep: Array | None = None) -> Self:
        """Return the estimate of another `system`, perhaps with other coefficients to `keep`."""
        filtered = self._pass(system, self.filtered.samples)
        return replace(self, filtered=filtered, keep=self.keep if keep is None else keep)

    def with_values(self, values: Array) -> Self:
        """Return the estimate with other `values` of the fitted coefficients."""
        table = self.system.coefficients.copy()
        table[self.keep] = values
        return self.at(system_from(table, layout_of(self.system)))

    def on(self, samples: Samples) -> Self:
        """Return the same model's estimate on other `samples`."""
        return replace(self, filtered=self._pass(self.system, samples))

    def under(self, levels: Levels) -> Self:
        """Return the estimate under other noise, with the filter linearised as before."""
        return replace(self, filtered=self.filtered.under(levels.observation), levels=levels)

    def improved(self, to_beat: float = np.inf) -> Self:
        """Take scoring steps, and drop the noise that does not pay, until the cost stops falling.

        Args:
            to_beat: the steps end early if the cost is plainly not going to fall below this.
        """
        best = self.at(self.system)
        for _ in range(_MOST_STEPS):
            better = best._stepped()
            gain = best.cost - better.cost
            best = better
            # Gains fall at least as 1, 3/4, 9/16 and so on, but for a rare escape from a plateau.
            if not gain > _NEGLIGIBLE or best.cost - 4 * gain > to_beat:
                break
        return best._pruned()

    @cached_property
    def jacobian(self) -> Array:
        """The predictions' derivatives, over their deviations: by the coefficients, then noise."""
        return np.hstack([self._by_values, self._by_levels[0]])

    @cached_property
    def information(self) -> Array:
        """Fisher's, with the prior's: for the coefficients, and then the noise's parameters."""
        p = len(self.values)
        of_deviations = self._by_levels[1]
        information = self.jacobian.T @ self.jacobian
        information[p:, p:] += 2 * of_deviations.T @ of_deviations
        priors = np.where(np.arange(len(information)) < p, self.prior.precision, _LEVEL_DAMPING)
        return information + np.diag(priors + _JITTER * information.diagonal())

    @cached_property
    def step(self) -> Array:
        """The scoring step: for the coefficients, and then the noise's parameters."""
        p = len(self.values)
        residuals = self.filtered.residuals
        score = residuals @ self.jacobian
        score[:p] -= self.prior.precision * self._from_prior
        score[p:] += (residuals**2 - 1) @ self._by_levels[1]
        return linalg.cho_solve(linalg.cho_factor(self.information), score)

    @cached_property
    def quadratic(self) -> Quadratic:
        """The cost as a function of the coefficients, when the noise is fitted anew for each."""
        p = len(self.values)
        information = self.information
        coupling = information[:p, p:]
        lost = coupling @ np.linalg.solve(information[p:, p:], coupling.T)
        return Quadratic(self.values + self.step[:p], information[:p, :p] - (lost + lost.T) / 2)

    @property
    def _from_prior(self) -> Array:
        return self.values - self.prior_values

    def _pass(self, system: System, samples: Samples) -> FilterPass:
        return FilterPass.of(system, self.levels.observation, samples, timing=self.levels.timing)

    @cached_property
    def _by_values(self) -> Array:
        return self.filtered.sensitivities(self.keep)

    @cached_property
    def _by_levels(self) -> tuple[Array, Array]:
        """The derivatives by the noise of the weighted predictions, and of `log s`."""
        here = self.filtered
        count = int(self.levels.is_free.sum())
        of_predictions = np.empty((count, len(here.errors)))
        of_deviations = np.empty_like(of_predictions)
        for index, step in enumerate(_DIFFERENCE * np.eye(count)):
            there = here.under(self.levels.moved(step).observation)
            of_predictions[index] = (here.errors - there.errors) / here.deviations
            of_deviations[index] = there.deviations / here.deviations - 1
        return of_predictions.T / _DIFFERENCE, of_deviations.T / _DIFFERENCE

    def _stepped(self) -> Self:
        """Return the first estimate along the scoring step that costs less, or else this one."""
        p = len(self.values)
        level_step = np.clip(self.step[p:], -_LONGEST_STEP, _LONGEST_STEP)
        # The coefficients' step is made to suit the one that the noise really takes.
        shortfall = self.information[:p, p:] @ (self.step[p:] - level_step)
        coefficient_step = self.step[:p] + np.linalg.solve(self.information[:p, :p], shortfall)
        # The step for the coefficients is only nearly downhill, so the noise may have to go alone.
        lengths = [(length, length) for length in _LENGTHS] + [(0.0, 1.0), (0.0, 0.2)]
        for of_coefficients, of_levels in lengths:
            levels = self.levels.moved(of_levels * level_step)
            values = self.values + of_coefficients * coefficient_step
            trial = replace(self, levels=levels).with_values(values)
            if trial.cost < self.cost:
                return trial
        return self

    def _pruned(self) -> Self:
        """Drop each state's noise of each kind, if it is not worth `PARAMETER_PRICE`."""
        best = self
        for kind, rows in KINDS.items():
            for state in np.flatnonzero(self.levels.is_free[rows[0]]).tolist():
                trial = best.under(best.levels.without(kind, state))
                if trial.cost < best.cost + PARAMETER_PRICE * len(rows):
                    best = trial
        return self if best is self else best.at(best.system)
