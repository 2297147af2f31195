"""Scoring a model by the error of its free simulations, relative to the data's motion.

    error = sqrt(Σ ‖(forecast − x) W‖² / Σ ‖(x − mean of its run) W‖²)

So a perfect model scores 0, and one that only knows each run's mean scores about 1.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from quadkeras.fitting.free_runs import simulate
from quadkeras.fitting.replay import remembered
from quadkeras.fitting.runs import Run, Runs, complete, spread, typical_step
from quadkeras.fitting.turbulence import is_turbulent, statistics_penalty
from quadkeras.systems.driven import System
from quadkeras.utils.typing import Array

# The errors at the horizons, longest first, for as many as had to be tried.
Score = tuple[float, ...]
# Takes stretches of data and a relative tolerance. Returns the scaled measurements it forecasts.
Forecaster = Callable[[Runs, float], list[Array]]

# Each horizon is this many times shorter than the one before.
_HORIZON_RATIO = 4
_MAX_HORIZONS = 6
# In samples. No further horizon is shorter.
_MIN_HORIZON = 4
# Forecasts of more steps than this are fewer in proportion, so that the work stays the same.
_FULL_COUNT_STEPS = 64
# However long they are, their count is divided by no more than this.
_MAX_COUNT_DIVISOR = 16
# The true model errs by about the noise, so the limit of the error allows this multiple of it.
_NOISE_MARGIN = 1.2
# The integrator's relative tolerances: `resolution` times the first, and over the second.
_LOOSE_RTOL_FACTOR = 3
_TIGHT_RTOL_DIVISOR = 30
# Beside an error above this, that of the loose tolerance does not matter.
_LARGE_ERROR = 2e-3
# Keeps data that never move from a division by zero.
_TINY = 1e-300


class _Level(NamedTuple):
    """What is forecast at one horizon.

    Attributes:
        groups: the stretches of the held-out data, and those of the whole runs. An empty group is
            left out.
        floors: for each group, the error of the data themselves: what the basis misses.
        noises: for each group, the error of the smooth curve through the data.
    """

    groups: list[list[Run]]
    floors: list[float]
    noises: list[float]


@dataclass(frozen=True, eq=False)
class Validator:
    """Scores models by forecasts of held-out data, and by replays of whole runs.

    A held-out end may lie on a limit cycle, which a model that misses the way there can follow.
    So where both kinds of data are given, a model must keep track of both, and its error is the
    geometric mean of the two.

    Models that all lose track would look alike, so a score goes on to shorter horizons. A `level`
    is an index into `horizons`, and level 0 is the longest. The shorter ones only rank the models:
    the error that is reported is that at level 0. For turbulent data, their errors are multiplied
    by a penalty if the long forecasts have the wrong statistics. No score depends on the models
    scored before.

    Attributes:
        runs: all of the data, whose motion about each run's own mean is the unit of error.
        held: the held-out parts of the runs. May be empty.
        whole: the runs to replay from their beginnings. May be empty.
        weights: `W`, `(n, n)`, which multiplies the errors of the scaled states.
        longest: the longest horizon, in scaled time.
        shortest: the shortest horizon, in scaled time.
        steps: the horizons, in sampling steps, if they are given outright.
        count: the most forecasts at one horizon.
        samples: the most samples of a forecast that are compared; 0 for all.
        emphasised: whether `Run.emphasis` applies, so that the small beginning of a growing run
            counts as much as its settled end.
        lost: past this error beyond the data's own, a forecast has lost track.
        telling: up to this error, the longest horizon still tells models apart.
        resolution: errors below it are the integrator's, and count as equal.
    """

    runs: Runs
    held: Runs
    whole: Runs
    weights: Array
    longest: float = 400.0
    shortest: float = 1.0
    steps: tuple[int, ...] = ()
    count: int = 64
    samples: int = 256
    emphasised: bool = True
    lost: float = 0.2
    telling: float = 0.5
    resolution: float = 1e-6
    _levels: dict[int, _Level] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def horizons(self) -> list[int]:
        """The lengths of the forecasts at each level, in sampling steps, longest first."""
        if self.steps:
            return list(self.steps)
        runs = [*self.held, *self.whole]
        horizons = [max(_steps_within(run, self.longest) for run in runs)]
        fewest_steps = max(self.shortest / typical_step(runs), _MIN_HORIZON)
        while horizons[-1] // _HORIZON_RATIO >= fewest_steps and len(horizons) < _MAX_HORIZONS:
            horizons.append(horizons[-1] // _HORIZON_RATIO)
        return horizons

    @cached_property
    def motion(self) -> float:
        """The mean squared distance of a sample from its run's mean."""
        motions = [self._motion_by_run[run.index] for run in self.runs]
        lengths = [len(run) for run in self.runs]
        return max(float(np.average(motions, weights=lengths)), _TINY)

    @property
    def shortest_level(self) -> int:
        """The level of the shortest horizon."""
        return len(self.horizons) - 1

    @cached_property
    def is_turbulent(self) -> bool:
        """Whether the runs keep their statistics, but never repeat."""
        return is_turbulent(self.runs)

    @property
    def rtol(self) -> float:
        """The integrator's relative tolerance for an accurate forecast."""
        return self.resolution / _TIGHT_RTOL_DIVISOR

    def score(
        self, system: System, forecast: Forecaster | None = None, level: int | None = None
    ) -> Score:
        """Return a model's errors at as many horizons as are needed to rank it.

        Args:
            system: the model, in scaled units.
            forecast: makes its forecasts. By default they are free simulations of `system`.
            level: the shortest horizon at which models are still compared. By default, the last.

        Returns:
            The error at level 0 alone, if the model keeps track there or diverges. Otherwise one
            error for each level up to `level`.
        """
        longest_error, penalty = self._error_and_penalty(system, forecast, 0)
        # A model that diverges must not win by shorter horizons.
        if longest_error <= self.limit() or longest_error == np.inf:
            return (longest_error,)

        last_level = self.shortest_level if level is None else level
        errors = [longest_error] * (last_level + 1)
        for current in range(last_level, 0, -1):
            errors[current] = penalty * self.error(system, forecast, current)
            if errors[current] > self.limit(current):
                # It loses track on the longer horizons too, so those need no forecast.
                for longer in range(1, current):
                    errors[longer] = max(penalty * longest_error, errors[current])
                break
        return tuple(errors)

    def level(self, least: Sequence[float]) -> int:
        """Return the level at which to compare models: the first at which one keeps track.

        Args:
            least: the least error of any model, at each level.
        """
        for level, error in enumerate(least):
            if error <= self.limit(level):
                return level
        return len(least) - 1

    def error(self, system: System, forecast: Forecaster | None = None, level: int = 0) -> float:
        """Return a model's error at one horizon.

        Args:
            system: the model, in scaled units.
            forecast: makes its forecasts. By default they are free simulations of `system`.
            level: which of the `horizons`.

        Returns:
            The geometric mean of the errors on the held-out data and on the whole runs, or the
            larger one if the model loses track. It is infinite if a forecast diverges.
        """
        return self._error_and_penalty(system, forecast, level)[0]

    def forecasts(self, forecast: Forecaster, parts: Runs) -> list[Array]:
        """Forecast `parts` at a loose tolerance, which is quicker, and again if the error is small.

        Returns:
            For each part, the forecast at its samples.
        """
        paths = forecast(parts, _LOOSE_RTOL_FACTOR * self.resolution)
        if self.misfit(parts, paths) > _LARGE_ERROR:
            return paths
        return forecast(parts, self.rtol)

    def floor(self, level: int = 0) -> float:
        """Return the error that no model can beat, because the basis misses that much."""
        return self._geometric_mean(self._level(level).floors)

    def noise(self, level: int = 0) -> float:
        """Return the error of the smooth curves through noisy data: about the true model's."""
        return self._geometric_mean(self._level(level).noises)

    def limit(self, level: int = 0) -> float:
        """Return the largest error of a model that keeps track."""
        model_error = self.telling if level == 0 else self.lost
        noise = _NOISE_MARGIN * max(self._level(level).noises)
        return float(np.hypot(model_error, noise))

    def parts(self, level: int) -> list[list[Run]]:
        """Return the groups of stretches forecast at a level: the held-out ones first, if any."""
        return self._level(level).groups

    def misfit(self, parts: Runs, paths: Sequence[Array]) -> float:
        """Return the root mean square error of the forecasts `paths`, over that of the motion."""
        return self.relative(parts, self.squares(parts, paths).sum())

    def relative(self, parts: Runs, squared_error: float) -> float:
        """Return the misfit that a sum of squared errors over `parts` amounts to."""
        motion = sum(len(part) * self._motion_by_run[part.index] for part in parts)
        return float(np.sqrt(squared_error / max(motion, _TINY)))

    def squares(self, parts: Runs, paths: Sequence[Array]) -> Array:
        """Return each part's sum of squared errors, including what the basis misses of it.

        Args:
            parts: stretches of data. Their missing values add nothing.
            paths: for each part, the forecast at its samples.

        Returns:
            `(len(parts),)`. The sum is infinite where the forecast is not finite.
        """
        path = np.concatenate(paths)
        x = np.concatenate([part.x for part in parts])
        errors = np.where(np.isnan(x), 0.0, path - x)
        squares = np.sum((errors @ self.weights) ** 2, axis=1)
        if parts[0].lost is not None:
            squares += np.concatenate([part.lost for part in parts])
        if self.emphasised and any(part.emphasis is not None for part in parts):
            emphasis = np.concatenate([_emphasis_of(part) for part in parts])
            squares *= emphasis**2
        squares = np.where(complete(path), squares, np.inf)
        first_rows = np.cumsum([0, *map(len, parts)])[:-1]
        return np.add.reduceat(squares, first_rows)

    def _error_and_penalty(
        self, system: System, forecast: Forecaster | None, level: int
    ) -> tuple[float, float]:
        """Return the `error`, and the penalty for the statistics of those forecasts."""
        forecast = forecast or partial(simulate, system)
        errors = []
        penalties = []
        for parts in self.parts(level):
            error, penalty = self._of_group(system, forecast, parts, level)
            errors.append(error)
            penalties.append(penalty)
            if error == np.inf:
                break
        worst = max(errors)
        error = worst if worst > self.limit(level) else self._geometric_mean(errors)
        return error, self._geometric_mean(penalties)

    def _of_group(
        self, system: System, forecast: Forecaster, parts: Runs, level: int
    ) -> tuple[float, float]:
        """Return the misfit and the penalty on some stretches, perhaps from the checkpoint."""

        def measure() -> list[float]:
            paths = self.forecasts(forecast, parts)
            misfit = self.misfit(parts, paths)
            has_statistics = level == 0 and self.limit() < misfit < np.inf and self.is_turbulent
            return [misfit, statistics_penalty(parts, paths) if has_statistics else 1.0]

        times = [part.t for part in parts]
        states = [part.x for part in parts]
        misfit, penalty = remembered(measure, "forecasts", system, *times, *states)
        return float(misfit), float(penalty)

    @cached_property
    def _motion_by_run(self) -> dict[int, float]:
        """Each run's mean squared distance from its own mean, by `Run.index`."""
        pieces_by_run: dict[int, list[Run]] = {}
        for piece in self.runs:
            pieces_by_run.setdefault(piece.index, []).append(piece)
        return {index: self._motion_of(pieces) for index, pieces in pieces_by_run.items()}

    def _motion_of(self, pieces: Runs) -> float:
        """Return the motion of the pieces of one run. A missing value counts as the mean."""
        x = np.concatenate([piece.x for piece in pieces])
        measured = np.isfinite(x)
        mean = np.sum(x, axis=0, where=measured) / np.maximum(measured.sum(axis=0), 1)
        deviations = np.where(measured, x - mean, 0.0)
        inside_basis = np.sum((deviations @ self.weights) ** 2)
        outside_basis = sum(piece.lost.sum() for piece in pieces if piece.lost is not None)
        return (inside_basis + outside_basis) / len(x)

    def _level(self, level: int) -> _Level:
        """Return the stretches of a level with their floors and noises, made on first use."""
        if level not in self._levels:
            length = self.horizons[level]
            groups = [self._stretches(runs, length) for runs in (self.held, self.whole)]
            groups = [parts for parts in groups if parts]
            floors = []
            noises = []
            for parts in groups:
                data = [np.nan_to_num(part.x) for part in parts]
                curves = [_smooth_curve(part) for part in parts]
                floors.append(self.misfit(parts, data))
                noises.append(self.misfit(parts, curves))
            self._levels[level] = _Level(groups, floors, noises)
        return self._levels[level]

    def _stretches(self, runs: Runs, length: int) -> list[Run]:
        """Return evenly spread stretches of up to `length` steps, as many as are quick to run."""
        parts = [part for run in runs for part in _consecutive_stretches(run, length)]
        affordable = _FULL_COUNT_STEPS * self.count // length
        count = int(np.clip(affordable, self.count // _MAX_COUNT_DIVISOR, self.count))
        parts = [parts[k] for k in spread(len(parts), count)]
        if not self.samples:
            return parts
        return [part[:: math.ceil(len(part) / self.samples)] for part in parts]

    def _geometric_mean(self, errors: Sequence[float]) -> float:
        """Return the geometric mean of errors, each raised to the `resolution` at least."""
        logs = np.log(np.maximum(errors, self.resolution))
        return float(np.exp(logs.mean()))


def _steps_within(run: Run, duration: float) -> int:
    """Return how many steps from its start a run takes to cover `duration`, or else to end."""
    elapsed = run.t - run.t[0]
    return min(len(run) - 1, int(elapsed.searchsorted(duration)))


def _consecutive_stretches(run: Run, length: int) -> list[Run]:
    """Cut a run into stretches of up to `length` steps that each start at a complete sample.

    A remainder below half that length is dropped, unless it is the run's only stretch.
    """
    starts = np.flatnonzero(complete(run.guess[:-1]))
    stretches = []
    k = 0
    while k < len(starts):
        first = starts[k]
        if k == 0 or len(run) - first > length / 2:
            stretches.append(run[first : first + length + 1])
        k = int(np.searchsorted(starts, first + length))
    return stretches


def _smooth_curve(part: Run) -> Array:
    """Return the smooth guess at a stretch's states, with the data or 0 where it has none."""
    return np.nan_to_num(np.where(np.isnan(part.guess), part.x, part.guess))


def _emphasis_of(part: Run) -> Array:
    """Return the factor on each sample's error."""
    return np.ones(len(part)) if part.emphasis is None else part.emphasis
