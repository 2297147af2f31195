"""Comparing models by free simulation of held-out data."""

from typing import Any

import numpy as np

from quadkeras.fitting.memory import remembered
from quadkeras.fitting.runs import Run, Runs, complete, spread
from quadkeras.systems import QuadraticSystem, SimulationError
from quadkeras.systems.driven import System
from quadkeras.systems.simulate import simulate_each
from quadkeras.utils.typing import Array

Score = tuple[float, ...]

# Errors below this are the integrator's, and count as equal.
RESOLUTION = 1e-6
# Above this error a forecast has lost track, and no longer tells models apart.
LOST = 0.2
# The longest forecast, in scaled time, and the most samples of it that are compared.
_LONGEST, _SAMPLES = 200.0, 256
_TIGHT, _LOOSE, _LARGE_ERROR = RESOLUTION / 30, 3e-6, 2e-3
_MOST_STEPS = 30_000


class Judge:
    """Scores models by their relative error on forecasts of `runs`.

    Chaos defeats long forecasts by even the true model. So a score holds the errors at horizons
    that shrink by four, and is read at the longest one that some model so far has managed.
    """

    def __init__(self, runs: Runs, weights: Array | float = 1.0, horizons: int = 5) -> None:
        self._weights = weights * np.ones(runs[0].x.shape[1])
        longest = max(
            min(len(run) - 1, int(np.searchsorted(run.t - run.t[0], _LONGEST))) for run in runs
        )
        lengths = [longest]
        while lengths[-1] >= 16 and len(lengths) < horizons:
            lengths.append(lengths[-1] // 4)
        self._levels = [_forecasts(runs, length) for length in lengths]
        self._lengths = lengths
        self._best = np.full(len(lengths), np.inf)

    @property
    def level(self) -> int:
        """The horizon at which scores are read now: 0 is the longest."""
        best = self._best
        return int(np.argmax(best <= (LOST if best.min() <= LOST else 2 * best[-1])))

    @property
    def horizon(self) -> int:
        """The present horizon, in steps."""
        return self._lengths[self.level]

    @property
    def forecasts(self) -> list[Run]:
        """The stretches that are forecast at the present horizon."""
        return self._levels[self.level]

    @property
    def floor(self) -> float:
        """The error that no model can beat."""
        parts = self.forecasts
        return max(self._relative(parts, [np.nan_to_num(part.x) for part in parts]), RESOLUTION)

    @property
    def noise(self) -> float:
        """The error of the smooth curves through noisy data, which is about the true model's."""
        parts = self.forecasts
        curves = [np.nan_to_num(np.where(np.isnan(p.guess), p.x, p.guess)) for p in parts]
        return self._relative(parts, curves)

    def score(self, system: System) -> Score:
        errors: list[float] = []
        for k, parts in enumerate(self._levels):
            errors.append(self._forecast_error(system, parts))
            self._best[k] = min(self._best[k], errors[k])
            # Shorter horizons will never be read, or this model must not win by them.
            if self._best[k] <= LOST or errors[k] == np.inf:
                break
        return (*errors, *errors[-1:] * (len(self._levels) - len(errors)))

    def short_error(self, system: System) -> float:
        """The error on short forecasts, in which chaos has no time to play a part."""
        return self._forecast_error(system, self._levels[:3][-1])

    def error(self, score: Score) -> float:
        return score[self.level]

    def _forecast_error(self, system: System, parts: Runs) -> float:
        def error(rtol: float) -> float:
            given = system, rtol, *(part.t for part in parts), *(part.x for part in parts)
            (found,) = remembered(
                lambda: [self._relative(parts, predict(system, parts, rtol))], "forecast", *given
            )
            return float(found)

        # Large errors show at a loose tolerance, which is quicker.
        if self._best.min() > _LARGE_ERROR and (rough := error(_LOOSE)) > _LARGE_ERROR:
            return rough
        return max(error(_TIGHT), RESOLUTION)

    def _relative(self, parts: Runs, paths: list[Array]) -> float:
        missed = sum(float(np.sum(part.lost)) for part in parts if part.lost is not None)
        total = missed + sum(np.nansum((self._weights * part.x) ** 2) for part in parts)
        wrong = missed + squared_error(parts, paths, np.diag(self._weights))
        return float(np.sqrt(wrong / max(total, 1e-300)))


def squared_error(parts: Runs, paths: list[Array], weights: Array) -> float:
    """The sum of squares between `parts` and their forecasts, times the matrix `weights`."""
    if not all(np.isfinite(path).all() for path in paths):
        return np.inf
    with np.errstate(over="ignore"):
        pairs = zip(paths, parts, strict=True)
        return float(
            sum(np.sum((np.nan_to_num(path - part.x) @ weights) ** 2) for path, part in pairs)
        )


def predict(system: System, parts: Runs, rtol: float = _TIGHT) -> list[Array]:
    """Free simulations of `parts` from their first samples; infinite if one diverges."""
    solver: dict[str, Any] = {"rtol": rtol, "max_steps": _MOST_STEPS}
    try:
        if isinstance(system, QuadraticSystem):
            return _together(system, parts, solver)
        return [
            p.drive.simulate(system, p.guess[0], p.t, p.clock, **solver) for p in parts if p.drive
        ]
    except SimulationError:
        return [np.full(part.x.shape, np.inf) for part in parts]


def _together(system: QuadraticSystem, parts: Runs, solver: dict[str, Any]) -> list[Array]:
    size = max(map(len, parts))
    # Short parts go on for a moment, so that all can run as one batch.
    times = [
        np.concatenate([t, t[-1] * (1 + 1e-6 * np.arange(1, size - len(t) + 1))])
        for t in (part.t - part.t[0] for part in parts)
    ]
    paths = simulate_each(system, [part.guess[0] for part in parts], times, **solver)
    return [path[: len(part)] for path, part in zip(paths, parts, strict=True)]


def _forecasts(runs: Runs, length: int) -> list[Run]:
    """Stretches of up to `length` steps from complete samples, as many as are quick to run."""
    parts: list[Run] = []
    for run in runs:
        starts, k = np.flatnonzero(complete(run.guess[:-1])), 0
        while k < len(starts):
            if k == 0 or len(run) - starts[k] > length / 2:
                parts.append(run[starts[k] : starts[k] + length + 1])
            k = int(np.searchsorted(starts, starts[k] + length))
    chosen = spread(len(parts), int(np.clip(4096 // length, 4, 64)))
    return [parts[k][:: -(-len(parts[k]) // _SAMPLES)] for k in chosen]
