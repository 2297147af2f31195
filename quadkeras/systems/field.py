"""A system's right-hand side as bare numbers, which the integrators and changes of units share."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quadkeras.systems import terms
from quadkeras.systems.layout import Layout
from quadkeras.systems.watch import Watch
from quadkeras.utils.typing import Array

# A state lies on an offset if it is this many times larger than its motion.
OFFSET = 1e3


@dataclass(frozen=True, eq=False)
class VectorField:
    """`y' = coefficients @ layout.features(y)`, where the states are `x = origin + y`.

    Written in `x`, the terms cancel to the square of the offset over the motion, and so lose twice
    its digits. `A`, `H`, `B` and `jacobian` are in `y`, with the drives at zero. The integrators
    also obey the guard of the `watch`, which is in `y` too.

    `nonnegative` is for a run that is known to stay at or above 0: slopes are then taken there, and
    the states that it marks keep their relative accuracy however small they get.
    """

    coefficients: Array
    layout: Layout
    origin: Array
    watch: Watch | None = None
    nonnegative: Array | None = None

    @property
    def n(self) -> int:
        return self.layout.n

    @property
    def B(self) -> Array:
        return self.coefficients[:, 0]

    @property
    def A(self) -> Array:
        return self.coefficients[:, 1 : self.n + 1]

    @cached_property
    def H(self) -> Array:
        products = self.coefficients[:, self.n + 1 : terms.term_count(self.n)]
        return terms.unpack(products).reshape(self.n, -1)

    @property
    def G(self) -> Array:
        return self.coefficients[:, terms.term_count(self.n) :][:, : len(self.layout.inputs)]

    @property
    def N(self) -> Array:
        n, k = self.n, len(self.layout.inputs)
        table = self.coefficients[:, terms.term_count(n) + k : self.layout.width]
        return table.reshape(n, k, n).swapaxes(0, 1) if table.size else np.zeros((k, n, n))

    def jacobian(self, y: Array) -> Array:
        return self.A + 2 * (y @ self.H.reshape(-1, self.n).T).reshape(*y.shape, self.n)

    def at(self, parameters: Array) -> "VectorField":
        """The field at one value of the parameters."""
        blocks = self.coefficients.reshape(self.n, self.layout.blocks, -1)
        table = self.layout.products(parameters) @ blocks
        return VectorField(table, replace(self.layout, parameters=()), self.origin, self.watch)

    def held(self, inputs: Array) -> "VectorField":
        """A field without parameters, at constant inputs."""
        table = self.coefficients[:, : terms.term_count(self.n)].copy()
        table[:, 0] += self.G @ inputs
        table[:, 1 : self.n + 1] += np.tensordot(inputs, self.N, 1)
        return VectorField(table, Layout(self.n), self.origin, self.watch)

    def about(self, y: Array) -> "VectorField":
        """A field without parameters, with its origin moved to nearly `y`."""
        # With half the digits, its monomials are exact, and so are their products with halves.
        y = _halves(y)[0]
        table = self.moved(np.eye(self.n), np.eye(self.n), -y)
        own, monomials = self.coefficients[:, : terms.term_count(self.n)], terms.monomials(y)
        parts = np.hstack([a * b for a in _halves(own) for b in _halves(monomials)])
        if np.isfinite(np.abs(parts).sum()):
            table[:, 0] = [math.fsum(row) for row in parts.tolist()]
        return VectorField(table, self.layout, self.origin + y, self.watch and self.watch.about(y))

    def moved(self, rate: Array, inverse: Array, offset: Array) -> Array:
        """The coefficients of `w' = rate @ y'`, where `y = inverse @ (w − offset)`."""
        n, zero, tables = self.n, -inverse @ offset, []
        for table in np.split(self.coefficients, self.layout.blocks, axis=1):
            part = VectorField(table, replace(self.layout, parameters=()), self.origin)
            tables += [
                rate @ (terms.monomials(zero) @ table[:, : terms.term_count(n)].T),
                rate @ part.jacobian(zero) @ inverse,
                terms.pack(inverse.T @ (rate @ part.H).reshape(n, n, n) @ inverse),
                rate @ (part.G + (part.N @ zero).T),
                *(rate @ part.N @ inverse if self.layout.bilinear else ()),
            ]
        return np.column_stack(tables)


def _halves(x: Array) -> tuple[Array, Array]:
    """Two parts of at most 26 bits each (Dekker, Numerische Mathematik 18, 1971)."""
    mantissa, exponent = np.frexp(x)
    high = np.ldexp(np.rint(mantissa * 2**26), exponent - 26)
    return high, x - high
