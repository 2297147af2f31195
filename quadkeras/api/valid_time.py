"""For how long a forecast of chaos stays near the data."""

import numpy as np

from quadkeras.api.replay import Forecasters
from quadkeras.fitting.runs import Run, Runs, complete, spread, typical_step

# A forecast is valid until its error reaches this share of the data's motion.
_VALID_ERROR = 0.5
_STARTS = 16
# The scaled lengths of the forecasts, which are tried in turn until most of them fail.
_DURATIONS = (8.0, 32.0, 128.0)
_RTOL = 1e-6


def valid_steps(forecasters: Forecasters) -> int:
    """Return the median number of samples for which a forecast stays valid.

    It is that of the held-out parts, if there are any. The error and the motion are those inside
    any basis, since what it misses would end every forecast at once.
    """
    data = forecasters.data
    runs = data.runs if forecasters.tested is None else data.held
    forecast = forecasters.tested or forecasters.returned
    weights = data.scaling.weights
    variances = np.nanvar(np.concatenate([run.guess for run in data.runs]), axis=0)
    limit = _VALID_ERROR**2 * variances @ weights**2
    room = max(map(len, runs)) // 2

    for duration in _DURATIONS:
        length = int(np.clip(duration / typical_step(runs), 1, room))
        parts = _stretches(runs, length)
        steps = []
        for part, path in zip(parts, forecast(parts, _RTOL), strict=True):
            squares = np.where(np.isnan(part.guess), 0.0, path - part.guess) ** 2 @ weights**2
            steps.append(np.append(squares <= limit, False).argmin())
        if np.median(steps) <= length or length == room:
            break
    return int(np.median(steps))


def _stretches(runs: Runs, length: int) -> list[Run]:
    """Return stretches of `length` steps from all over the `runs`. They may overlap."""
    starts = [(run, row) for run in runs for row in np.flatnonzero(complete(run.guess[:-length]))]
    chosen = [starts[k] for k in spread(len(starts), _STARTS)]
    return [run[row : row + length + 1] for run, row in chosen]
