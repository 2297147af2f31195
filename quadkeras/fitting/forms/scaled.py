"""A fitted form as the rest of a fit takes a model: a system and an observation, scaled."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quadkeras.fitting.forms.attempt import Attempt
from quadkeras.fitting.runs import KnownStates, Runs
from quadkeras.fitting.scaling import Scaling
from quadkeras.systems.expressions import tree
from quadkeras.systems.layout import Layout
from quadkeras.systems.observation import Observation
from quadkeras.systems.readout import Readout
from quadkeras.systems.tables import Table, table_of
from quadkeras.utils.typing import Array


@dataclass(frozen=True, eq=False)
class ScaledForm:
    """An attempt in scaled units.

    Attributes:
        attempt: in the user's units.
        quadratic: the layout of its states and drives, likewise.
        scaling: of its measurements and of its states.
    """

    attempt: Attempt
    quadratic: Layout
    scaling: Scaling

    @classmethod
    def of(cls, attempt: Attempt, quadratic: Layout, scaling: Scaling) -> "ScaledForm":
        """Add a unit for each state to the `scaling` of the measurements."""
        scale = attempt.sizes * np.sqrt(len(scaling.scale))
        for state, column in attempt.form.sensors.items():
            scale[state] = scaling.scale[column]
        return cls(attempt, quadratic, replace(scaling, state_scale=scale))

    def at(self, vector: Array) -> "ScaledForm":
        """Return it with other values of the unknowns."""
        return replace(self, attempt=self.attempt.moved(vector, self.attempt.starts))

    @cached_property
    def user_table(self) -> Table:
        """The system in the user's units."""
        attempt = self.attempt
        values = {name: attempt.values[name] for name in attempt.form.names}
        return table_of(attempt.formulas[: attempt.form.n], values, self.quadratic)

    @cached_property
    def table(self) -> Table:
        """The scaled system. Its `slopes` are by the unknowns in the user's units."""
        layout, coefficients, keep, slopes = self.user_table
        scale = self._scale
        term_units = layout.library.units(np.append(scale, layout.drive_scales))
        factors = np.outer(self.scaling.time / scale, term_units)
        scaled_layout = layout.normalised().rescaled(1 / scale)
        return Table(scaled_layout, factors * coefficients, keep, factors[keep, None] * slopes)

    @cached_property
    def observation(self) -> Observation:
        """The statistics of the fitted paths, with their errors as white noise."""
        attempt = self.attempt
        states = attempt.states / self._scale
        k = len(self.quadratic.inputs)
        record = attempt.record
        unweighted = np.mean(record.weights**-2, axis=0, where=record.is_measured)
        return Observation(
            feedthrough=np.zeros((len(attempt.noise), k)),
            delay=np.zeros(k),
            mean=states.mean(axis=0),
            covariance=np.atleast_2d(np.cov(states.T)),
            noise=attempt.noise * np.sqrt(unweighted) / self.scaling.scale,
            drift=np.zeros(attempt.form.n),
            readout=self._readout() if attempt.form.has_readout else None,
        )

    def known_states(self, parts: Runs) -> KnownStates:
        """Return the fitted states at which some `parts` of the data begin, where there are any.

        Within a run, a path has the model's errors in it, so it counts only if those are noise.
        """
        attempt = self.attempt
        record = attempt.record
        known = {}
        for part in parts:
            rows = record.rows[record.labels == part.index + 1j * part.clock[0]]
            if len(rows) and (attempt.memory == 1 or record.steps[rows[0]] == 0):
                known[part.index, float(part.clock[0])] = attempt.states[rows[0]] / self._scale
        return known

    @property
    def _scale(self) -> Array:
        return self.scaling.padded(self.attempt.form.n).scale

    def _readout(self) -> Readout:
        attempt = self.attempt
        record = attempt.record
        n = attempt.form.n
        k = len(self.quadratic.inputs)
        numbers = {tree.constant(name): tree.number(v) for name, v in attempt.values.items()}
        outputs = tree.substituted(attempt.formulas[n:], numbers)
        readout = Readout(outputs, n, k, record.smooth.mean(axis=0), record.deviations)
        return readout.in_units(self._scale, self.quadratic.drive_scales[:k], self.scaling.scale)
