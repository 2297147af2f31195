"""A system's right-hand side at many states, with no allocation."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from quadkeras.systems import terms
from quadkeras.systems.system import QuadraticSystem
from quadkeras.typing import Array


class Batch:
    """Evaluates `system` at whatever the caller writes into `state`, of shape `(n, count)`.

    Starts lie on the last axis, so that every operation runs over long rows.
    """

    def __init__(self, system: QuadraticSystem, count: int) -> None:
        # Round the ring (1, x), each entry times the next few gives all monomials in one product.
        side = system.n + 1
        shifts = side // 2 + 1
        self._ring = np.ones((side + shifts - 1, count))
        self.state, self._padded = self._ring[1:side], self._ring[:side]
        self._shifted = sliding_window_view(self._ring, side, axis=0).transpose(0, 2, 1)
        self._monomials = np.empty((shifts, side, count))
        i, j = terms.pairs(side)
        near = j - i < shifts
        table = np.zeros((system.n, shifts, side))
        table[:, np.where(near, j - i, side + i - j), np.where(near, i, j)] = system.coefficients
        self._table = table.reshape(system.n, -1)

    def slopes(self, out: Array) -> None:
        self._ring[len(self._padded) :] = self._padded[: len(self._shifted) - 1]
        np.multiply(self._padded, self._shifted, out=self._monomials)
        np.dot(self._table, self._monomials.reshape(self._table.shape[1], -1), out=out)
