"""The states from which a finished model's forecasts start, estimated with that model.

A start comes from the samples up to it, so that the forecast is a true prediction. Only at a run's
beginning, where there are none, does it come from the first samples after it.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from quadkeras.algorithms.estimator.forecasts import Smoothed, delayed_parts, smoothed_runs
from quadkeras.fitting.embedding import embedded
from quadkeras.fitting.free_runs import simulate
from quadkeras.fitting.runs import KnownStates, Run, Runs, spread
from quadkeras.fitting.settings import Settings
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.systems.filtering import kalman_filter, likeliest
from quadkeras.systems.observation import Observation, deviations, measure, sensor_prior
from quadkeras.systems.system import MAX_STEPS
from quadkeras.utils.typing import Array

# A start is estimated from a quarter of its run, but from between these numbers of samples.
_FEWEST_SAMPLES = 8
_MOST_SAMPLES = 50
# They go on until each sensor has been read this often, but no further than this.
_READINGS = 3
_LONGEST_WAIT = 200
# Residuals of up to this multiple of the noise are noise. The rest is the model's own error.
_NOISE_MARGIN = 1.5
# An estimate this many deviations from its own sample has failed, as it may for a stiff system.
_FAILED = 10.0


@dataclass(frozen=True, eq=False)
class Estimating:
    """A forecaster that estimates each start with its own system. All is in scaled units.

    Attributes:
        system: the model.
        observation: how its states show in the data, with white noise and drift alone. With None,
            a start is the data's own: a clean sample, or a point on the smooth curve.
        runs: all of the data, of which the stretches to forecast are parts.
        fitted_states: those that the fit itself has found, and that need no estimate.
    """

    system: System
    observation: Observation | None
    runs: Runs
    fitted_states: KnownStates = field(default_factory=dict)
    _known: dict[tuple[Run, ...], Array] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls, system: System, observation: Observation | None, runs: Runs, is_disturbed: bool
    ) -> "Estimating":
        """Return the forecaster for any observation. A load becomes further hidden states."""
        if observation is None:
            return cls(system, None, runs)
        if observation.is_direct and not Settings.of(layout_of(system)).second_order:
            return cls(system, None, runs)  # The filter's derivatives would cost too much.
        drift = observation.drift if is_disturbed else np.zeros(system.n)
        white = replace(
            observation,
            noise=sensor_noise(observation),
            drift=drift,
            relative=None,
            coloured=None,
            load=None,
        )
        if is_disturbed and observation.load is not None:
            system, white = _with_load(system, white, *observation.load)
        return cls(system, white, runs)

    def __call__(self, parts: Runs, rtol: float) -> list[Array]:
        """Forecast the measurements of each part. Divergence gives infinities."""
        return self.forecast_with(self.system, parts, rtol)

    def forecast_with(self, system: System, parts: Runs, rtol: float) -> list[Array]:
        """Forecast with another system of the same states, from this one's starts."""
        observation = self.observation
        starts = self.starts(parts)
        # `simulate` starts at the first row of `smooth`.
        runs = [
            replace(part, smooth=start[None])
            for part, start in zip(self._acting(parts), starts, strict=True)
        ]
        paths = simulate(system, runs, rtol, MAX_STEPS)
        if observation is None:
            return paths
        pairs = zip(paths, runs, strict=True)
        return [measure(observation, path, run.inputs) for path, run in pairs]

    def starts(self, parts: Runs) -> Array:
        """Return the system's state `(parts, n)` at the first sample of each part."""
        key = tuple(parts)
        if key not in self._known:
            starts = self._estimated_starts(parts)
            for start, part in zip(starts, parts, strict=True):
                fitted = self.fitted_states.get((part.index, part.clock[0]))
                if fitted is not None:
                    start[: len(fitted)] = fitted
            self._known[key] = starts
        return self._known[key]

    def _estimated_starts(self, parts: Runs) -> Array:
        guesses = np.array([part.guess[0] for part in parts])
        observation = self.observation
        if observation is None:
            return guesses
        pasts, rows = zip(*map(self._past_of, parts), strict=True)
        found = self._smoothed(pasts)
        at_starts = (np.array(rows), np.arange(len(parts)))
        estimates = found.states[at_starts]

        variances = np.nan_to_num(found.residuals[at_starts]) ** 2
        allowed = _FAILED**2 * np.maximum(observation.noise**2, _mean_squares(found).mean(axis=0))
        has_failed = (variances > allowed).any(axis=1) | ~np.isfinite(estimates).all(axis=1)
        return np.where(has_failed[:, None], likeliest(observation, guesses), estimates)

    def start_covariance(self, parts: Runs) -> Array:
        """Return the mean covariance `(n, n)` of the errors in the parts' starts."""
        if self.observation is None:
            residuals = np.concatenate([part.x - part.guess for part in parts])
            return np.diag(np.mean(np.nan_to_num(residuals) ** 2, axis=0))
        pasts = [self._past_of(part)[0] for part in parts]
        found = smoothed_runs(self.system, self.observation, self._acting(pasts))
        unit = deviations(self.observation)
        path = (found.states - self.observation.mean) / unit
        covariances = kalman_filter(found.model, path).covariances[-1]
        return np.median(covariances, axis=0) * np.outer(unit, unit)

    def along(self, runs: Runs, samples: int) -> list[Run]:
        """Return about so many `samples` of `runs`, in all of the system's states.

        They are the beginnings of some of the runs, with the inputs as they act.
        """
        count = max(samples // max(map(len, runs)), 1)
        chosen = [runs[k][:samples] for k in spread(len(runs), min(count, _MOST_SAMPLES))]
        found = []
        for run in self._acting(chosen):
            states = self._states_along(run)
            found.append(replace(run, x=states, smooth=None, slopes=None))
        return found

    def _states_along(self, run: Run) -> Array:
        """Return the states at all samples of a run whose inputs are delayed already."""
        if self.observation is None or self.observation.is_direct:
            return run.guess
        pieces = [run[first : first + _MOST_SAMPLES] for first in range(0, len(run), _MOST_SAMPLES)]
        states = smoothed_runs(self.system, self.observation, pieces).states
        return np.concatenate([states[: len(piece), k] for k, piece in enumerate(pieces)])

    def _smoothed(self, pasts: Runs) -> Smoothed:
        """Smooth the pasts, with more drift if the model cannot follow them within the noise."""
        observation = self.observation
        assert observation is not None
        pasts = self._acting(pasts)
        found = smoothed_runs(self.system, observation, pasts)
        excess = _mean_squares(found).mean(axis=0) - (_NOISE_MARGIN * observation.noise) ** 2
        if not (excess > 0).any():
            return found

        variances = deviations(observation) ** 2
        share = np.maximum(excess, 0.0).sum() / np.sum(sensor_prior(observation)[1] ** 2)
        span = np.mean([past.t[-1] - past.t[0] for past in pasts])
        # A random walk strays from its own mean by a sixth of the variance that it gains.
        drift = observation.drift + 6 * min(share, 1.0) * variances / span
        return smoothed_runs(self.system, replace(observation, drift=drift), pasts)

    def _past_of(self, part: Run) -> tuple[Run, int]:
        """Return the samples from which a part's start is estimated, and its row among them."""
        start = part.clock[0]
        run = [piece for piece in self._pieces[part.index] if piece.clock[0] <= start][-1]
        row = int(run.clock.searchsorted(start))
        fewest = min(max(_FEWEST_SAMPLES, 2 * self.system.n), max(len(run) // 2, 2))
        count = int(np.clip(len(run) // 4, fewest, _MOST_SAMPLES))

        first = max(row + 1 - count, 0)
        stop = row + 1 if row + 1 >= fewest else count
        readings = np.isfinite(run.x[first : first + _LONGEST_WAIT]).cumsum(axis=0)
        has_enough = (readings >= np.minimum(readings[-1], _READINGS)).all(axis=1)
        stop = max(stop, first + int(has_enough.argmax()) + 1)
        return run[first:stop], row - first

    @cached_property
    def _pieces(self) -> dict[int, list[Run]]:
        """The runs by their index. One that is very long comes in several pieces."""
        pieces: dict[int, list[Run]] = {}
        for run in self.runs:
            pieces.setdefault(run.index, []).append(run)
        return pieces

    def _acting(self, parts: Runs) -> Runs:
        """Return the parts with their inputs as they act, after any dead time."""
        return parts if self.observation is None else delayed_parts(parts, self.observation.delay)


def sensor_noise(observation: Observation) -> Array:
    """Return the deviation `(r,)` of each sensor's noise, of all kinds together."""
    r = observation.measured
    variance = observation.noise**2
    if observation.coloured is not None:
        variance = variance + observation.coloured.deviation**2
    if observation.relative is not None:
        distance = observation.mean[:r] - observation.relative.zero
        mean_square = distance**2 + observation.covariance.diagonal()[:r]
        variance = variance + observation.relative.share**2 * mean_square
    return np.sqrt(variance)


def _mean_squares(found: Smoothed) -> Array:
    """Return each past's mean squared residuals `(pasts, r)`, or 0 where it has no reading."""
    counts = np.isfinite(found.residuals).sum(axis=0)
    return np.nansum(found.residuals**2, axis=0) / np.maximum(counts, 1)


def _with_load(
    system: System, observation: Observation, deviation: Array, time: Array
) -> tuple[System, Observation]:
    """Append a hidden state for each load, which adds to its state's rate and slowly decays."""
    loaded = np.flatnonzero(deviation)
    loads = system.n + np.arange(len(loaded))
    larger = embedded(system, system.n + len(loaded), rate=0.0)
    table = larger.coefficients.copy()
    table[loaded, 1 + loads] = 1.0  # Column 0 is the constant's.
    table[loads, 1 + loads] = -1 / time[loaded]

    variances = deviation[loaded] ** 2
    covariance = np.pad(observation.covariance, (0, len(loaded)))
    covariance[loads, loads] = variances
    extended = replace(
        observation,
        mean=np.pad(observation.mean, (0, len(loaded))),
        covariance=covariance,
        drift=np.append(observation.drift, 2 * variances / time[loaded]),
    )
    return system_from(table, layout_of(larger)), extended
