"""The coordinates `y = T (x − center)` in which `V` is `‖y‖²` and the constraints are simple."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quadkeras.systems import terms
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.systems.layout import Layout, padded
from quadkeras.utils.typing import Array

# Decay rates in scaled time, all above the layers' own margin. A trapping region's radius falls as
# the rate grows, so a fit gets the firm one unless the data object. An equilibrium gains nothing
# from a rate, and slow modes would suffer.
FIRM_RATE, WEAK_RATE, _EQUILIBRIUM_RATE = 1e-2, 1e-4, 4e-6
# The layers refuse a Q whose condition at unit diagonal is above 1e5.
_CONDITION = 5e4


@dataclass(frozen=True, eq=False)
class Frame:
    """A Lyapunov function `V = ‖T (x − center)‖²`, seen as a change of coordinates.

    `rate` is the least damping of a trapping fit in this frame.
    """

    T: Array
    center: Array
    rate: float = FIRM_RATE

    @classmethod
    def of(cls, Q: Array, center: Array) -> "Frame":
        """The frame of `V = (x − center)ᵀ Q (x − center)`, rescaled to keep volumes."""
        values, vectors = np.linalg.eigh(Q)
        roots = np.sqrt(values / np.exp(np.log(values).mean()))
        return cls(vectors * roots @ vectors.T, center)

    @classmethod
    def hinted(cls, system: System) -> "Frame":
        """The frame of a system's own hints, with a rate that the system has."""
        Q = np.eye(system.n) if system.Q is None else system.Q
        frame = cls.of(Q, np.zeros(system.n) if system.center is None else system.center)
        inner, n = frame.inside(system.coefficients, layout_of(system)), system.n
        A = inner.reshape(n, layout_of(system).blocks, -1)[..., 1 : n + 1].swapaxes(0, 1)
        firm = -np.linalg.eigvalsh(A + A.mT).max() / 2 > 0.9 * FIRM_RATE
        return frame if firm else replace(frame, rate=WEAK_RATE)

    @property
    def values(self) -> tuple[Array, Array, float]:
        return self.T, self.center, self.rate

    def least_damping(self, constraints: Constraints) -> float:
        if constraints.damping != "definite":
            return 0.0
        return _EQUILIBRIUM_RATE if constraints.equilibrium else self.rate

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.T)

    def to_frame(self, layout: Layout) -> Array:
        """`M` that turns the features of `x` into those of `y`, with a block for each corner."""
        block = layout.feature_map(self.T, -self.T @ self.center)
        return np.kron(np.linalg.inv(layout.to_corners).T, block)

    def from_frame(self, layout: Layout) -> Array:
        """The inverse of `to_frame`."""
        return np.kron(layout.to_corners.T, layout.feature_map(self.inverse, self.center))

    def inside(self, coefficients: Array, layout: Layout) -> Array:
        """The coefficients in `y`, at each corner of the parameters, of a system given in `x`."""
        if layout.is_plain:
            return _substituted(self.T @ coefficients, padded(self.inverse, self.center))
        return self.T @ coefficients @ self.from_frame(layout)

    def outside(self, coefficients: Array, layout: Layout) -> Array:
        """The inverse of `inside`."""
        if layout.is_plain:
            return _substituted(self.inverse @ coefficients, padded(self.T, -self.T @ self.center))
        return self.inverse @ coefficients @ self.to_frame(layout)

    def features(self, rows: Array, layout: Layout) -> Array:
        """`rows @ to_frame(layout).T`. It may be `rows` itself."""
        if not layout.is_plain:
            return rows @ self.to_frame(layout).T
        change = padded(self.T, -self.T @ self.center)
        return rows if np.array_equal(change, np.eye(len(change))) else terms.mapped(rows, change)

    def system(self, coefficients: Array, layout: Layout) -> System:
        """The system with these coefficients in `x`, and this frame as its hint."""
        return system_from(coefficients, layout, Q=self.T.T @ self.T, center=self.center)


def _substituted(coefficients: Array, change: Array) -> Array:
    """The coefficients in `x` of polynomials in `change @ (1, x)`."""
    twice = 1 + np.not_equal(*terms.pairs(len(change)))
    return twice * terms.mapped(coefficients / twice, change.T)


def bounded(Q: Array) -> Array:
    """`Q`, nudged towards its diagonal as far as a layer needs to hold it."""
    diagonal = np.diag(Q)
    if not diagonal.max() > 0:
        return np.eye(len(Q))
    root = np.sqrt(np.maximum(diagonal, 1e-8 * diagonal.max()))
    values = np.linalg.eigvalsh(Q / root / root[:, None])
    return Q + max(values[-1] / _CONDITION - values[0], 0.0) * np.diag(root**2)


def is_bounded(Q: Array) -> bool:
    return np.array_equal(Q, bounded(Q))
