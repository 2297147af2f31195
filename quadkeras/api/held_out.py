"""The errors of forecasts of the held-out parts: the model's, and a linear model's."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from quadkeras.api.decoding import BlindDecoding, Decoding
from quadkeras.api.replay import Forecasters
from quadkeras.api.verdict import Verdict
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.runs import Run, Runs
from quadkeras.fitting.scaling import Scaling
from quadkeras.fitting.validator import Forecaster, Validator
from quadkeras.results.excerpts import listed
from quadkeras.utils.typing import Array

# A saved forecast is thinned to at most this many samples.
_SAVED_SAMPLES = 256
# Two errors within this factor count as equal.
_EQUAL_ERRORS = 1.05
# A loose tolerance is enough to tell whether a forecast diverges, and for a poor linear model.
_LOOSE_RTOL = 1e-4
# Below this misfit, a linear model needs the tolerance that the other forecasts have.
_POOR_LINEAR = 0.05
# Keeps a division by the size of all-zero data finite.
_TINY = 1e-300


class Errors(NamedTuple):
    """What forecasts of the held-out parts show, or of the training runs if there are none.

    Attributes:
        entries: for the solution's metadata. Their forecasts are in the coordinates of the blind
            basis, if there is one.
        held_out_misfit: relative to the data's motion, or 0 if nothing was held out.
    """

    entries: dict[str, Any]
    held_out_misfit: float


def forecast_errors(verdict: Verdict, forecasters: Forecasters, decoding: Decoding) -> Errors:
    """Forecast the held-out parts at the verdict's horizon, and measure the errors.

    The returned model has seen those parts, and the tested one, which has not, is another model.
    Neither may flatter the result, so the worse of the two counts.
    """
    scaling = forecasters.data.scaling
    is_blind = decoding.blind is not None or decoding.basis is None or not decoding.basis.reduces
    tested = forecasters.tested if is_blind else None
    parts = verdict.validator.parts(verdict.level)[-1 if tested is None else 0]
    validator = decoding.final(verdict.validator) if tested is None else verdict.validator
    measure = _Measure(parts, validator, scaling, decoding.blind)
    rtol = max(verdict.rtol, validator.rtol)

    forecast = forecasters.returned
    paths = forecast(parts, rtol)
    squares = measure.squares(paths)
    misfits = {}
    if tested is not None:
        tested_paths = tested(parts, rtol)
        tested_squares = measure.squares(tested_paths)
        as_good = _EQUAL_ERRORS * measure.misfit(tested_squares) + validator.resolution
        if measure.misfit(squares) <= as_good:
            forecast, paths, squares = tested, tested_paths, tested_squares
        misfits["held_out_misfit"] = measure.misfit(squares)
        with surviving():
            misfits["linear_misfit"] = _linear_misfit(forecasters, measure, rtol)

    squared_norms = np.array([0.0 if part.norms is None else part.norms.sum() for part in parts])
    total = max(squared_norms.sum(), _TINY)
    relative_errors = np.sqrt(squares) / np.sqrt(np.maximum(squared_norms, _TINY))
    if np.isinf(relative_errors).all():
        # They were integrated together, so one that diverges makes all fail.
        saved = [_first_diverging(forecast, parts)]
    else:
        saved = _median_and_worst(relative_errors)

    entries = {name: listed(misfit) for name, misfit in misfits.items()}
    entries |= {
        "held_out": tested is not None,
        "error": listed(np.sqrt(squares.sum() / total)),
        "horizon": float(max(part.t[-1] - part.t[0] for part in parts) * scaling.time),
        "projection_error": float(np.sqrt(measure.projection_squares() / total)),
        "forecast_count": len(parts),
        "forecasts": [
            _saved_forecast(parts[k], measure.coordinates(paths[k]), relative_errors[k])
            for k in saved
        ],
    }
    return Errors(entries, misfits.get("held_out_misfit", 0.0))


@dataclass(frozen=True, eq=False)
class _Measure:
    """Measures scaled forecasts of `parts` in the user's states, through any `blind` basis."""

    parts: Runs
    validator: Validator
    scaling: Scaling
    blind: BlindDecoding | None

    def squares(self, paths: list[Array]) -> Array:
        """Return each part's sum of squared errors."""
        if self.blind is None:
            return self.scaling.unit**2 * self.validator.squares(self.parts, paths)
        return np.array(list(map(self.blind.squares, self.parts, paths)))

    def misfit(self, squares: Array) -> float:
        """Return the misfit that the parts' `squares` amount to."""
        return self.validator.relative(self.parts, squares.sum() / self.scaling.unit**2)

    def projection_squares(self) -> float:
        """Return the sum of the squared errors of merely projecting the parts."""
        if self.blind is not None:
            return sum(self.blind.projection_squares(part).sum() for part in self.parts)
        lost = sum(part.lost.sum() for part in self.parts if part.lost is not None)
        return self.scaling.unit**2 * lost

    def coordinates(self, path: Array) -> Array:
        """Return a forecast in the coordinates of the basis that decodes it."""
        return self.scaling.undo(path) if self.blind is None else self.blind.coordinates(path)


def _linear_misfit(forecasters: Forecasters, measure: _Measure, rtol: float) -> float:
    """Return the least misfit of the linear models."""
    least = np.inf
    for forecast in forecasters.linear():
        misfit = measure.misfit(measure.squares(forecast(measure.parts, _LOOSE_RTOL)))
        if misfit < _POOR_LINEAR and rtol < _LOOSE_RTOL:
            misfit = measure.misfit(measure.squares(forecast(measure.parts, rtol)))
        least = min(least, misfit)
    return least


def _median_and_worst(errors: Array) -> list[int]:
    """Return the indices of the median and of the largest error, once if they are the same."""
    order = np.argsort(errors, kind="stable")
    median = order[(len(errors) - 1) // 2]
    worst = order[-1]
    return [median] if median == worst else [median, worst]


def _first_diverging(forecast: Forecaster, parts: Runs) -> int:
    """Return the index of the first part whose forecast diverges on its own, or 0 if none does."""
    for k, part in enumerate(parts):
        path = forecast([part], _LOOSE_RTOL)[0]
        if np.isinf(path).any():
            return k
    return 0


def _saved_forecast(part: Run, path: Array, error: float) -> dict[str, Any]:
    """Return a thinned forecast as JSON, for plots of a model that has lost its data."""
    stride = math.ceil(len(part) / _SAVED_SAMPLES)
    return {
        "error": listed(error),
        "times": part.clock[::stride].tolist(),
        "run": part.index,
        "path": listed(path[::stride]),
    }
