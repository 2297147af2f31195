"""The one measure of a model: free simulations against the data, as a share of their motion."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from quadkeras.fitting.free_runs import simulate
from quadkeras.fitting.replay import remembered
from quadkeras.fitting.runs import Run, Runs, complete, spread, typical_step
from quadkeras.systems.driven import System
from quadkeras.utils.typing import Array

# The errors at the horizons, longest first, for as many as had to be tried.
Score = tuple[float, ...]
# The scaled measurements that a model forecasts for some stretches, at a relative tolerance.
Forecaster = Callable[[Runs, float], list[Array]]


class _Level(NamedTuple):
    """The groups of stretches at one horizon, with each one's floor and noise."""

    parts: list[list[Run]]
    floors: list[float]
    noises: list[float]


@dataclass(frozen=True, eq=False)
class Validator:
    """Scores models by forecasts of the `held` parts, and by replays of `whole` runs.

    A held-out end may lie on a limit cycle, which a model that misses the way there can follow.
    So where both are given, a model must keep track of both, and its error is their geometric mean.
    Models that all lose track would look alike, so a score goes on to horizons that shrink by four.
    That only ranks them: a validator keeps no state, and a verdict reads the longest horizon.

    Attributes:
        runs: all of the data, whose motion about each run's own mean is the unit of error.
        weights: `(n, n)`, which multiplies the errors of the scaled states.
        longest: the longest forecast, and the `shortest`, in scaled time.
        count: the most forecasts at one horizon.
        samples: the most samples of a forecast that are compared; 0 for all.
        emphasised: whether an onset counts as much as the settled end.
        lost: past this error beyond the data's own, a forecast has lost track.
        telling: up to this error, whole runs still tell models apart.
        resolution: errors below it are the integrator's, and count as equal.
    """

    runs: Runs
    held: Runs
    whole: Runs
    weights: Array
    longest: float = 400.0
    shortest: float = 1.0
    count: int = 64
    samples: int = 256
    emphasised: bool = True
    lost: float = 0.2
    telling: float = 0.5
    resolution: float = 1e-6
    _levels: dict[int, _Level] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def horizons(self) -> list[int]:
        """In samples, longest first."""
        runs = [*self.held, *self.whole]
        found = [max(min(len(r) - 1, int((r.t - r.t[0]).searchsorted(self.longest))) for r in runs)]
        least = max(self.shortest / typical_step(runs), 4)
        while found[-1] // 4 >= least and len(found) < 6:
            found.append(found[-1] // 4)
        return found

    def score(
        self, system: System, forecast: Forecaster | None = None, level: int | None = None
    ) -> Score:
        """The errors at the horizons that matter, if models are compared at `level` or above."""
        errors = [self.error(system, forecast)]
        # A model that diverges must not win by shorter horizons.
        if errors[0] <= self.limit() or errors[0] == np.inf:
            return tuple(errors)
        errors *= len(self.horizons) if level is None else level + 1
        for k in range(len(errors) - 1, 0, -1):
            errors[k] = self.error(system, forecast, k)
            if errors[k] > self.limit(k):  # so it is lost on the longer ones too
                errors[1:k] = [max(errors[0], errors[k])] * (k - 1)
                break
        return tuple(errors)

    def level(self, least: Sequence[float]) -> int:
        """The horizon at which to compare models whose `least` errors at each are these."""
        return next((k for k, error in enumerate(least) if error <= self.limit(k)), len(least) - 1)

    def error(self, system: System, forecast: Forecaster | None = None, level: int = 0) -> float:
        forecast = forecast or partial(simulate, system)

        def measure(parts: Runs) -> list[float]:
            return [self.misfit(parts, self.forecasts(forecast, parts))]

        errors = []
        for parts in self.parts(level):
            given = system, *(part.t for part in parts), *(part.x for part in parts)
            errors.append(float(remembered(partial(measure, parts), "forecast", *given)[0]))
            if errors[-1] == np.inf:
                break
        return max(errors) if max(errors) > self.limit(level) else self._joined(errors)

    def forecasts(self, forecast: Forecaster, parts: Runs) -> list[Array]:
        """Large errors show at a loose tolerance, which is quicker."""
        rough = forecast(parts, 3 * self.resolution)
        return rough if self.misfit(parts, rough) > 2e-3 else forecast(parts, self.rtol)

    @cached_property
    def motion(self) -> float:
        """The mean squared distance of a sample from its run's mean."""
        each = [self._motion[run.index] for run in self.runs]
        return max(float(np.average(each, weights=list(map(len, self.runs)))), 1e-300)

    @property
    def rtol(self) -> float:
        return self.resolution / 30

    def floor(self, level: int = 0) -> float:
        """The error that no model can beat."""
        return self._joined(self._level(level).floors)

    def noise(self, level: int = 0) -> float:
        """The error of the smooth curves through noisy data, which is about the true model's."""
        return self._joined(self._level(level).noises)

    def limit(self, level: int = 0) -> float:
        """The largest error of a model that keeps track."""
        return float(
            np.hypot(self.lost if level else self.telling, 1.2 * max(self._level(level).noises))
        )

    def parts(self, level: int) -> list[list[Run]]:
        """The stretches that are forecast at a horizon: the held-out ones first, if any."""
        return self._level(level).parts

    def misfit(self, parts: Runs, paths: Sequence[Array]) -> float:
        motion = sum(len(part) * self._motion[part.index] for part in parts)
        return float(np.sqrt(self.squares(parts, paths).sum() / max(motion, 1e-300)))

    def squares(self, parts: Runs, paths: Sequence[Array]) -> Array:
        """Each part's sum of squared errors, with what the basis misses of it."""
        path, ends = np.concatenate(paths), np.cumsum([0, *map(len, parts)])[:-1]
        x = np.concatenate([part.x for part in parts])
        wrong = np.sum((np.where(np.isnan(x), 0.0, path - x) @ self.weights) ** 2, axis=1)
        if parts[0].lost is not None:
            wrong += np.concatenate([part.lost for part in parts])
        if self.emphasised and any(part.emphasis is not None for part in parts):
            wrong *= (
                np.concatenate([1 + 0 * p.t if p.emphasis is None else p.emphasis for p in parts])
                ** 2
            )
        return np.add.reduceat(np.where(np.isfinite(path).all(axis=1), wrong, np.inf), ends)

    @cached_property
    def _motion(self) -> dict[int, float]:
        """Each run's mean squared distance from its mean, in which a missing value counts as 0."""
        pieces: dict[int, list[Run]] = {}
        for run in self.runs:
            pieces.setdefault(run.index, []).append(run)
        found = {}
        for index, own in pieces.items():
            known = np.isfinite(x := np.concatenate([run.x for run in own]))
            mean = np.sum(x, axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
            moving = np.sum((np.where(known, x - mean, 0.0) @ self.weights) ** 2)
            found[index] = (moving + sum(r.lost.sum() for r in own if r.lost is not None)) / len(x)
        return found

    def _level(self, level: int) -> _Level:
        if level not in self._levels:
            groups = [self._cut(runs, self.horizons[level]) for runs in (self.held, self.whole)]
            groups = [parts for parts in groups if parts]
            floors, noises = (
                [self.misfit(parts, [np.nan_to_num(curve(p)) for p in parts]) for parts in groups]
                for curve in (lambda p: p.x, lambda p: np.where(np.isnan(p.guess), p.x, p.guess))
            )
            self._levels[level] = _Level(groups, floors, noises)
        return self._levels[level]

    def _cut(self, runs: Runs, length: int) -> list[Run]:
        """Stretches of up to `length` steps from complete samples, as many as are quick to run."""
        parts: list[Run] = []
        for run in runs:
            starts, k = np.flatnonzero(complete(run.guess[:-1])), 0
            while k < len(starts):
                if k == 0 or len(run) - starts[k] > length / 2:
                    parts.append(run[starts[k] : starts[k] + length + 1])
                k = int(np.searchsorted(starts, starts[k] + length))
        count = np.clip(64 * self.count // length, self.count // 16, self.count)
        parts = [parts[k] for k in spread(len(parts), int(count))]
        return [p[:: -(-len(p) // self.samples)] for p in parts] if self.samples else parts

    def _joined(self, errors: Sequence[float]) -> float:
        return float(np.exp(np.log(np.maximum(errors, self.resolution)).mean()))
