"""A model as formulas, for whatever needs its derivatives or writes it in another language."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quadkeras.export.snapshot import Snapshot
from quadkeras.systems.expressions import tree
from quadkeras.systems.expressions.primitives import derivatives
from quadkeras.systems.expressions.program import evaluated
from quadkeras.systems.expressions.tree import Expression, add, multiply, number, variable
from quadkeras.systems.filtering import likeliest, prior_covariance
from quadkeras.systems.readout import NEWTON_STEPS
from quadkeras.utils.typing import Array


@dataclass(frozen=True, eq=False)
class Formulas:
    """The rates and the measurements of a model, without its guard and its basis.

    A *point* holds the scaled states `w = (z − offset) / scale`, and then the drives in the user's
    units: the inputs as they act, any time, and the parameters. The rates, in scaled time, are
    `table @ terms`.
    """

    model: Snapshot

    @property
    def n(self) -> int:
        """The number of states."""
        return self.model.layout.n

    @property
    def width(self) -> int:
        """The number of entries in a point."""
        return self.n + self.model.layout.library.drives

    @cached_property
    def terms(self) -> tuple[Expression, ...]:
        """The terms in use, as formulas of a point."""
        formulas = self.model.table_layout.library.formulas
        return tuple(formulas[column] for column in self._columns)

    @cached_property
    def table(self) -> Array:
        """`(n, terms)`, their coefficients."""
        return self.model.table[:, self._columns]

    @cached_property
    def measurements(self) -> tuple[Expression, ...]:
        """The basis's coordinates, in the user's units, as formulas of a point."""
        model = self.model
        observation = model.observation
        states = [
            add(number(offset), multiply(number(scale), variable(k)))
            for k, (offset, scale) in enumerate(zip(model.offset, model.scale, strict=True))
        ]
        if observation.readout is not None:
            unscaled = {variable(k): state for k, state in enumerate(states)}
            return tree.substituted(observation.readout.outputs, unscaled)
        fed = [_weighted_sum(gains, self.n) for gains in observation.feedthrough]
        return tuple(map(add, states, fed))

    @cached_property
    def completion(self) -> tuple[tuple[Expression, ...], int]:
        """How a state follows from one sample: formulas, and how often to apply them.

        They are of `(z, inputs, measurements)` in the user's units, and give a new `z`. The first
        `z` is the prior's mean.
        """
        observation = self.model.observation
        if observation.readout is not None:
            return observation.readout.newton_step(prior_covariance(observation)), NEWTON_STEPS
        r, k = observation.feedthrough.shape
        unfed = [
            tree.subtract(variable(self.n + k + sensor), _weighted_sum(gains, self.n))
            for sensor, gains in enumerate(observation.feedthrough)
        ]
        mean = observation.mean
        units = self.model.scale[:r]
        changes = likeliest(observation, mean[:r] + np.diag(units)) - mean
        deviations = [tree.subtract(y, number(mean[sensor])) for sensor, y in enumerate(unfed)]
        hidden = [
            add(number(middle), tree.total(map(multiply, map(number, gains), deviations)))
            for middle, gains in zip(mean[r:], changes[:, r:].T / units, strict=True)
        ]
        return (*unfed, *hidden), 1

    def point(self, z: Array, drives: Array) -> Array:
        """Return the points `(..., width)` of the system's states `z`, under constant drives."""
        w = (z - self.model.offset) / self.model.scale
        return np.concatenate([w, np.broadcast_to(drives, (*w.shape[:-1], len(drives)))], axis=-1)

    def rates(self, points: Array) -> Array:
        """Return the scaled rates `(..., n)`."""
        return evaluated(self.terms, points) @ self.table.T

    def rate_slopes(self, point: Array) -> Array:
        """Return the derivatives `(n, width)` of the scaled rates by the entries of one point."""
        return self.table @ self._slopes(self._term_slopes, point)

    def measurement_slopes(self, point: Array) -> Array:
        """Return the derivatives `(r, width)` of the measurements by the entries of one point."""
        return self._slopes(self._derivatives(self.measurements), point)

    @cached_property
    def _columns(self) -> Array:
        # The constant is always there, so that there is a term.
        return np.union1d(0, np.flatnonzero(self.model.table.any(axis=0)))

    @cached_property
    def _term_slopes(self) -> list[Expression]:
        return self._derivatives(self.terms)

    def _derivatives(self, formulas: tuple[Expression, ...]) -> list[Expression]:
        return [slope for k in range(self.width) for slope in derivatives(formulas, variable(k))]

    def _slopes(self, slopes: list[Expression], point: Array) -> Array:
        return evaluated(slopes, point).reshape(self.width, -1).T


def _weighted_sum(weights: Array, first: int) -> Expression:
    """Return the sum of the variables from the place `first` on, each times its weight."""
    return tree.total(multiply(number(w), variable(first + k)) for k, w in enumerate(weights))
