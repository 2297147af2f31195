"""The compiled loops over a record's windows: their paths, and the derivatives of those."""

import numpy as np

from quadkeras.fitting.native import compiled
from quadkeras.fitting.rosenbrock import (
    FAILED,
    SPARE_STEPS,
    STEPS_A_ROW,
    Formulas,
    Tape,
    Work,
    advance,
)
from quadkeras.utils.typing import Array


@compiled
def trace(
    rates: Formulas,
    work: Work,
    steps: Array,
    drives: Array,
    edges: Array,
    starts: Array,
    tape: Tape,
    states: Array,
    taped: Array,
) -> None:
    """Simulate each window from its start.

    Args:
        rates: the right-hand side.
        work: the tolerance.
        steps: as in `Record`, as are the `drives`.
        drives: see `steps`.
        edges: the first row of each window, and then the number of rows.
        starts: `(windows, n)`.
        tape: receives the steps.
        states: `(T, n)`, receives the paths. It is left as it is from where a window fails.
        taped: `(T,)`, receives how many steps are on the tape when each row is reached.
    """
    used = np.int64(0)
    for window in range(len(starts)):
        first = edges[window]
        stop = edges[window + 1]
        limit = used + SPARE_STEPS + STEPS_A_ROW * (stop - first)
        x = starts[window].copy()
        work.next_step[0] = np.inf
        is_alive = True
        for row in range(first, stop):
            if is_alive and row > first:
                reached = advance(rates, work, x, steps[row], drives[row], tape, used)
                is_alive = reached != FAILED and reached < limit
                if is_alive:
                    used = reached
            taped[row] = used
            if is_alive:
                for i in range(len(x)):
                    states[row, i] = x[i]


@compiled
def propagate(
    transitions: Array, pushes: Array, which: Array, edges: Array, taped: Array, out: Array
) -> None:
    """Differentiate each window's path by its start, and by `p` unknowns.

    Args:
        transitions: `[F | G]` for each step on the tape.
        pushes: `(steps, any)`, functions along the tape.
        which: `(n, p)`, the column of `pushes` that is each rate's derivative by each unknown.
        edges: as for `trace`, as is `taped`.
        taped: see `edges`.
        out: `(T, n, p + n)`, receives the derivatives by the unknowns, and then by the start.
    """
    n, p = which.shape
    present = np.empty((n, p + n))
    advanced = np.empty((n, p + n))
    pushed = np.zeros((n, p + n))
    for window in range(len(edges) - 1):
        for i in range(n):
            for q in range(p + n):
                present[i, q] = q == p + i
        for row in range(edges[window], edges[window + 1]):
            for step in range(taped[max(row - 1, edges[window])], taped[row]):
                for m in range(n):
                    for q in range(p):
                        pushed[m, q] = pushes[step, which[m, q]]
                for i in range(n):
                    for q in range(p + n):
                        advanced[i, q] = 0.0
                    for m in range(n):
                        F = transitions[step, i, m]
                        G = transitions[step, i, n + m]
                        for q in range(p + n):
                            advanced[i, q] += F * present[m, q] + G * pushed[m, q]
                present, advanced = advanced, present
            for i in range(n):
                for q in range(p + n):
                    out[row, i, q] = present[i, q]
