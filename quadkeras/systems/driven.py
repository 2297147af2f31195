"""A quadratic system with inputs, parameters or both."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.systems import terms
from quadkeras.systems.equations import format_equations
from quadkeras.systems.layout import Layout
from quadkeras.systems.signals import finite
from quadkeras.systems.system import MAX_STEPS, QuadraticSystem, checked_operator, checked_states
from quadkeras.systems.transform import transform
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
        return self._free.A

    @property
    def H(self) -> Array:
        return self._free.H

    @property
    def B(self) -> Array:
        return self._free.B

    @property
    def G(self) -> Array:
        return self._table[:, terms.term_count(self.n) :][:, : len(self.layout.inputs)]

    @property
    def N(self) -> Array:
        n, k = self.n, len(self.layout.inputs)
        table = self._table[:, terms.term_count(n) + k :]
        return table.reshape(n, k, n).swapaxes(0, 1) if table.size else np.zeros((k, n, n))

    def rhs(
        self, x: ArrayLike, inputs: ArrayLike | None = None, parameters: ArrayLike | None = None
    ) -> Array:
        """The time derivative at states `(..., n)`, with drives that are shared or one a state."""
        states = checked_states(x, self.n)
        shape, k = states.shape[:-1], len(self.layout.inputs)
        if inputs is None or not k:
            self._check_inputs(int(inputs is not None))
        u = np.zeros(0) if inputs is None else _vectors("inputs", inputs, k, shape)
        parts = [
            np.broadcast_to(a, shape + a.shape[-1:])
            for a in (u, self._parameters(parameters, shape))
        ]
        return self.layout.features(states, np.concatenate(parts, axis=-1)) @ self.coefficients.T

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
            rtol: the error allowed in a step, relative to each state's own size.
            max_steps: the budget of steps for each start.
        """
        from quadkeras.systems.forced import simulate_driven  # It builds on this module.

        return simulate_driven(self, x0, times, inputs, parameters, interpolation, rtol, max_steps)

    def equations(self, precision: int = 4, *, form: str = "text") -> Any:
        """The equations, as by `QuadraticSystem.equations`."""
        return format_equations(
            self.coefficients, self.names, precision, form, None, self.layout, self.drive_names
        )

    def at(self, parameters: ArrayLike) -> "System":
        """The system at one value of the parameters. With no inputs, a `QuadraticSystem`."""
        layout, k = self.layout, len(self.layout.inputs)
        p = self._parameters(parameters, ())
        table = layout.products(p) @ self.coefficients.reshape(self.n, layout.blocks, -1)
        drive_names = self.drive_names and self.drive_names[:k]
        return system_from(
            table, replace(layout, parameters=()), drive_names=drive_names, **self._extras
        )

    def _frozen(self, drive: Array) -> QuadraticSystem:
        """The autonomous system at constant inputs and parameters, given in that order."""
        n, layout, count = self.n, self.layout, terms.term_count(self.n)
        u, p = np.split(drive, [len(layout.inputs)])
        block = layout.products(p) @ self.coefficients.reshape(n, layout.blocks, -1)
        table = block[:, :count].copy()
        table[:, 0] += block[:, count : count + len(u)] @ u
        if layout.bilinear:
            table[:, 1 : n + 1] += u @ block[:, count + len(u) :].reshape(n, len(u), n)
        return QuadraticSystem.from_coefficients(table, **self._extras)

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
    def _table(self) -> Array:
        if self.layout.parameters:
            raise AttributeError(
                "The operators depend on the parameters. Take them from system.at(parameters)."
            )
        return self.coefficients

    @property
    def _free(self) -> QuadraticSystem:
        return QuadraticSystem.from_coefficients(self._table[:, : terms.term_count(self.n)])

    @property
    def _extras(self) -> dict[str, Any]:
        return {"names": self.names, "Q": self.Q, "center": self.center}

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


def midway(system: System) -> QuadraticSystem:
    """The autonomous system with no input, at the middle of the parameters' ranges."""
    if isinstance(system, QuadraticSystem):
        return system
    layout = system.layout
    return system._frozen(np.append(np.zeros(len(layout.inputs)), layout.corners.mean(axis=0)))


def transform_any(
    system: System,
    matrix: Array | float = 1.0,
    offset: Array | float = 0.0,
    time_scale: float = 1.0,
    layout: Layout | None = None,
) -> System:
    """`transform` for either kind of system.

    `layout` gives the drives other units: it is the system's, or one with the same `normalised()`.
    """
    moved = transform(midway(system), matrix, offset, time_scale)
    if isinstance(system, QuadraticSystem):
        return moved
    n, layout = system.n, layout or system.layout
    forward = np.asarray(matrix) if np.ndim(matrix) == 2 else np.diag(np.broadcast_to(matrix, n))
    inverse = np.linalg.inv(forward)
    blocks = (forward @ system.coefficients / time_scale).reshape(n, layout.blocks, -1)
    table = (blocks @ layout.feature_map(inverse, -inverse @ np.broadcast_to(offset, n))).reshape(
        n, -1
    )
    table *= system.layout.term_scales / layout.term_scales
    return DrivenSystem(table, layout, Q=moved.Q, center=moved.center)
