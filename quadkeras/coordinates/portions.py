"""The part of a basis that a strip of states needs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.features import lifted
from quadkeras.data.streaming.plans import Index, compact, numbered
from quadkeras.utils.typing import Array


class Portion:
    """Some states, and the lifted variables whose first factor is among them.

    Attributes:
        states: those that have to be read, since a product needs its other factors too.
        own: where the given states are among those.
        variables: where the portion's variables are among all of the basis.
    """

    def __init__(self, basis: Basis, factors: list[Array], columns: Index) -> None:
        self.states, self.own = columns, compact(range(len(columns)))
        self.features, self.variables = basis._features, numbered(columns)
        if factors:
            given = numbered(columns)
            chosen = [np.flatnonzero(np.isin(each[0], given)) for each in factors]
            starts = np.cumsum([basis.n_states, *map(len, self.features)])
            self.variables = np.concatenate([given, *map(np.add, starts, chosen)])
            used = [each[:, some] for each, some in zip(factors, chosen, strict=True)]
            self.states = np.unique(np.concatenate([given, *(each.ravel() for each in used)]))
            self.own = compact(np.searchsorted(self.states, given))
            self.features = tuple(
                replace(feature, columns=np.searchsorted(self.states, each).tolist())
                for feature, each in zip(self.features, used, strict=True)
                if each.size
            )
        self.shift, some = basis.shift[compact(self.states)], compact(self.variables)
        self._mean, self._absent = (
            a if a is None else a[some] for a in (basis.mean, basis._absent)
        )

    def values(self, x: Array) -> Array:
        """The variables less their mean, from the values of `states`. Masked ones are 0."""
        x = x - self.shift if self.shift.any() else x
        return self._kept(lifted(x, self.features, self.states), self._mean)

    def slopes(self, x: Array, x_dot: Array) -> Array:
        """Their time derivatives."""
        return self._kept(Basis(self.shift, self.features).encode_slopes(x, x_dot))

    def _kept(self, y: Array, mean: Array | None = None) -> Array:
        if y.shape[1] > len(self.variables):
            y = np.hstack([y[:, self.own], y[:, len(self.states) :]])
        y = y if mean is None else y - mean
        return y if self._absent is None else np.where(self._absent, 0.0, y)


def portions(basis: Basis) -> Callable[[Index], Portion]:
    """A function from a strip's columns to their portion."""
    factors = [np.array(feature.columns) for feature in basis._features]
    whole: list[Portion] = []  # all strips of rows share it

    def portion(columns: Index) -> Portion:
        if len(columns) < basis.n_states:
            return Portion(basis, factors, columns)
        if not whole:
            whole.append(Portion(basis, factors, columns))
        return whole[0]

    return portion
