"""Extending a system by further states that do not affect it, and dropping those again."""

import numpy as np
from scipy.linalg import block_diag

from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.systems.layout import Layout


def embedded(system: System, n: int, rate: float) -> System:
    """Append states that obey `x' = −rate x`, and are coupled to no other.

    Args:
        system: gives the equations of the first states.
        n: the number of states in all.
        rate: at which the new ones decay.

    Returns:
        The larger system. If `system` has a `Q` and a centre, those are extended too.
    """
    old_layout = layout_of(system)
    layout = old_layout.with_states(n)
    table = np.zeros((n, layout.size))
    table[: system.n, _columns_in(layout, old_layout)] = system.coefficients
    new_states = np.arange(system.n, n)
    table[new_states, 1 + new_states] = -rate  # Column 0 is the constant's.
    if system.Q is None or system.center is None:
        return system_from(table, layout)

    added = n - system.n
    Q = block_diag(system.Q, system.Q[-1, -1] * np.eye(added))
    center = np.pad(system.center, (0, added))
    return system_from(table, layout, Q=Q, center=center)


def first_states(system: System, n: int) -> System:
    """Return the equations of the first `n` states, with all other states held at 0."""
    layout = layout_of(system)
    smaller = layout.with_states(n)
    table = system.coefficients[:n, _columns_in(layout, smaller)]
    if system.Q is None or system.center is None:
        return system_from(table, smaller)
    return system_from(table, smaller, Q=system.Q[:n, :n], center=system.center[:n])


def _columns_in(larger: Layout, smaller: Layout) -> list[int]:
    """Return the column that each term of the `smaller` layout has in the `larger` one."""
    column_of = larger.library.columns
    added = larger.n - smaller.n
    columns = []
    for factors in smaller.library.terms:
        # The inputs and parameters are numbered after the states, so their numbers move up.
        renumbered = tuple(k if k < smaller.n else k + added for k in factors)
        columns.append(column_of[renumbered])
    return columns
