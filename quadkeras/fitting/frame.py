"""The coordinates `y = T (x − center)` in which `V` is `‖y‖²` and the constraints are simple."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quadkeras.systems import terms
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.systems.layout import Layout
from quadkeras.systems.library import padded
from quadkeras.utils.typing import Array

# Decay rates in scaled time, all above the layers' own margin. A trapping region's radius falls as
# the rate grows, so a fit gets the firm one unless the data object. An equilibrium gains nothing
# from a rate, and slow modes would suffer.
FIRM_RATE = 1e-2
WEAK_RATE = 1e-4
_EQUILIBRIUM_RATE = 4e-6
# The layers refuse a Q whose condition at unit diagonal is above 1e5.
_CONDITION = 5e4


@dataclass(frozen=True, eq=False)
class Frame:
    """A Lyapunov function `V = ‖T (x − center)‖²`, seen as a change of coordinates.

    Attributes:
        T: a square root of `Q`.
        center: where `V` is 0.
        rate: the least damping of a trapping fit in this frame.
    """

    T: Array
    center: Array
    rate: float = FIRM_RATE

    @classmethod
    def of(cls, Q: Array, center: Array) -> "Frame":
        """Return the frame of `V = (x − center)ᵀ Q (x − center)`, rescaled to keep volumes."""
        values, vectors = np.linalg.eigh(Q)
        roots = np.sqrt(values / np.exp(np.log(values).mean()))
        return cls(vectors * roots @ vectors.T, center)

    @classmethod
    def hinted(cls, system: System) -> "Frame":
        """Return the frame of a system's own hints, with a rate that the system has."""
        n = system.n
        layout = layout_of(system)
        Q = np.eye(n) if system.Q is None else system.Q
        frame = cls.of(Q, np.zeros(n) if system.center is None else system.center)
        corners = frame.inside(system.coefficients, layout).reshape(n, layout.blocks, -1)
        A = corners[..., 1 : n + 1].swapaxes(0, 1)
        damping = -np.linalg.eigvalsh(A + A.mT).max() / 2
        return frame if damping > 0.9 * FIRM_RATE else replace(frame, rate=WEAK_RATE)

    @property
    def values(self) -> tuple[Array, Array, float]:
        """All that the frame holds, by which a checkpoint knows it."""
        return self.T, self.center, self.rate

    def least_damping(self, constraints: Constraints) -> float:
        """Return the rate at which a fit with these constraints must damp every direction."""
        if constraints.damping != "definite":
            return 0.0
        return _EQUILIBRIUM_RATE if constraints.equilibrium else self.rate

    @cached_property
    def inverse(self) -> Array:
        """That of `T`."""
        return np.linalg.inv(self.T)

    def to_frame(self, layout: Layout) -> Array:
        """Return the matrix that turns the terms of `x` into those of `y`, a block a corner."""
        block = layout.feature_map(self.T, -self.T @ self.center)
        return np.kron(np.linalg.inv(layout.to_corners).T, block)

    def from_frame(self, layout: Layout) -> Array:
        """Return the inverse of `to_frame`."""
        return np.kron(layout.to_corners.T, layout.feature_map(self.inverse, self.center))

    def inside(self, coefficients: Array, layout: Layout) -> Array:
        """Return the coefficients in `y`, at each corner of the parameters, from those in `x`."""
        if _has_shortcut(layout):
            return _substituted(self.T @ coefficients, padded(self.inverse, self.center))
        return self.T @ coefficients @ self.from_frame(layout)

    def outside(self, coefficients: Array, layout: Layout) -> Array:
        """Undo `inside`."""
        if _has_shortcut(layout):
            return _substituted(self.inverse @ coefficients, padded(self.T, -self.T @ self.center))
        return self.inverse @ coefficients @ self.to_frame(layout)

    def features(self, rows: Array, layout: Layout) -> Array:
        """Return `rows @ to_frame(layout).T`. It may be `rows` itself."""
        if not _has_shortcut(layout):
            return rows @ self.to_frame(layout).T
        change = padded(self.T, -self.T @ self.center)
        return rows if np.array_equal(change, np.eye(len(change))) else terms.mapped(rows, change)

    def system(self, coefficients: Array, layout: Layout) -> System:
        """Return the system with these coefficients in `x`, and this frame as its hint."""
        return system_from(coefficients, layout, Q=self.T.T @ self.T, center=self.center)


def _has_shortcut(layout: Layout) -> bool:
    """Say whether `terms.mapped` can stand in for the matrices, which are large at many states."""
    return layout.is_plain and layout.is_quadratic


def _substituted(coefficients: Array, change: Array) -> Array:
    """Return the coefficients in `x` of polynomials in `change @ (1, x)`."""
    twice = 1 + np.not_equal(*terms.pairs(len(change)))
    return twice * terms.mapped(coefficients / twice, change.T)


def bounded(Q: Array) -> Array:
    """Return `Q`, nudged towards its diagonal as far as a layer needs to hold it."""
    diagonal = np.diag(Q)
    if not diagonal.max() > 0:
        return np.eye(len(Q))
    root = np.sqrt(np.maximum(diagonal, 1e-8 * diagonal.max()))
    values = np.linalg.eigvalsh(Q / root / root[:, None])
    return Q + max(values[-1] / _CONDITION - values[0], 0.0) * np.diag(root**2)


def is_bounded(Q: Array) -> bool:
    """Say whether a layer can hold `Q` as it is."""
    return np.array_equal(Q, bounded(Q))
