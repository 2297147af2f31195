"""The coordinates `y = T (x − center)` in which `V` is `‖y‖²` and the constraints are simple."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quadkeras.systems import QuadraticSystem, terms
from quadkeras.systems.constraints import Constraints
from quadkeras.typing import Array


@dataclass(frozen=True, eq=False)
class Frame:
    """A Lyapunov function `V = ‖T (x − center)‖²`, seen as a change of coordinates."""

    T: Array
    center: Array

    @classmethod
    def of(cls, Q: Array, center: Array) -> "Frame":
        """The frame of `V = (x − center)ᵀ Q (x − center)`, rescaled to keep volumes."""
        values, vectors = np.linalg.eigh(Q)
        roots = np.sqrt(values / np.exp(np.log(values).mean()))
        return cls(vectors * roots @ vectors.T, center)

    @classmethod
    def hinted(cls, system: QuadraticSystem) -> "Frame":
        """The frame of a system's own hints."""
        Q = np.eye(system.n) if system.Q is None else system.Q
        return cls.of(Q, np.zeros(system.n) if system.center is None else system.center)

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.T)

    @cached_property
    def to_frame(self) -> Array:
        """`M` with `monomials(y) = M @ monomials(x)`."""
        return _monomial_map(self.T, -self.T @ self.center)

    @cached_property
    def from_frame(self) -> Array:
        """`M` with `monomials(x) = M @ monomials(y)`."""
        return _monomial_map(self.inverse, self.center)

    def inside(self, coefficients: Array) -> Array:
        """The coefficients in `y` of a system given in `x`."""
        return self.T @ coefficients @ self.from_frame

    def outside(self, coefficients: Array) -> Array:
        """The coefficients in `x` of a system given in `y`."""
        return self.inverse @ coefficients @ self.to_frame

    def system(self, coefficients: Array) -> QuadraticSystem:
        """The system with these coefficients in `x`, and this frame as its hint."""
        return QuadraticSystem.from_coefficients(
            coefficients, Q=self.T.T @ self.T, center=self.center
        )


def least_damping(constraints: Constraints) -> float:
    """The smallest decay rate that a fit may have, in scaled time.

    Both lie above the layers' own margin. A trapping region's radius grows as the rate falls, so
    it gets more; an equilibrium gains nothing from it, and slow modes would suffer.
    """
    return 4e-6 if constraints.equilibrium else 1e-4


def _monomial_map(matrix: Array, offset: Array) -> Array:
    padded = np.eye(len(offset) + 1)
    padded[1:] = np.column_stack([offset, matrix])
    i, j = terms.pairs(len(padded))
    left, right = padded[i], padded[j]
    return left[:, i] * right[:, j] + (i != j) * left[:, j] * right[:, i]
