"""The part of a basis that a strip of states needs."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quadkeras.coordinates.basis import Basis
from quadkeras.data.streaming.plans import Index, compact, numbered
from quadkeras.utils.typing import Array


class Portion(NamedTuple):
    """A `basis` of some `states`, and where its `variables` are among those of the whole basis.

    It has a strip's states, and the lifted variables whose first factor is among them. A product's
    other factors must be read too. They have no mass, so that sums over all strips count them once.
    """

    basis: Basis
    states: Index
    variables: Array


def portions(basis: Basis) -> Callable[[Index], Portion]:
    """A function from a strip's columns to their portion."""
    factors = [np.array(feature.columns) for feature in basis._features]
    starts = np.cumsum([basis.n_states, *map(len, basis._features)])
    bare = replace(basis, names=None, _spectra=tuple, _further=None)  # tasks must travel light
    whole = Portion(bare, range(basis.n_states), np.arange(starts[-1]))

    def portion(columns: Index) -> Portion:
        if len(given := numbered(columns)) == basis.n_states:
            return whole
        chosen = [np.flatnonzero(np.isin(each[0], given)) for each in factors]
        used = [each[:, some] for each, some in zip(factors, chosen, strict=True)]
        states = np.union1d(given, np.concatenate(used, axis=None)) if used else given
        variables = np.concatenate([states, *map(np.add, starts, chosen)])
        features = tuple(
            replace(feature, columns=np.searchsorted(states, each).tolist())
            for feature, each in zip(basis._features, used, strict=True)
            if each.size
        )
        vectors, mass, mean = (
            a if a is None else a[compact(variables)]
            for a in (basis.vectors, basis.mass, basis.mean)
        )
        if len(states) > len(given):
            counts = np.isin(variables, given) | (variables >= basis.n_states)
            mass = counts * (1.0 if mass is None else mass)
        part = Basis(basis.shift[states], features, vectors, basis.scales, _numbers=states)
        return Portion(replace(part, mass=mass, mean=mean), states, variables)

    return portion
