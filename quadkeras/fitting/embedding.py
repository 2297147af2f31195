"""A system as part of a larger one."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.systems.naming import term_factors


def embedded(system: System, n: int, rate: float) -> System:
    """`system` with further states, up to `n`, that decay at `rate` and touch no other."""
    m, layout = system.n, replace(layout_of(system), n=n)
    places = {factors: k for k, factors in enumerate(term_factors(layout))}
    old = [tuple(k + (n - m) * (k >= m) for k in f) for f in term_factors(layout_of(system))]
    table, new = np.zeros((n, layout.size)), np.arange(m, n)
    table[:m, [places[factors] for factors in old]] = system.coefficients
    table[new, new + 1] = -rate
    if system.Q is None or system.center is None:
        return system_from(table, layout)
    Q = block_diag(system.Q, system.Q[-1, -1] * np.eye(n - m))
    return system_from(table, layout, Q=Q, center=np.pad(system.center, (0, n - m)))
