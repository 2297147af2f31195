"""Systems with inputs, parameters or more than quadratic terms, and what serves every system."""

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
from quadkeras.systems.load import DecayingLoad
from quadkeras.systems.signals import Signal, as_signals, checked_interpolation, finite, with_time
from quadkeras.systems.simulate import MAX_STEPS, checked_request, simulate
from quadkeras.systems.system import QuadraticSystem
from quadkeras.systems.terms import QuadraticOperators
from quadkeras.systems.watch import Watch
from quadkeras.utils.typing import Array


class GeneralSystem:
    """`x' = coefficients @ terms(x, u, p)`, for the terms of any layout.

    It has no `A` or `H`, since those would show a part of the system as if it were the whole.
    The arguments are those of `DrivenSystem`.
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
        n = layout.n
        self.n = n
        self.layout = layout
        self.coefficients = checked_operator("coefficients", coefficients, (n, layout.size))
        self.Q = None if Q is None else checked_operator("Q", Q, (n, n))
        self.center = None if center is None else checked_operator("center", center, (n,))
        self.names = _checked_names(names, n)
        self.drive_names = _checked_names(drive_names, len(layout.inputs) + len(layout.parameters))

    def rhs(
        self, x: ArrayLike, inputs: ArrayLike | None = None, parameters: ArrayLike | None = None
    ) -> Array:
        """Evaluate the right-hand side.

        Args:
            x: states `(..., n)`.
            inputs: one vector for all states, or one for each. If the terms depend on the time,
                that is the last input.
            parameters: likewise.

        Returns:
            The time derivatives, `(..., n)`.
        """
        states = checked_states(x, self.n) - self._field.origin
        shape = states.shape[:-1]
        parts = self._inputs(inputs, shape), self._parameters(parameters, shape)
        drives = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts]
        return self._field.rates(states, np.concatenate(drives, axis=-1))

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
        """Integrate from `x0` at `times[0]` by adaptive steps. The system may be stiff.

        Args:
            x0: one start `(n,)`, or many, `(batch, n)`.
            times: `(T,)`, increasing.
            inputs: a `(T, k)` array on `times`, a tuple `(times, values)` or a function of time;
                for a batch, one for all starts or a list with one a start. No jump or pulse of
                samples is missed. A function's pulse may be, if it falls between two of `times`.
            parameters: one vector, or for a batch one a start.
            interpolation: between samples of the inputs, `"linear"` or `"hold"`.
            rtol: the error allowed in a step, relative to each state's own size or motion.
            max_steps: the budget of steps for each start, beside 100 for each jump or bend.

        Returns:
            The states at `times`: `(T, n)` for one start, and `(batch, T, n)` for many.

        Raises:
            SimulationError: a start diverged or ran out of steps. Its `time` says when.
        """
        starts, clock = checked_request(self.n, x0, times, rtol, max_steps)
        checked_interpolation(interpolation)
        p = self._parameters(parameters, starts.shape[:-1])
        signals = self._signals(inputs, clock, len(np.atleast_2d(starts)), interpolation)
        fields = self._field.at(p) if p.ndim == 1 else [self._field.at(row) for row in p]
        return simulate(fields, starts, clock, rtol, max_steps, signals)

    def equations(self, precision: int = 4, *, form: str = "text") -> Any:
        """Write out the equations, such as `x' = -10 x + 2 u`.

        Args:
            precision: the significant digits of each coefficient.
            form: `"text"`, `"latex"` or `"sympy"`.

        Returns:
            A string, or for SymPy a list of equations.
        """
        return format_equations(
            self.coefficients, self.names, precision, form, None, self.layout, self.drive_names
        )

    def at(self, parameters: ArrayLike) -> "System":
        """Give the parameters one value.

        Args:
            parameters: one number for each.

        Returns:
            The system at that value. A quadratic one with no inputs is a `QuadraticSystem`.
        """
        p = self._parameters(parameters, ())
        return self._reduced(self.layout.given(p), lambda field: field.at(p))

    def _frozen(self, drives: Array) -> QuadraticSystem:
        """Return a quadratic system at constant inputs and parameters, given in that order."""
        layout = self.layout.given(drives)
        return cast(QuadraticSystem, self._reduced(layout, lambda field: field.held(drives)))

    def _reduced(self, layout: Layout, reduce: Callable[[VectorField], VectorField]) -> "System":
        """Return the system of a `layout` with fewer drives, whose field `reduce` makes."""
        drive_names = self.drive_names and self.drive_names[: len(layout.inputs)]
        table = reduce(field_of(self)).coefficients
        hints = {"Q": self.Q, "center": self.center}
        system = system_from(table, layout, drive_names, names=self.names, **hints)
        system._field = reduce(self._field)
        return system

    @cached_property
    def _field(self) -> VectorField:
        """What is evaluated. A change of coordinates sets one that keeps an offset apart."""
        return field_of(self)

    def _signals(self, inputs: Any, clock: Array, runs: int, interpolation: str) -> list[Signal]:
        """Return the checked inputs of so many `runs`, with the time if the terms depend on it."""
        timed = self.layout.timed
        if inputs is None:
            self._check_inputs(0, implied=timed)
            return [with_time(None, clock)] * runs if timed else []
        signals = as_signals(inputs, [clock] * runs, interpolation)
        if not signals:
            return []
        self._check_inputs(signals[0].k, implied=timed and not signals[0].timed)
        return [with_time(signal, clock) if timed else signal for signal in signals]

    def _inputs(self, value: ArrayLike | None, shape: tuple[int, ...]) -> Array:
        """Return checked inputs: one vector, or one for each entry of `shape`."""
        if value is None:
            self._check_inputs(0)
            return np.zeros(0)
        if not self.layout.inputs:
            self._check_inputs(1)
        return _vectors("inputs", value, len(self.layout.inputs), shape)

    def _parameters(self, value: ArrayLike | None, shape: tuple[int, ...]) -> Array:
        """Return checked parameters: one vector, or one for each entry of `shape`."""
        count = len(self.layout.parameters)
        if value is None and count:
            raise ValueError(
                f"The system has {count} parameter(s). Give their values with parameters=."
            )
        if value is not None and np.size(value) and not count:
            raise ValueError("The system has no parameters. Leave them out.")
        return _vectors("parameters", value, count, shape) if count else np.zeros(0)

    def _check_inputs(self, given: int, implied: bool = False) -> None:
        """Refuse a wrong number of inputs. If the time is `implied`, it is not among them."""
        count = len(self.layout.inputs) - implied
        if given != count:
            fix = "Give one column an input with inputs=." if count else "Leave them out."
            if self.layout.timed and not implied:
                fix += " The last of them is the time."
            raise ValueError(
                f"The system has {count or 'no'} input(s), but got {given or 'none'}. {fix}"
            )

    def __repr__(self) -> str:
        layout = self.layout
        return (
            f"{type(self).__name__}({self.n} states, {len(layout.inputs)} inputs, "
            f"{len(layout.parameters)} parameters, {np.count_nonzero(self.coefficients)} terms)"
        )


class DrivenSystem(GeneralSystem):
    """`x' = A x + H (x ⊗ x) + B + G u + Σ u_a N_a x`, with operators multilinear in parameters.

    `solve` makes one for data with inputs or parameters. With parameters, take the operators from
    `at(p)`. The other arguments are those of `QuadraticSystem`.

    Args:
        coefficients: `(n, layout.size)`.
        layout: the terms, and the ranges of the inputs and parameters.
        drive_names: of the inputs, and then of the parameters.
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
        if not layout.is_quadratic:
            raise ValueError("A DrivenSystem is quadratic. For extra terms, use a GeneralSystem.")
        super().__init__(
            coefficients, layout, names=names, drive_names=drive_names, Q=Q, center=center
        )

    @property
    def A(self) -> Array:
        """The linear operator, `(n, n)`."""
        return self._operators.A

    @property
    def H(self) -> Array:
        """The quadratic operator, `(n, n * n)`, symmetrised."""
        return checked_operator("H", self._operators.H, (self.n, self.n**2))

    @property
    def B(self) -> Array:
        """The constant term, `(n,)`."""
        return self._operators.B

    @property
    def G(self) -> Array:
        """The inputs' operator, `(n, k)` for `k` inputs."""
        return self._operators.G

    @property
    def N(self) -> Array:
        """The bilinear operators, `(k, n, n)`. They are zero without bilinear terms."""
        return self._operators.N

    @property
    def _operators(self) -> QuadraticOperators:
        if self.layout.parameters:
            raise AttributeError(
                "The operators depend on the parameters. Take them from system.at(parameters)."
            )
        return QuadraticOperators.of(self.coefficients, len(self.layout.inputs))


System = QuadraticSystem | GeneralSystem


def layout_of(system: System) -> Layout:
    """Return the terms that any system has."""
    return system.layout if isinstance(system, GeneralSystem) else Layout(system.n)


def field_of(system: System) -> VectorField:
    """Return the vector field of a system's own coefficients, whose origin is 0."""
    return VectorField(layout_of(system).library, system.coefficients, np.zeros(system.n))


def system_from(
    coefficients: Array, layout: Layout, drive_names: Sequence[str] | None = None, **options: Any
) -> System:
    """Return the system with these coefficients, of the class that suits the `layout`."""
    if not layout.is_quadratic:
        return GeneralSystem(coefficients, layout, drive_names=drive_names, **options)
    if layout.is_plain:
        return QuadraticSystem.from_coefficients(coefficients, **options)
    return DrivenSystem(coefficients, layout, drive_names=drive_names, **options)


def labelled(system: System, drive_names: Sequence[str] | None = None, **options: Any) -> System:
    """Return `system` with other names and hints. It keeps an offset's digits."""
    new = system_from(system.coefficients, layout_of(system), drive_names, **options)
    new._field = system._field
    return new


def watched(system: System, watch: Watch | None) -> System:
    """Return a copy whose `simulate` obeys the watch's guard, and tells it when that acts."""
    if watch is None:
        return system
    new = copy(system)
    new._field = replace(system._field, watch=watch.about(system._field.origin))
    return new


def loaded(system: System, load: DecayingLoad) -> System:
    """Return a copy whose `simulate` adds `load` to the rates."""
    new = copy(system)
    new._field = replace(system._field, load=load)
    return new


def midway(system: System) -> QuadraticSystem:
    """Return a quadratic system with no input, at the middle of the parameters' ranges."""
    if isinstance(system, QuadraticSystem):
        return system
    return system._frozen(_middle_drives(system.layout))


def midway_field(system: System) -> VectorField:
    """Return the vector field of any system with no input, at the middle of the parameters."""
    layout = layout_of(system)
    field = field_of(system)
    return field if layout.is_plain else field.held(_middle_drives(layout))


def _middle_drives(layout: Layout) -> Array:
    return np.append(np.zeros(len(layout.inputs)), layout.corners.mean(axis=0))


def _checked_names(names: Sequence[str] | None, count: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    given = tuple(map(str, names))
    if len(given) != count:
        raise ValueError(f"Got the names {given}, but {count} are needed.")
    return given


def _vectors(name: str, value: ArrayLike | None, count: int, shape: tuple[int, ...]) -> Array:
    """Return `value` as `(count,)` or `(*shape, count)`. A last axis of 1 may be left out."""
    array = finite(name, value)
    if array.shape in ((count,), (1, count)) or (count == 1 and not array.ndim):
        return array.reshape(count)
    if array.shape == (*shape, count) or (count == 1 and array.shape == shape):
        return array.reshape(*shape, count)
    each = f", or {(*shape, count)} for one vector each" if shape else ""
    raise ValueError(
        f"{name} has shape {array.shape}, but the system has {count}. Give ({count},){each}."
    )
