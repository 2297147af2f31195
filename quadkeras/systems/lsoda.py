"""One start at a time by LSODA, which switches between Adams and BDF steps as stiffness asks."""

import warnings
from collections.abc import Callable
from math import isfinite

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from quadkeras.systems import terms
from quadkeras.systems.system import QuadraticSystem
from quadkeras.typing import Array

# A step below this fraction of the elapsed time is about to be lost to rounding.
SMALLEST_STEP = 1e-14


class Stopped(Exception):
    """The solver gave up at `time` in `state`, for a `cause`: overflow, stall or budget."""

    def __init__(self, cause: str, time: float, state: Array) -> None:
        self.cause, self.time, self.state = cause, time, state.copy()


def integrate(
    system: QuadraticSystem,
    x0: Array,
    times: Array,
    rtol: float,
    atol: Array,
    first_step: float,
    max_steps: int,
) -> Array:
    """The states `(T, n)` at `times`, which begin at 0. Raises `Stopped`."""
    padded = np.ones(system.n + 1)
    state = padded[1:]
    evaluate = _evaluator(system, padded)
    now, steps = 0.0, 0

    # odeint's own limit counts between outputs only, so the watch is kept here.
    def rhs(x: Array, t: float) -> Array:
        nonlocal now, steps
        state[:] = x
        slope = evaluate()
        if not isfinite(slope[0]):  # An overflow anywhere reaches every row, as 0 · inf is NaN.
            raise Stopped("overflow", now, x)
        if t != now:
            steps += 1
            if steps > max_steps:
                raise Stopped("budget", now, x)
            if abs(t - now) < SMALLEST_STEP * t:
                raise Stopped("stall", now, x)
            now = t
        return slope

    with warnings.catch_warnings():
        warnings.simplefilter("error", ODEintWarning)
        try:
            states: Array = odeint(
                rhs,
                x0,
                times,
                Dfun=lambda x, _: system.jacobian(x),
                rtol=rtol,
                atol=atol,
                h0=first_step,
                mxstep=2**31 - 1,
            )
        except ODEintWarning:
            raise Stopped("stall", now, state) from None
    if not np.isfinite(states).all():
        raise Stopped("overflow", times[np.isfinite(states).all(axis=1).argmin()], state)
    return states


def _evaluator(system: QuadraticSystem, padded: Array) -> Callable[[], Array]:
    """The right-hand side at whatever `padded = (1, x)` holds when it is called."""
    n = system.n
    i, j = terms.pairs(n + 1)
    if n > 20:  # Arithmetic dominates: form each product once, and only those in use.
        used = system.coefficients.any(axis=0) | (i == 0)
        table, i, j = system.coefficients[:, used], i[used], j[used]
        return lambda: table.dot(padded.take(i) * padded.take(j))

    # NumPy's cost a call dominates: two matrix-vector products do it all.
    tensor = np.zeros((n, n + 1, n + 1))
    tensor[:, i, j] = system.coefficients
    flat, matrix = tensor.reshape(-1, n + 1), np.empty((n, n + 1))
    entries = matrix.reshape(-1)

    def evaluate() -> Array:
        flat.dot(padded, entries)
        return matrix.dot(padded)

    return evaluate
