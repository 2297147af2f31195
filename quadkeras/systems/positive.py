"""Positive systems: which terms have a sign, and simulation that keeps the states at or above 0.

If in each equation every term without that equation's own state has a coefficient of at least 0,
no state can pass 0. See Haddad, Chellaboina and Hui, Nonnegative and Compartmental Dynamical
Systems (2010).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from quadkeras.systems.field import VectorField
from quadkeras.systems.layout import Layout
from quadkeras.systems.lsoda import Stopped
from quadkeras.systems.offsets import about_offsets
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array

# A path that dips below 0 by more than this share of a state's peak has been led astray.
_ASTRAY = 1e-9
# In the rate of a weighted sum, a coefficient within this share of its summands has cancelled.
CANCELLED = 1e-13


def inflows(layout: Layout) -> Array:
    """`(n, width)`: in each equation, which terms of a block lack that equation's own state."""
    block = replace(layout, parameters=())
    return block.features(1 - np.eye(layout.n), np.ones(len(layout.inputs))) != 0


def at_corners(table: Array, layout: Layout) -> Array:
    """The coefficients `(n, corners, width)` at the corners of the parameters' box."""
    return layout.to_corners @ table.reshape(layout.n, layout.blocks, -1)


def keeping_sign(
    run: Callable[[VectorField, Array], Array],
    field: VectorField,
    starts: Array,
    signals: Sequence[Signal],
    clock: Array,
) -> Array:
    """`about_offsets`, with no state below 0 where the true solution has none.

    An error within the tolerance can take a small state below 0, from where it may run away. The
    run is then repeated with a `nonnegative` field.
    """

    def is_positive() -> bool:
        if starts.min() < 0 or field.origin.any() or (field.watch and field.watch.met):
            return False
        times = np.union1d(clock, np.linspace(clock.min(), clock.max(), 1000))
        given = (each(times) if each.function else each.values for each in signals)
        signed = field.coefficients[inflows(field.layout)]
        return bool(signed.min() >= 0 and all(values.min() >= 0 for values in given))

    try:
        out = about_offsets(run, field, starts)
        if out.min(initial=0) >= 0 or not is_positive():
            return out
        if (out.min(axis=1) >= -_ASTRAY * out.max(axis=1)).all():
            return np.maximum(out, 0, out=out)
    except Stopped as stop:
        if stop.state.min() >= 0 or not is_positive():
            raise
    # A state that nothing else feeds recovers from any depth, so all its digits count.
    unfed = (field.coefficients * inflows(field.layout)).sum(axis=1) == 0
    return np.maximum(run(replace(field, nonnegative=unfed), starts), 0)
