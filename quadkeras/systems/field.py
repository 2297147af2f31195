"""A vector field: a library of terms and their coefficients. It is all that an integrator sees."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from quadkeras.systems.library import Products, Reduction, TermLibrary
from quadkeras.systems.load import DecayingLoad
from quadkeras.systems.watch import Watch
from quadkeras.utils.typing import Array

# A state lies on an offset if it is this many times larger than its motion.
OFFSET = 1e3


@dataclass(frozen=True, eq=False)
class VectorField:
    """`y' = coefficients @ library.evaluate(y, drives)`, where the states are `x = origin + y`.

    The drives are the inputs and then the parameters. Every method takes `y`.

    Attributes:
        library: the terms.
        coefficients: `(n, library.size)`, with one row an equation.
        origin: the states' offset. Written in `x`, the terms would cancel to a power of the offset
            over the motion, and lose that many times its digits.
        watch: a guard, in `y`, which the integrators obey.
        nonnegative: for a run that is known to stay at or above 0. Rates are then taken there, and
            the states that it marks keep their relative accuracy however small they get.
        load: what `simulate` adds to the rates. `rates` leaves it out.
    """

    library: TermLibrary
    coefficients: Array
    origin: Array
    watch: Watch | None = None
    nonnegative: Array | None = None
    load: DecayingLoad | None = None

    @property
    def n(self) -> int:
        """The number of states."""
        return self.library.n

    def rates(self, y: Array, drives: Array | None = None) -> Array:
        """Return the time derivatives `(..., n)` at the states `y` `(..., n)`."""
        return self.library.evaluate(y, drives) @ self.coefficients.T

    def jacobian(self, y: Array, drives: Array | None = None) -> Array:
        """Return the derivatives `(..., n, n)` of `rates` by the states."""
        terms = self.library.derivatives.library.evaluate(y, drives)
        return (terms @ self.jacobian_coefficients.T).reshape(*y.shape, self.n)

    @cached_property
    def jacobian_coefficients(self) -> Array:
        """Those of the Jacobian's `n²` entries, row by row, in `library.derivatives.library`."""
        _, columns, powers = self.library.derivatives
        return (self.coefficients.take(columns, axis=1) * powers).reshape(self.n**2, -1)

    def evaluator(self, points: tuple[int, ...]) -> "Evaluator":
        """Return what evaluates `rates` without allocation, at points of this shape."""
        return Evaluator(self.library, self.coefficients, points)

    def at(self, parameters: Array) -> "VectorField":
        """Return the field at one value of the parameters."""
        return self._reduced(self.library.without_parameters, parameters)

    def held(self, drives: Array) -> "VectorField":
        """Return the field at constant inputs and parameters, given in that order."""
        return self._reduced(self.library.without_drives, drives)

    def moved(self, rate: Array, inverse: Array, offset: Array) -> Array:
        """Return the coefficients of `w' = rate @ y'`, where `y = inverse @ (w − offset)`."""
        return self.library.substituted(self.coefficients, rate, inverse, -inverse @ offset)

    def about(self, y: Array) -> "VectorField":
        """Return the same field with its origin moved to nearly `y`."""
        # With half the digits, products of two states are exact, and so are theirs with halves.
        y = _halves(y)[0]
        table = self.moved(np.eye(self.n), np.eye(self.n), -y)
        # The constant term is what is left after the most cancellation, so it is summed exactly.
        terms = self.library.evaluate(y, np.zeros(self.library.drives))
        summands = np.hstack([a * b for a in _halves(self.coefficients) for b in _halves(terms)])
        if np.isfinite(np.abs(summands).sum()):
            table[:, self.library.columns[()]] = [math.fsum(row) for row in summands.tolist()]
        watch = None if self.watch is None else self.watch.about(y)
        return VectorField(self.library, table, self.origin + y, watch, load=self.load)

    def _reduced(self, reduction: Reduction, values: Array) -> "VectorField":
        table = np.zeros((self.n, reduction.library.size))
        for places, sources, targets in reduction.groups:
            table[:, targets] += values[places].prod() * self.coefficients[:, sources]
        library = reduction.library_at(values)
        return VectorField(library, table, self.origin, self.watch, load=self.load)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "layout" in state:  # Systems that were pickled by earlier releases have no library.
            state["library"] = state.pop("layout").library
        vars(self).update(state)


class Evaluator:
    """Evaluates `table @ terms` over and over, with no allocation, for the integrators.

    The caller writes the point into `states` and `drives`, and then calls `evaluate`.

    Args:
        library: the terms.
        table: their coefficients, in any number of rows.
        points: `()` for one point, or `(count,)` for so many, which then lie on the last axis.
    """

    def __init__(self, library: TermLibrary, table: Array, points: tuple[int, ...] = ()) -> None:
        # A product that is not in use costs time, and could overflow where the states do not.
        used = table.any(axis=0) | (library.degrees[0] < 2)
        self._table = table.compress(used, axis=1)
        self._factors = library.factors[used]
        self._library = library
        self.resize(points)

    def resize(self, points: tuple[int, ...]) -> None:
        """Make new `states` and `drives`, for another number of points."""
        n = self._library.n
        products = Products(self._library, self._factors, points)
        self.states = products.variables[:n]
        self.drives = products.variables[n:]
        self._terms = products.update

    def evaluate(self, out: Array) -> Array:
        """Write the values `(rows, *points)` into `out`, and return it."""
        return self._table.dot(self._terms(), out)


def _halves(x: Array) -> tuple[Array, Array]:
    """Split `x` into two parts of at most 26 bits each (Dekker, Numerische Mathematik 18, 1971)."""
    mantissa, exponent = np.frexp(x)
    high = np.ldexp(np.rint(mantissa * 2**26), exponent - 26)
    return high, x - high
