"""A quadratic system with inputs, parameters or both."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.systems import terms
from quadkeras.systems.layout import Layout
from quadkeras.systems.system import QuadraticSystem, checked_operator
from quadkeras.systems.transform import transform
from quadkeras.typing import Array


class DrivenSystem:
    """`x' = A x + H (x ⊗ x) + B + G u + Σ u_a N_a x`, with operators multilinear in parameters.

    `solve` makes one for data with inputs or parameters. The other arguments are those of
    `QuadraticSystem`.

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
        n = self.n = layout.n
        self.layout = layout
        self.coefficients = checked_operator("coefficients", coefficients, (n, layout.size))
        self.Q = None if Q is None else checked_operator("Q", Q, (n, n))
        self.center = None if center is None else checked_operator("center", center, (n,))
        self.names = None if names is None else tuple(map(str, names))
        self.drive_names = None if drive_names is None else tuple(map(str, drive_names))

    def at(self, parameters: ArrayLike) -> "System":
        """The system at one value of the parameters. With no inputs, a `QuadraticSystem`."""
        layout, k = self.layout, len(self.layout.inputs)
        p = checked_operator("parameters", np.atleast_1d(parameters), (len(layout.parameters),))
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
