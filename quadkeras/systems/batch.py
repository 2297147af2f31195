"""A system's right-hand side at many states, with no allocation."""

import numpy as np

from quadkeras.systems import terms
from quadkeras.systems.field import VectorField
from quadkeras.utils.typing import Array


class BatchField:
    """Evaluates `system` at whatever the caller writes into `state`, of shape `(n, count)`.

    Starts lie on the last axis, so that every operation runs over long rows.
    """

    def __init__(self, system: VectorField, count: int) -> None:
        # Round the ring (1, x), each entry times the next few gives all monomials in one product.
        side = system.n + 1
        shifts = side // 2 + 1
        i, j = terms.pairs(side)
        near = j - i < shifts
        table = np.zeros((system.n, shifts, side))
        table[:, np.where(near, j - i, side + i - j), np.where(near, i, j)] = system.coefficients
        self._table, self._shape = table.reshape(system.n, -1), (shifts, side)
        self.resize(count)

    def resize(self, count: int) -> None:
        """Make a new `state`, for `count` starts."""
        shifts, side = self._shape
        ring = np.ones((side + shifts - 1, count))
        self.state, self._padded = ring[1:side], ring[:side]
        self._head, self._tail = ring[: shifts - 1], ring[side:]
        self._monomials = np.empty((shifts, side, count))
        self._flat = self._monomials.reshape(shifts * side, count)
        strides = (ring.strides[0], *ring.strides)
        self._shifted: Array = np.ndarray(self._monomials.shape, buffer=ring, strides=strides)

    def slopes(self, out: Array) -> None:
        self._tail[:] = self._head
        np.multiply(self._padded, self._shifted, out=self._monomials)
        np.dot(self._table, self._flat, out=out)
