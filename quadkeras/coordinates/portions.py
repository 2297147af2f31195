"""The part of a basis that a strip of states needs, so that a worker is sent no more."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quadkeras.coordinates.basis import Basis
from quadkeras.data.streaming.plans import Index, compact, numbered
from quadkeras.utils.typing import Array


class Portion(NamedTuple):
    """A basis for a strip of columns.

    It has the strip's states, and the lifted variables whose first factor is among them. A
    product's other factors must be read too. They get no mass, so that sums over all strips count
    them once.

    Attributes:
        basis: takes the `states` as its own.
        states: the columns of the data to read.
        variables: where its variables are among those of the whole basis.
    """

    basis: Basis
    states: Index
    variables: Array


def portions(basis: Basis) -> Callable[[Index], Portion]:
    """Return a function that gives the portion of `basis` for a strip's columns."""
    # For each feature, `(factors, variables)`: the state that is each factor of each variable.
    factors = [np.array(feature.columns) for feature in basis._features]
    # Where each feature's variables begin, and last the number of all variables.
    starts = np.cumsum([basis.n_states, *map(len, basis._features)])
    # Tasks are sent to workers, so they carry nothing that they do not need.
    bare = replace(basis, names=None, _spectra=tuple, _further=None)
    whole = Portion(bare, range(basis.n_states), np.arange(starts[-1]))

    def portion_of(columns: Index) -> Portion:
        strip_states = numbered(columns)
        if len(strip_states) == basis.n_states:
            return whole
        return _portion(basis, factors, starts[:-1], strip_states)

    return portion_of


def _portion(basis: Basis, factors: list[Array], starts: Array, strip_states: Array) -> Portion:
    """Return the portion for some of the states. `portions` describes `factors` and `starts`."""
    lifted_variables = []
    used_factors = []
    for feature_factors, start in zip(factors, starts, strict=True):
        chosen = np.flatnonzero(np.isin(feature_factors[0], strip_states))
        lifted_variables.append(start + chosen)
        used_factors.append(feature_factors[:, chosen])

    states = strip_states
    if used_factors:
        states = np.union1d(strip_states, np.concatenate(used_factors, axis=None))
    variables = np.concatenate([states, *lifted_variables])
    features = tuple(
        replace(feature, columns=np.searchsorted(states, used).tolist())
        for feature, used in zip(basis._features, used_factors, strict=True)
        if used.size
    )

    def rows_of(array: Array | None) -> Array | None:
        return None if array is None else array[compact(variables)]

    mass = rows_of(basis.mass)
    if len(states) > len(strip_states):
        belongs_here = np.isin(variables, strip_states) | (variables >= basis.n_states)
        mass = np.where(belongs_here, 1.0 if mass is None else mass, 0.0)
    own_basis = Basis(
        basis.shift[states],
        features,
        rows_of(basis.vectors),
        basis.scales,
        mass=mass,
        mean=rows_of(basis.mean),
        _numbers=states,
    )
    return Portion(own_basis, states, variables)
