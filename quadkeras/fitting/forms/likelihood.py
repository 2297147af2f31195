"""The filter's likelihood as a function of a form's unknowns, in place of its coefficients."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quadkeras.fitting.forms.scaled import ScaledForm
from quadkeras.fitting.likelihood.estimation import Estimate, Prior
from quadkeras.utils.typing import Array

# The prior is about the least squares' values, with this deviation in large changes of each.
_PRIOR_DEVIATION = 3.0


@dataclass(frozen=True, eq=False)
class FormEstimate(Estimate):
    """An estimate whose `values` are a form's unknowns, each divided by its unit.

    Attributes:
        form: at the present values.
        units: one for each unknown.
        is_free: a mask of those that are fitted. The prior's `mean` holds the values of these.
    """

    form: ScaledForm
    units: Array
    is_free: Array

    @classmethod
    def like(cls, start: Estimate, form: ScaledForm, units: Array, held: Array) -> "FormEstimate":
        """Return it with the filter's pass and the noise of `start`, which is of that `form`."""
        prior = Prior((form.attempt.vector / units)[~held], _PRIOR_DEVIATION**-2)
        return cls(start.filtered, start.levels, form.table.keep, prior, form, units, ~held)

    @property
    def values(self) -> Array:
        return (self.form.attempt.vector / self.units)[self.is_free]

    @property
    def prior_values(self) -> Array:
        return self.prior.mean

    def with_values(self, values: Array) -> "FormEstimate":
        attempt = self.form.attempt
        vector = attempt.vector
        vector[self.is_free] = values * self.units[self.is_free]
        form = self.form.at(np.clip(vector, *attempt.form.bounds))
        return replace(self, form=form).at(form.table.system, form.table.keep)

    @cached_property
    def _by_values(self) -> Array:
        table = self.form.table
        slopes = (table.slopes * self.units)[:, self.is_free]
        return self.filtered.sensitivities(table.keep) @ slopes

    @property
    def covariance(self) -> Array:
        """That of all the form's unknowns, in the user's units."""
        covariance = np.zeros((len(self.units), len(self.units)))
        covariance[np.ix_(self.is_free, self.is_free)] = np.linalg.inv(self.quadratic.information)
        return covariance * np.outer(self.units, self.units)
