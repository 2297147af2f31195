"""Positive systems: which terms have a sign, and simulation that keeps the states at or above 0.

If in each equation every term without that equation's own state has a coefficient of at least 0,
no state can pass 0. See Haddad, Chellaboina and Hui, Nonnegative and Compartmental Dynamical
Systems (2010).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quadkeras.systems.field import VectorField
from quadkeras.systems.layout import Layout
from quadkeras.systems.library import TermLibrary
from quadkeras.systems.lsoda import Stopped
from quadkeras.systems.offsets import Integrate, about_offsets
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array

# A path that dips below 0 by more than this share of a state's peak has been led astray.
_ASTRAY = 1e-9
# In the rate of a weighted sum, a coefficient within this share of its summands has cancelled.
CANCELLED = 1e-13


def inflows(layout: Layout) -> Array:
    """Return `(n, width)`: in each equation, which terms of a block lack that equation's state."""
    return _lacking_own_state(layout.library.without_parameters.library)


def at_corners(table: Array, layout: Layout) -> Array:
    """Return the coefficients `(n, corners, width)` at the corners of the parameters' box."""
    return layout.to_corners @ table.reshape(layout.n, layout.blocks, -1)


def keeping_sign(
    integrate: Integrate, field: VectorField, starts: Array, signals: Sequence[Signal], clock: Array
) -> Array:
    """Return the paths of `about_offsets`, with no state below 0 where the true solution has none.

    An error within the tolerance can take a small state below 0, from where it may run away. The
    run is then repeated with a `nonnegative` field. So is, from the first, that of a positive
    model with a load.
    """
    if field.load and field.load.overdraft is not None:
        floored = replace(field, nonnegative=np.zeros(field.n, bool))
        return np.maximum(integrate(floored, starts), 0)
    try:
        out = about_offsets(integrate, field, starts)
        if out.min(initial=0) >= 0 or not _stays_positive(field, starts, signals, clock):
            return out
        if (out.min(axis=1) >= -_ASTRAY * out.max(axis=1)).all():
            return np.maximum(out, 0, out=out)
    except Stopped as stop:
        if stop.state.min() >= 0 or not _stays_positive(field, starts, signals, clock):
            raise
    # A state that nothing else feeds recovers from any depth, so all its digits count.
    unfed = (field.coefficients * _lacking_own_state(field.library)).sum(axis=1) == 0
    return np.maximum(integrate(replace(field, nonnegative=unfed), starts), 0)


def _lacking_own_state(library: TermLibrary) -> Array:
    """Return `(n, size)`: which terms are not 0 where only one equation's own state is."""
    return library.evaluate(1 - np.eye(library.n), np.ones(library.drives)) != 0


def _stays_positive(
    field: VectorField, starts: Array, signals: Sequence[Signal], clock: Array
) -> bool:
    """Say whether the exact paths from `starts` have no state below 0."""
    if starts.min() < 0 or field.origin.any() or field.load or (field.watch and field.watch.met):
        return False
    if field.library.functions:
        return False
    if field.coefficients[_lacking_own_state(field.library)].min(initial=0) < 0:
        return False
    times = np.union1d(clock, np.linspace(clock.min(), clock.max(), 1000))
    inputs = (each(times) if each.function else each.values for each in signals)
    return all(values.min() >= 0 for values in inputs)
