"""One step of many states at once, each under its own coefficients, drives and load.

The public integrators follow one smooth path to its end. Here something random happens after every
step, so all paths advance together, as one large system.
"""

import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.integrate import LSODA, RK45

from quadkeras.fitting.adaptive import AdaptiveField
from quadkeras.fitting.rosenbrock import Work
from quadkeras.results.scaled import ScaledModel
from quadkeras.utils.typing import Array

# A state has diverged when it is this many times the size of the data, and of its own start.
_DIVERGED = 1e6
# Explicit steps that pass this many, and the cost of a Jacobian, show that the system is stiff.
_PATIENCE = 12
# The stiff solver gives up after this many steps.
_MOST_STIFF_STEPS = 100_000
# The error allowed in a step is this share of the sensors' noise, within these limits.
_SHARE_OF_NOISE = 1e-3
_TOLERANCES = (1e-9, 1e-5)


class Stepper:
    """Advances a batch of scaled states, with control of the error. The guard acts, if any.

    Args:
        model: gives the terms, the guard and the noise.
        tables: `(systems, n, terms)`, scaled coefficients. State `k` of the batch follows system
            `k % systems`.
        starts: `(batch, n)`, which tell what size counts as diverged.
        disturbance: about how far something random moves the state in each step, if that is known.
    """

    def __init__(
        self, model: ScaledModel, tables: Array, starts: Array, disturbance: float = 0.0
    ) -> None:
        self._model = model
        self._tables = tables
        self._limit = _DIVERGED * np.nanmax(abs(starts), initial=1.0)
        noise = max(model.observation.noise.min(), disturbance)
        self._tolerance = float(np.clip(_SHARE_OF_NOISE * noise, *_TOLERANCES))

    def __call__(
        self, states: Array, step: Array | float, drives: Array, loads: Array | float
    ) -> Array:
        """Return the states `(batch, n)` after a step. One that has diverged is NaN, and stays so.

        Args:
            states: `(batch, n)`.
            step: its length: one for all, or `(batch, 1)`.
            drives: `(2, count)` or `(batch, 2, count)`, at both ends. They are linear in between.
            loads: `(batch, n)`, which add to the rates.
        """
        if self._model.layout.functions:
            return self._one_by_one(states, step, drives, loads)
        is_alive = np.isfinite(states).all(axis=1, keepdims=True)
        starts = np.where(is_alive, states, 0.0)
        lengths = is_alive * step
        live_loads = np.where(is_alive, loads, 0.0)
        first_drives = drives[..., 0, :]
        drive_changes = drives[..., 1, :] - first_drives

        def rates(share: float, flat: Array) -> Array:
            # Capped, so that one state's blow-up cannot stall the others.
            capped = np.clip(flat.reshape(states.shape), -2 * self._limit, 2 * self._limit)
            own = self._rates(self._model.allowed(capped), first_drives + share * drive_changes)
            total = own + live_loads
            if self._model.guard is not None:
                total = self._model.guard.rhs(capped, total)
            return (lengths * total).ravel()

        ends = self._integrated(rates, starts)
        is_alive &= abs(ends).max(axis=1, keepdims=True) < self._limit
        return np.where(is_alive, self._model.allowed(ends), np.nan)

    def _one_by_one(
        self, states: Array, step: Array | float, drives: Array, loads: Array | float
    ) -> Array:
        """Give each state steps of its own, since each meets a function's jump at its own time."""
        count, n = states.shape
        steps = np.broadcast_to(step, (count, 1)) * np.isfinite(states).all(axis=1, keepdims=True)
        each = np.broadcast_to(drives, (count, *drives.shape[-2:]))[:, None]
        work = Work.of(self._tolerance, np.ones(n))
        ends = self._field.paths(work, states, steps, each, loads)[0][:, 0]
        return np.where(abs(ends).max(axis=1, keepdims=True) < self._limit, ends, np.nan)

    @cached_property
    def _field(self) -> AdaptiveField:
        return AdaptiveField.of(self._model.layout.library, self._tables, self._model.guard)

    def _rates(self, states: Array, drives: Array) -> Array:
        """Return the time derivatives `(batch, n)`, each by its own system."""
        terms = self._model.layout.library.evaluate(states, drives)
        systems, n, size = self._tables.shape
        spare = -len(states) % systems
        if spare:
            terms = np.vstack([terms, terms[:spare]])
        by_system = terms.reshape(-1, systems, size).swapaxes(0, 1)
        rates = by_system @ self._tables.mT
        return rates.swapaxes(0, 1).reshape(-1, n)[: len(states)]

    def _integrated(self, rates: Callable[[float, Array], Array], starts: Array) -> Array:
        """Integrate from 0 to 1, by explicit steps while they pay. A failure gives NaN."""
        n = starts.shape[1]
        tolerances = {"rtol": self._tolerance, "atol": self._tolerance}
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # LSODA warns of a failure, which its status shows too.
            explicit = RK45(rates, 0.0, starts.ravel(), 1.0, first_step=1.0, **tolerances)
            if _finishes(explicit, _PATIENCE + n):
                return explicit.y.reshape(starts.shape)
            # The states of the batch are independent, so the Jacobian is banded.
            bands = {"lband": n - 1, "uband": n - 1}
            # LSODA begins with explicit steps too, and fails if its own guess at one is unstable.
            first_step = min(explicit.step_size or 1.0, 1 - explicit.t) / 4
            stiff = LSODA(rates, explicit.t, explicit.y, 1.0, first_step, **bands, **tolerances)
            if _finishes(stiff, _MOST_STIFF_STEPS):
                return stiff.y.reshape(starts.shape)
        return np.full(starts.shape, np.nan)


def _finishes(solver: RK45 | LSODA, most_steps: int) -> bool:
    """Take up to `most_steps`, and say whether the solver has reached its end."""
    for _ in range(most_steps):
        solver.step()
        if solver.status != "running":
            break
    return bool(solver.status == "finished")
