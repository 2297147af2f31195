"""One start at a time by LSODA, which switches between Adams and BDF steps as stiffness asks.

See Petzold, SIAM Journal on Scientific and Statistical Computing 4, 1983.
"""

import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from math import inf, isfinite
from typing import Any

import numpy as np

from quadkeras.systems import terms
from quadkeras.systems.field import VectorField
from quadkeras.systems.layout import Layout
from quadkeras.utils.typing import Array

# A step below this fraction of the elapsed time is about to be lost to rounding.
SMALLEST_STEP = 1e-14
_SUCCESSES = ("Integration successful.", "Nothing was done; the integration time was 0.")
_THREAD = threading.local()

# A failure becomes an error of ours, so SciPy need not warn of it. The filter is set once, for this
# module alone, since setting it round each call is not safe in threads.
warnings.filterwarnings("ignore", ".*Run with full_output", module=__name__)


class Stopped(Exception):
    """The solver gave up at `time` in `state`, for a `cause`: overflow, stall or budget.

    The solver's caller notes the `row` of the start in its batch, and the states' usual `sizes`.
    """

    row = 0
    sizes: Array

    def __init__(self, cause: str, time: float, state: Array) -> None:
        self.cause, self.time, self.state = cause, time, state.copy()


class Solver:
    """Runs of a system without parameters, which share one budget of steps.

    `inputs` holds the inputs' present values, for the caller to write.
    """

    def __init__(
        self, system: VectorField, rtol: float, atol: Array, first_step: float, max_steps: int
    ) -> None:
        n, layout = system.n, system.layout
        padded = np.ones(1 + n + len(layout.inputs))
        self.state, self.inputs = padded[1 : n + 1], padded[n + 1 :]
        # A guard's alarm is one more row of the product, which costs next to nothing.
        table = system.coefficients
        if system.watch:
            alarm = system.watch.alarm()
            table = np.vstack([table, np.pad(alarm, (0, table.shape[1] - len(alarm)))])
        self.values = np.empty(len(table))
        self.evaluate, self.free = _evaluator(table, layout, padded, self.values), system
        self.N = system.N if layout.bilinear else None
        self.rtol, self.atol, self.first_step, self.budget = rtol, atol, first_step, max_steps

    def run(
        self,
        x0: Array,
        clock: Array,
        follow: Callable[[float], None] | None = None,
        critical: Array | None = None,
    ) -> Array:
        """The states `(T, n)` on the `clock`. Raises `Stopped`.

        `follow(t)` updates the inputs, and no step crosses the `critical` times, which lie on the
        clock. Those count from its start, which keeps small steps representable.
        """
        times, watch = clock - clock[0], self.free.watch
        states, met = self._run(x0, times, follow, critical)
        if watch:
            seen = times[watch.guard.V(states) > watch.guard.inner].min(initial=inf)
            if seen < met == inf:  # A polynomial path may leave and come back within one step.
                states, met = self._run(x0, times, follow, times[1:])
            if (first := min(met, seen)) <= times[-1]:
                watch.met.append(clock[0] + first)
        return states

    def _run(
        self,
        x0: Array,
        times: Array,
        follow: Callable[[float], None] | None,
        critical: Array | None,
    ) -> tuple[Array, float]:
        """The states, and the first time at which a guard acted."""
        state, evaluate, now, budget = self.state, self.evaluate, 0.0, self.budget
        values, own, met = self.values, self.values[: len(state)], inf
        guard = self.free.watch and self.free.watch.guard
        floored = self.free.nonnegative is not None

        # odeint's own limit counts between outputs only, so the count is kept here.
        def rhs(x: Array, t: float) -> Array:
            nonlocal now, budget, met
            state[:] = np.maximum(x, 0) if floored else x
            if follow and t != now:
                follow(t)
            evaluate()
            slope = own
            if t < now and t < met:  # The step that met the guard was rejected.
                met = inf
            if guard and not -inf < values[-1] < 0 and (g := guard.acting(x, own)) is not None:
                slope, met = g, min(met, t)
            if not isfinite(slope[0]):  # An overflow anywhere reaches every row, as 0 · inf is NaN.
                raise Stopped("overflow", now, x)
            if t != now:
                budget -= 1
                if budget < 0:
                    raise Stopped("budget", now, x)
                # A step that is retried may end on the same critical time, but for rounding.
                if abs(t - now) < SMALLEST_STEP * t and not _is_near(t, critical):
                    raise Stopped("stall", now, x)
                now = t
            return slope

        options = {"rtol": self.rtol, "atol": self.atol, "tcrit": critical, "h0": self.first_step}
        states = _odeint(rhs, x0, times, Dfun=self._jacobian, mxstep=2**31 - 1, **options)
        if states is None:
            raise Stopped("stall", now, state)
        if not np.isfinite(states).all():
            raise Stopped("overflow", times[np.isfinite(states).all(axis=1).argmin()], state)
        self.budget = budget
        return states, met

    def _jacobian(self, x: Array, _: float) -> Array:
        jacobian, watch = self.free.jacobian(x), self.free.watch
        if self.N is not None:
            jacobian = jacobian + np.tensordot(self.inputs, self.N, 1)
        if watch and not watch.guard.V(x) <= watch.guard.inner:
            return watch.guard.jacobian(x, self.values[:-1], jacobian)
        return jacobian


def _odeint(*arguments: Any, **options: Any) -> Array | None:
    """Return the states from SciPy's `odeint`, or None if it gives up.

    SciPy keeps one right-hand side for each thread. So a simulation inside the input function of
    another takes a thread of its own.
    """
    from scipy.integrate import ODEintWarning, odeint  # It is slow to load.

    if getattr(_THREAD, "is_integrating", False):
        with ThreadPoolExecutor(1) as pool:
            # The context holds NumPy's rules on overflow.
            return pool.submit(copy_context().run, partial(_odeint, *arguments, **options)).result()
    _THREAD.is_integrating = True
    try:
        states, report = odeint(*arguments, full_output=True, **options)
    except ODEintWarning:  # The user has turned warnings into errors.
        return None
    finally:
        _THREAD.is_integrating = False
    return None if report["message"] not in _SUCCESSES else states


def _is_near(t: float, critical: Array | None) -> bool:
    return critical is not None and bool(np.abs(critical - t).min() < SMALLEST_STEP * t)


def _evaluator(rows: Array, layout: Layout, padded: Array, out: Array) -> Callable[[], Array]:
    """Writes to `out` the `rows` of coefficients, at what `padded = (1, x, u)` then holds."""
    n = layout.n
    i, j = terms.pairs(n + 1)
    if layout.inputs:
        u = np.arange(n + 1, len(padded))
        x = np.arange(1, 1 + n * layout.bilinear)
        i, j = np.r_[i, 0 * u, np.tile(x, len(u))], np.r_[j, u, np.repeat(u, len(x))]
    if n > 20:  # Arithmetic dominates: form each product once, and only those in use.
        used = rows.any(axis=0) | (i == 0)
        table, i, j = rows[:, used], i[used], j[used]
        return lambda: table.dot(padded.take(i) * padded.take(j), out)

    # NumPy's cost a call dominates: two matrix-vector products do it all.
    tensor = np.zeros((len(rows), n + 1, len(padded)))
    tensor[:, i, j] = rows
    flat, matrix = tensor.reshape(-1, len(padded)), np.empty((len(rows), n + 1))
    entries, head = matrix.reshape(-1), padded[: n + 1]

    def evaluate() -> Array:
        flat.dot(padded, entries)
        return matrix.dot(head, out)

    return evaluate
