"""A quadratic system with inputs, parameters or both."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.systems.checks import checked_operator, checked_states
from quadkeras.systems.equations import format_equations
from quadkeras.systems.field import VectorField
from quadkeras.systems.layout import Layout
from quadkeras.systems.signals import as_signals, checked_interpolation, finite
from quadkeras.systems.simulate import MAX_STEPS, checked, simulate
from quadkeras.systems.system import QuadraticSystem
from quadkeras.systems.watch import Watch
from quadkeras.utils.typing import Array


class DrivenSystem:
    """`x' = A x + H (x ⊗ x) + B + G u + Σ u_a N_a x`, with operators multilinear in parameters.

    `solve` makes one for data with inputs or parameters. The other arguments are those of
    `QuadraticSystem`.

    Args:
        coefficients: `(n, layout.size)`.
        layout: the terms, and the ranges of the inputs and parameters.
        drive_names: of the inputs, and then of the parameters.

    Attributes:
        A: like `H` and `B`, as in `QuadraticSystem`. With parameters, take operators from `at(p)`.
        G: `(n, k)`, for `k` inputs.
        N: `(k, n, n)`; zero without bilinear terms.
    """

    def __init__(
        self,
        coefficients: ArrayLike,
        layout: Layout,
        *,
        names: Sequence[str] | None = None,
        drive_names: Sequence[str] | None = None,
        Q: ArrayLike | None = None,
        center: ArrayLike | None = None,
    ) -> None:
        n = self.n = layout.n
        self.layout = layout
        self.coefficients = checked_operator("coefficients", coefficients, (n, layout.size))
        self.Q = None if Q is None else checked_operator("Q", Q, (n, n))
        self.center = None if center is None else checked_operator("center", center, (n,))
        self.names = None if names is None else tuple(map(str, names))
        self.drive_names = None if drive_names is None else tuple(map(str, drive_names))
        drives = len(layout.inputs) + len(layout.parameters)
        for given, count in ((self.names, n), (self.drive_names, drives)):
            if given is not None and len(given) != count:
                raise ValueError(f"Got the names {given}, but {count} are needed.")

    @property
    def A(self) -> Array:
        return self._operators.A

    @property
    def H(self) -> Array:
        return checked_operator("H", self._operators.H, (self.n, self.n**2))

    @property
    def B(self) -> Array:
        return self._operators.B

    @property
    def G(self) -> Array:
        return self._operators.G

    @property
    def N(self) -> Array:
        return self._operators.N

    def rhs(
        self, x: ArrayLike, inputs: ArrayLike | None = None, parameters: ArrayLike | None = None
    ) -> Array:
        """The time derivative at states `(..., n)`, with drives that are shared or one a state."""
        states = checked_states(x, self.n) - self._field.origin
        shape, k = states.shape[:-1], len(self.layout.inputs)
        if inputs is None or not k:
            self._check_inputs(int(inputs is not None))
        u = np.zeros(0) if inputs is None else _vectors("inputs", inputs, k, shape)
        parts = [
            np.broadcast_to(a, shape + a.shape[-1:])
            for a in (u, self._parameters(parameters, shape))
        ]
        features = self.layout.features(states, np.concatenate(parts, axis=-1))
        return features @ self._field.coefficients.T

    def simulate(
        self,
        x0: ArrayLike,
        times: ArrayLike,
        *,
        inputs: Any = None,
        parameters: ArrayLike | None = None,
        interpolation: str = "linear",
        rtol: float = 1e-9,
        max_steps: int = MAX_STEPS,
    ) -> Array:
        """The states at `times`, as by `QuadraticSystem.simulate`.

        Args:
            x0: one start `(n,)`, or `(batch, n)`.
            times: `(T,)`, increasing.
            inputs: a `(T, k)` array on `times`, a tuple `(times, values)` or a function of time;
                for a batch, one for all starts or a list with one a start. No jump or pulse of
                samples is missed. A function's pulse may be, if it falls between two of `times`.
            parameters: one vector, or for a batch one a start.
            interpolation: between samples of the inputs, `"linear"` or `"hold"`.
            rtol: the error allowed in a step, relative to each state's own size or motion.
            max_steps: the budget of steps for each start, beside 100 for each jump or bend.
        """
        starts, clock = checked(self.n, x0, times, rtol, max_steps)
        checked_interpolation(interpolation)
        p, count = self._parameters(parameters, starts.shape[:-1]), len(np.atleast_2d(starts))
        signals = () if inputs is None else as_signals(inputs, [clock] * count, interpolation)
        if signals or inputs is None:
            self._check_inputs(signals[0].k if signals else 0)
        fields = self._field.at(p) if p.ndim == 1 else list(map(self._field.at, p))
        return simulate(fields, starts, clock, rtol, max_steps, signals)

    def equations(self, precision: int = 4, *, form: str = "text") -> Any:
        """The equations, as by `QuadraticSystem.equations`."""
        return format_equations(
            self.coefficients, self.names, precision, form, None, self.layout, self.drive_names
        )

    def at(self, parameters: ArrayLike) -> "System":
        """The system at one value of the parameters. With no inputs, a `QuadraticSystem`."""
        p = self._parameters(parameters, ())
        return self._changed(lambda field: field.at(p))

    def _frozen(self, drive: Array) -> QuadraticSystem:
        """The autonomous system at constant inputs and parameters, given in that order."""
        u, p = np.split(drive, [len(self.layout.inputs)])
        return cast(QuadraticSystem, self._changed(lambda field: field.at(p).held(u)))

    def _changed(self, change: Callable[[VectorField], VectorField]) -> "System":
        """The system with fewer drives that `change` makes, of the operators and of the field."""
        new = change(VectorField(self.coefficients, self.layout, np.zeros(self.n)))
        drives = self.drive_names and self.drive_names[: len(new.layout.inputs)]
        system = system_from(
            new.coefficients, new.layout, drives, names=self.names, Q=self.Q, center=self.center
        )
        system._field = change(self._field)
        return system

    @cached_property
    def _field(self) -> VectorField:
        return VectorField(self.coefficients, self.layout, np.zeros(self.n))

    def _parameters(self, value: ArrayLike | None, shape: tuple[int, ...]) -> Array:
        """Checked parameters: one vector, or one for each entry of `shape`."""
        count = len(self.layout.parameters)
        if value is None and count:
            raise ValueError(
                f"The system has {count} parameter(s). Give their values with parameters=."
            )
        if value is not None and np.size(value) and not count:
            raise ValueError("The system has no parameters. Leave them out.")
        return _vectors("parameters", value, count, shape) if count else np.zeros(0)

    def _check_inputs(self, given: int) -> None:
        if given != (k := len(self.layout.inputs)):
            fix = "Give one column an input with inputs=." if k else "Leave them out."
            raise ValueError(
                f"The system has {k or 'no'} input(s), but got {given or 'none'}. {fix}"
            )

    @property
    def _operators(self) -> VectorField:
        if self.layout.parameters:
            raise AttributeError(
                "The operators depend on the parameters. Take them from system.at(parameters)."
            )
        return VectorField(self.coefficients, self.layout, np.zeros(self.n))

    def __repr__(self) -> str:
        layout = self.layout
        return (
            f"DrivenSystem({self.n} states, {len(layout.inputs)} inputs, "
            f"{len(layout.parameters)} parameters, {np.count_nonzero(self.coefficients)} terms)"
        )


System = QuadraticSystem | DrivenSystem


def _vectors(name: str, value: ArrayLike | None, count: int, shape: tuple[int, ...]) -> Array:
    """`value` as `(count,)` or `(*shape, count)`. Where `count` is 1, that axis may be left out."""
    array = finite(name, value)
    if array.shape in ((count,), (1, count)) or (count == 1 and not array.ndim):
        return array.reshape(count)
    if array.shape == (*shape, count) or (count == 1 and array.shape == shape):
        return array.reshape(*shape, count)
    each = f", or {(*shape, count)} for one vector each" if shape else ""
    raise ValueError(
        f"{name} has shape {array.shape}, but the system has {count}. Give ({count},){each}."
    )


def layout_of(system: System) -> Layout:
    return system.layout if isinstance(system, DrivenSystem) else Layout(system.n)


def system_from(
    coefficients: Array, layout: Layout, drive_names: Sequence[str] | None = None, **options: Any
) -> System:
    """The system with these coefficients: a `QuadraticSystem` if `layout` has no drives."""
    if layout.is_plain:
        return QuadraticSystem.from_coefficients(coefficients, **options)
    return DrivenSystem(coefficients, layout, drive_names=drive_names, **options)


def labelled(system: System, drive_names: Sequence[str] | None = None, **options: Any) -> System:
    """`system` with other names and hints. Unlike `system_from`, it keeps an offset's digits."""
    new = system_from(system.coefficients, layout_of(system), drive_names, **options)
    new._field = system._field
    return new


def watched(system: System, watch: Watch | None) -> System:
    """A copy of `system` whose `simulate` obeys the watch's guard, and tells it when that acts."""
    if watch is None:
        return system
    new, field = copy(system), system._field
    new._field = replace(field, watch=watch.about(field.origin))
    return new


def midway(system: System) -> QuadraticSystem:
    """The autonomous system with no input, at the middle of the parameters' ranges."""
    if isinstance(system, QuadraticSystem):
        return system
    layout = system.layout
    return system._frozen(np.append(np.zeros(len(layout.inputs)), layout.corners.mean(axis=0)))
