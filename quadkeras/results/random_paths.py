"""Random paths of a model, and its sensors' readings along them.

A draw follows the model that the filter assumes, in `systems/observation.py`. Over each step its
loads are held, and at the step's end the disturbances of that time are added. A field may
have a closure instead, whose loads change at the interval of the training samples.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from quadkeras.fitting.likelihood.passes import FilterPass
from quadkeras.fitting.likelihood.samples import Samples
from quadkeras.results.closure import Closure
from quadkeras.results.estimates import Estimates, affordable_length, filtered, samples_of
from quadkeras.results.scaled import Record, ScaledModel
from quadkeras.results.stepping import Stepper
from quadkeras.systems.driven import field_of, system_from
from quadkeras.systems.observation import measure, white_variance
from quadkeras.utils.typing import Array

# Each drawn system filters the past itself, if that takes no more than this many products in all.
_FILTER_WORK = 1e9
# An interval between two of the times is cut into at most this many steps.
_MOST_STEPS = 64
# A system is stiff if a training interval has more than this many stable RK4 steps.
_STIFF = 8
# Times that differ from a whole number of steps only by rounding take no further step.
_ROUNDING = 1e-6
# A closure's load changes at a time that is wanted, if that is within this share of its interval.
_SAME_TICK = 0.01


@dataclass(frozen=True, eq=False)
class RandomPaths:
    """Draws of one model's measurements.

    Attributes:
        model: with the noise to draw.
        tables: `(systems, n, terms)`, drawn coefficients. Draw `k` takes number `k % systems`.
        count: the number of draws.
        interval: the scaled time between the training samples, or None if it is not known.
        rng: the source of all else that is random.
        most_steps: for an interval between two of the times.
        closure: if there is one, it takes the place of the model's disturbances and load.
        guarded_draws: the numbers of those that have met the guard so far.
    """

    model: ScaledModel
    tables: Array
    count: int
    interval: float | None
    rng: np.random.Generator
    most_steps: int = _MOST_STEPS
    closure: Closure | None = None
    guarded_draws: set[int] = field(default_factory=set)

    def after(self, past: Record, times: Array) -> Array:
        """Return draws `(count, T, r)` of the basis's coordinates, in the user's units.

        Args:
            past: the measurements at the first of the `times`. Its last sample is not empty.
            times: `(T,)`, increasing.
        """
        earlier = []
        length = affordable_length(self.model, past)
        for end in reversed(range(len(past), 0, -length)):
            window = past[max(end - length, 0) : end]
            estimates = filtered(self.model, window)
            earlier.append(self._within(window, estimates))
        later = self._onward(self._starts(estimates), past, times[len(past) - 1 :])
        return self.model.unscaled_readings(np.concatenate([*earlier, later], axis=1))

    def from_state(self, start: Array, first: Record, times: Array) -> Array:
        """Do as `after`, from a state `(n,)` that is as uncertain as a measurement of it.

        The `first` sample gives only the drives. Loads and coloured noise start at random.
        """
        model = self.model
        observation = model.observation
        r = observation.measured
        mean = np.pad(model.scaled(start), (0, len(model.slow_noise.time)))
        of_states = np.zeros(len(start))
        if observation.readout is None:
            of_states[:r] = white_variance(observation, mean[:r])
        variances = np.append(of_states, model.slow_noise.deviation**2)
        estimates = Estimates(mean[None], np.diag(variances)[None])
        later = self._onward(self._starts(estimates), first, times)
        return model.unscaled_readings(
            np.concatenate([self._within(first, estimates), later], axis=1)
        )

    def from_each(self, starts: Array, first: Record, times: Array) -> Array:
        """Return scaled readings `(count, T − 1, r)` after exact, scaled `starts` `(count, n)`."""
        v = np.pad(starts, ((0, 0), (0, len(self.model.slow_noise.time))))
        return self._onward(v, first, times)

    def _within(self, past: Record, estimates: Estimates) -> Array:
        """Draw what the sensors might have read instead of the `past`, `(count, w, r)`."""
        model = self.model
        r = model.observation.measured
        inputs = model.run(past).inputs
        means = estimates.means
        identity = np.eye(means.shape[1])
        # The derivatives `(w, r, d)` of the measurements by the filter's state.
        slopes = np.zeros((len(means), r, len(identity))) + np.transpose(model.coloured(identity))
        readout = model.observation.readout
        if readout is None:
            slopes += identity[:r]
        else:
            slopes[..., : readout.n] += readout.jacobian(means[:, : readout.n], inputs)
        variances = np.sum((slopes @ estimates.covariances) * slopes, axis=-1)
        errors = np.sqrt(abs(variances)) * self.rng.standard_normal((self.count, *variances.shape))

        if readout is not None:
            return self._sensed(measure(model.observation, means, inputs) + errors, 0.0)
        states = means[:, :r] + errors
        if model.snapshot.positive:
            states = np.maximum(states, model.origin[:r])
        return self._sensed(measure(model.observation, states, inputs), model.coloured(means))

    def _starts(self, estimates: Estimates) -> Array:
        """Draw the filter's state at the end of the past, `(count, d)`."""
        model = self.model
        means = estimates.means[-1:]
        covariance = estimates.covariances[-1]
        if estimates.samples is not None and len(self.tables) > 1:
            means = self._own_means(estimates.samples, means[0])

        variances, axes = np.linalg.eigh(covariance)
        root = axes * np.sqrt(np.maximum(variances, 0))
        errors = self.rng.standard_normal((self.count, len(root))) @ root.T
        v = means[np.arange(self.count) % len(means)] + errors
        n = model.layout.n
        v[:, :n] = model.allowed(v[:, :n])
        return v

    def _own_means(self, samples: Samples, fitted_mean: Array) -> Array:
        """Filter the past with each drawn system, as far back as is affordable.

        A system that errs in the past starts with an error that goes with its coefficients'.

        Returns:
            Their last estimates `(systems, d)`, or the `fitted_mean` where there is none.
        """
        model = self.model
        observation = model.for_filtering.observation
        d = len(fitted_mean)
        work_a_row = 10 * d**3 + 4 * self.tables[0].size + 1000
        rows = int(_FILTER_WORK / (len(self.tables) * work_a_row))
        means = np.tile(fitted_mean, (len(self.tables), 1))
        if rows < 2:
            return means
        recent = Samples(*(part[-rows:].copy() for part in samples))
        recent.steps[0] = 0.0

        def last_mean(table: Array) -> Array | None:
            found = FilterPass.of(system_from(table, model.layout), observation, recent)
            return None if found.innovations.restarts[1:].any() else found.innovations.means[-1]

        # Only the differences count, so that nothing is lost of a past that was cut short.
        reference = last_mean(model.system.coefficients)
        for mean, table in zip(means, self.tables, strict=True):
            own = last_mean(table)
            if own is not None and reference is not None:
                mean += own - reference
        return means

    def _onward(self, v: Array, past: Record, times: Array) -> Array:
        """Advance the filter's states `v` from `times[0]`, and draw readings at the later times."""
        model = self.model
        observation = model.observation
        n = model.layout.n
        r = observation.measured
        readings = np.empty((self.count, len(times) - 1, r))
        if len(times) == 1:
            return readings

        clock, places = self._clock(past, times)
        future = replace(past, y=np.full((len(clock), r), np.nan), times=clock)
        samples = samples_of(model, future, np.inf)
        reading_at = {row: k for k, row in enumerate(samples.rows[places[1:]])}
        closure = self.closure
        stepper = Stepper(model, self.tables, v[:, :n], 0.0 if closure is None else closure.kick)
        held_loads = _HeldLoads(closure, model, past, self.count, self.rng) if closure else None
        slow = model.slow_noise
        for row in range(1, len(samples.steps)):
            h = samples.steps[row]
            drives = samples.drives[row]
            if held_loads is None:
                z = stepper(v[:, :n], h, drives, model.loads(v))
                v[:, :n] = model.allowed(z + self._disturbances(z, h, drives[1]))
            else:
                z = stepper(v[:, :n], h, drives, held_loads.over(h, v[:, :n]))
                v[:, :n] = z
            if model.guard is not None:
                is_guarded = model.guard.V(z) > model.guard.inner
                self.guarded_draws.update(np.flatnonzero(is_guarded).tolist())
            kept = np.exp(-h / slow.time)
            renewal = slow.deviation * np.sqrt(1 - kept**2)
            v[:, n:] = kept * v[:, n:] + renewal * self.rng.standard_normal(v[:, n:].shape)
            if row in reading_at:
                exact = measure(observation, v, samples.inputs[row])
                readings[:, reading_at[row]] = self._sensed(exact, model.coloured(v))
        return readings

    @cached_property
    def _is_stiff(self) -> bool:
        """Whether the fastest motion dies away many times over between two training samples."""
        return self.interval is not None and self.interval > _STIFF * self.model.stable_step

    @cached_property
    def _step(self) -> float:
        """The scaled time between two additions of disturbances, as it was in the fit."""
        step = self.model.step
        if self.interval is None:
            return step
        if self.model.observation.noise.any():  # The likelihood's filter adds them after each step.
            return min(self.interval, max(step, self.interval / _MOST_STEPS))
        return self.model.stable_step if self._is_stiff else max(self.interval, step)

    def _clock(self, past: Record, times: Array) -> tuple[Array, Array]:
        """Cut the intervals of `times` into steps. Return their edges, and the times' places."""
        if self.closure is not None:
            return _with_ticks(times, float(self.closure.interval) * self.model.snapshot.time_scale)
        is_function = past.signal is not None and past.signal.function is not None
        needs_steps = is_function or self.model.observation.load is not None
        # The stiff solver has to start afresh at each step, which is slow.
        most = 1 if self._is_stiff and not needs_steps else self.most_steps
        wanted = np.diff(times) / (self._step * self.model.snapshot.time_scale)
        counts = np.clip(np.ceil(wanted - _ROUNDING), 1, most).astype(int)
        places = np.append(0, np.cumsum(counts))
        return np.interp(np.arange(places[-1] + 1), places, times), places

    def _disturbances(self, z: Array, h: float, drives: Array) -> Array:
        """Draw what white disturbances add to the states `z` over a step of length `h`.

        Within a long step, the early ones fade or grow. That is taken to happen as at the median
        state: with its Jacobian's flow `F`, the covariance doubles as `P → P + F P Fᵀ`.
        """
        drift = self.model.observation.drift
        normal = self.rng.standard_normal(z.shape)
        doublings = int(np.log2(max(h / self._step, 1)))
        if not doublings or not drift.any() or np.isnan(z).all():
            return np.sqrt(h * drift) * normal

        short_step = h / 2**doublings
        J = field_of(self.model.system).jacobian(np.nanmedian(z, axis=0), drives)
        # Growth at one state is no guide to a long path, so it is taken off.
        growth = max(np.linalg.eigvals(J).real.max(), 0.0)
        F = expm(short_step * (J - growth * np.eye(len(J))))
        P = np.diag(short_step * drift)
        for _ in range(doublings):
            P = P + F @ P @ F.T
            F = F @ F
        variances, axes = np.linalg.eigh(P)
        return normal @ (axes * np.sqrt(np.maximum(variances, 0))).T

    def _sensed(self, readings: Array, coloured: Array | float) -> Array:
        """Add the sensors' noise to exact `readings` `(..., r)`."""
        deviation = np.sqrt(white_variance(self.model.observation, readings))
        return readings + coloured + deviation * self.rng.standard_normal(readings.shape)


class _HeldLoads:
    """The loads of a `closure` for `count` draws after a `past`, each held for its interval."""

    def __init__(
        self,
        closure: Closure,
        model: ScaledModel,
        past: Record,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self._closure = closure
        self._rng = rng
        self._history = closure.history(model, model.run(past), count, rng)
        self._loads = np.empty(0)
        self._elapsed = 0.0
        self._intervals = 0

    def over(self, step: float, x: Array) -> Array:
        """Return those for the next `step`, which begins at the states `x`."""
        middle = self._elapsed + step / 2
        self._elapsed += step
        if middle >= self._intervals * self._closure.interval:
            self._loads, self._history = self._closure.drawn(x, self._history, self._rng)
            self._intervals += 1
        return self._loads


def _with_ticks(times: Array, interval: float) -> tuple[Array, Array]:
    """Join to `times` one every `interval` from the first. Return all, and the times' places."""
    ticks = times[0] + interval * np.arange(1, (times[-1] - times[0]) / interval)
    after = times.searchsorted(ticks).clip(1, len(times) - 1)
    gaps = np.minimum(ticks - times[after - 1], times[after] - ticks)
    clock = np.union1d(times, ticks[gaps > _SAME_TICK * interval])
    return clock, clock.searchsorted(times)
