"""A rig's model as a form in the user's units, from which a system and its proof follow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quadkeras.fitting.forms.attempt import Attempt
from quadkeras.fitting.forms.form import Form, FreeTerm
from quadkeras.fitting.forms.record import Record
from quadkeras.fitting.forms.scaled import ScaledForm
from quadkeras.fitting.rigs.families import Ramp, terms_of
from quadkeras.fitting.rigs.held_out_noise import split_noise
from quadkeras.fitting.rigs.model import RigModel
from quadkeras.fitting.runs import Run
from quadkeras.fitting.scaling import Scaling
from quadkeras.systems.expressions import tree
from quadkeras.systems.expressions.tree import ONE, ZERO, Expression, number
from quadkeras.systems.layout import Layout
from quadkeras.systems.observation import Observation
from quadkeras.systems.readout import Readout
from quadkeras.utils.typing import Array


@dataclass(frozen=True, eq=False)
class RigFormulas:
    """A `model` in the user's states `z = shift + size × x`.

    Without output equations, the first of those are the measurements less the feedthrough. With
    them, all states are hidden, and stay as they are.

    Attributes:
        run: one that the model was fitted to, in its own scaling.
        measured: the layout of the measurements and the inputs.
        sensors: a scaling of the measurements in the same units, but without an offset.
    """

    model: RigModel
    run: Run
    measured: Layout
    sensors: Scaling

    @cached_property
    def form(self) -> ScaledForm:
        """The model, with an unknown for each coefficient of its rates."""
        model = self.model
        n, width = model.rates.shape
        terms = [FreeTerm(state, term) for state in range(n) for term in self._terms[:width]]
        form = Form((ZERO,) * n, self._outputs, model.linear_terms - 1, terms=tuple(terms))
        values = dict(zip(form.names, (self.units * model.rates.ravel()).tolist(), strict=True))

        (stretch,) = model.units.stretches([self.run])
        x = model.path(stretch, model.start_of(stretch)).terms[:, 1 : 1 + n]
        record = Record.of([self.run.delayed(model.units.delay)], model.units.scaling)
        attempt = Attempt.along(form, record, values, len(self.run), self._shift + self._size * x)
        scaling = replace(self.sensors, state_scale=self._size)
        return ScaledForm(attempt, replace(self.measured, n=n), scaling)

    @property
    def units(self) -> Array:
        """For each of the form's unknowns, its value where the model's coefficient is 1."""
        model = self.model
        return np.repeat(self._size, model.rates.shape[1]) / model.units.scaling.time

    def observation(self, residuals: Sequence[Array], step: float) -> Observation:
        """Return the scaled observation, whose noise is that of some held-out `residuals`.

        What is not white in them is mostly the model's own error. As coloured noise it widens the
        bands, and keeps the filter from bending a start to fit it.

        Args:
            residuals: `(samples, r)` for each block.
            step: the scaled time between their samples.
        """
        model = self.model
        r = len(model.outputs)
        input_scales = self.measured.drive_scales
        white, slow = split_noise(residuals, step)
        readout = None
        if model.has_readout:  # Output equations go with white noise alone.
            white = np.hypot(white, slow.deviation)
            own = model.units.scaling
            readout = Readout(self._outputs, model.n, len(input_scales), own.offset, own.scale)
            readout = readout.in_units(self._size, input_scales, own.scale)
        return Observation(
            feedthrough=self._feedthrough * input_scales / self.sensors.scale[:r, None],
            delay=model.units.delay,
            mean=self._shift / self._size + model.mean,
            covariance=model.covariance,
            noise=white,
            drift=np.zeros(model.n),
            coloured=slow if readout is None else None,
            readout=readout,
        )

    @cached_property
    def _feedthrough(self) -> Array:
        model = self.model
        units = model.units
        of_inputs = model.outputs[:, 1 + model.n : model.linear_terms] * (not model.has_readout)
        return units.scaling.scale[:, None] * of_inputs / units.input_unit

    @cached_property
    def _size(self) -> Array:
        model = self.model
        return np.ones(model.n) if model.has_readout else model.units.scaling.padded(model.n).scale

    @cached_property
    def _shift(self) -> Array:
        model = self.model
        shift = np.zeros(model.n)
        if not model.has_readout:
            fed = self._feedthrough @ model.units.input_mean
            shift[: len(fed)] = model.units.scaling.offset - fed
        return shift

    @cached_property
    def _terms(self) -> list[Expression]:
        """The model's terms, as formulas of the user's states and inputs."""
        units = self.model.units
        shifts = np.append(self._shift, units.input_mean)
        sizes = np.append(self._size, units.input_unit)
        variables = [ONE]
        for place, (shift, size) in enumerate(zip(shifts, sizes, strict=True)):
            moved = tree.subtract(tree.variable(place), number(shift))
            variables.append(tree.multiply(number(1 / size), moved))

        def clipped(ramp: Ramp) -> Expression:
            place, low, high = ramp
            if place == 0:
                return ONE
            return tree.call("min", tree.call("max", variables[place], number(low)), number(high))

        return variables + [tree.product(map(clipped, term)) for term in terms_of(self.model.ramps)]

    @cached_property
    def _outputs(self) -> tuple[Expression, ...]:
        model = self.model
        if not model.has_readout:
            return tuple(map(tree.variable, range(len(model.outputs))))
        scaling = model.units.scaling
        table = scaling.scale[:, None] * model.outputs
        table[:, 0] += scaling.offset
        return tuple(
            tree.total(
                tree.multiply(number(c), term) for c, term in zip(row, self._terms, strict=True)
            )
            for row in table
        )
