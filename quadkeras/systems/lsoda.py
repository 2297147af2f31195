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

from quadkeras.systems.field import Evaluator, VectorField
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
        self.cause = cause
        self.time = time
        self.state = state.copy()


class Solver:
    """Runs of a field without parameters, which share one budget of steps.

    Attributes:
        inputs: the inputs' present values, for the caller to write.
    """

    def __init__(
        self, field: VectorField, rtol: float, atol: Array, first_step: float, max_steps: int
    ) -> None:
        table = field.coefficients
        if field.watch:  # A guard's alarm is one more row, which costs next to nothing.
            table = np.vstack([table, field.watch.alarm(field.library)])
        self._field = field
        self._evaluator = Evaluator(field.library, table)
        self._values = np.empty(len(table))
        self._options = {"rtol": rtol, "atol": atol, "h0": first_step}
        self._budget = max_steps
        self.inputs = self._evaluator.drives

    def run(
        self,
        x0: Array,
        clock: Array,
        follow: Callable[[float], None] | None = None,
        critical: Array | None = None,
    ) -> Array:
        """Return the states `(T, n)` at the times of the `clock`.

        Args:
            x0: the state at the first of those.
            clock: increasing times. The other arguments count from its start, which keeps small
                steps representable.
            follow: writes the `inputs` for a given time.
            critical: times of the clock that no step may cross.

        Raises:
            Stopped: the solver gave up.
        """
        times = clock - clock[0]
        states, met = self._integrate(x0, clock, follow, critical)
        watch = self._field.watch
        if watch:
            seen = times[watch.guard.V(states) > watch.guard.inner].min(initial=inf)
            if seen < inf and met == inf:
                # A polynomial path may leave and come back within one step.
                states, met = self._integrate(x0, clock, follow, times[1:])
            first = min(met, seen)
            if first <= times[-1]:
                watch.met.append(clock[0] + first)
        return states

    def _integrate(
        self,
        x0: Array,
        clock: Array,
        follow: Callable[[float], None] | None,
        critical: Array | None,
    ) -> tuple[Array, float]:
        """Return the states, and the first time at which a guard acted."""
        times = clock - clock[0]
        # The right-hand side runs millions of times, so all that it reads is local.
        state = self._evaluator.states
        evaluate = self._evaluator.evaluate
        values = self._values
        rates = values[: len(state)]
        guard = self._field.watch.guard if self._field.watch else None
        is_floored = self._field.nonnegative is not None
        load = self._field.load
        load_age = clock[0] - load.start if load else 0.0
        # odeint's own limit counts between outputs only, so the count is kept here.
        budget = self._budget
        now = 0.0
        met = inf

        def rhs(x: Array, t: float) -> Array:
            nonlocal now, budget, met
            state[:] = np.maximum(x, 0) if is_floored else x
            if follow and t != now:
                follow(t)
            evaluate(values)
            if load:
                np.add(rates, load.rates(load_age + t, x), out=rates)
            slope = rates
            if t < now and t < met:  # The step that met the guard was rejected.
                met = inf
            if guard and not -inf < values[-1] < 0:
                guarded = guard.acting(x, rates)
                if guarded is not None:
                    slope = guarded
                    met = min(met, t)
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

        states = _odeint(
            rhs, x0, times, Dfun=self._jacobian, tcrit=critical, mxstep=2**31 - 1, **self._options
        )
        if states is None:
            raise Stopped("stall", now, state)
        is_finite = np.isfinite(states).all(axis=1)
        if not is_finite.all():
            raise Stopped("overflow", times[is_finite.argmin()], state)
        self._budget = budget
        return states, met

    def _jacobian(self, x: Array, _: float) -> Array:
        jacobian = self._field.jacobian(x, self.inputs)
        watch = self._field.watch
        if watch and not watch.guard.V(x) <= watch.guard.inner:
            return watch.guard.jacobian(x, self._values[:-1], jacobian)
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
