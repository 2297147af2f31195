"""Choosing a turbulent field's closure, by its likelihood and by the variance of its drawn runs."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quadkeras.algorithms.search import CandidateSearch
from quadkeras.api.preparing import Prepared
from quadkeras.export.snapshot import Snapshot
from quadkeras.fitting.runs import Runs, longest, some_states
from quadkeras.fitting.thinning import thinned
from quadkeras.results.closure import Closure, closures_of
from quadkeras.results.random_paths import RandomPaths
from quadkeras.results.scaled import Record, ScaledModel

# The regression takes at most this many numbers of the data.
_MOST_NUMBERS = 400_000
# The variance is that of this many draws from all over the data, of at most so many intervals.
_DRAWS = 24
_MOST_INTERVALS = 2000
# Their scaled length. A closure whose loads are below this share of the rates only adds detail to a
# model whose long runs were judged already, so the second length serves.
_DURATIONS = (100.0, 20.0)
_SLIGHT = 0.05
# Those draws miss by up to this factor by chance. Beyond the second, the variance is wrong.
_BY_CHANCE = 1.08
WRONG_VARIANCE = 1.5
# New runs are taken to have no less than this share of the training runs' variance in the basis.
_LEAST_WANTED = 0.85
# The rates of damping, or of growth, that are tried until the variance has passed the data's.
_DAMPINGS = (0.01, 0.03, 0.1, 0.3, 1.0)


class Closed(NamedTuple):
    """A closure, and the variance of its drawn runs over that of the data in the basis.

    Attributes:
        wanted: the ratio that it should have.
    """

    closure: Closure
    variance_ratio: float
    wanted: float

    @property
    def miss(self) -> float:
        """The factor by which the variance is too large or too small."""
        return max(self.variance_ratio / self.wanted, self.wanted / self.variance_ratio)


def best_closure(
    snapshot: Snapshot, data: Prepared, projection_error: float, seed: int
) -> Closed | None:
    """Return the likeliest closure that keeps the data's variance, or None if none can be fitted.

    A regression on single steps does not settle the variance of long runs. If no memory gets it
    right, the nearest gets the damping that does.

    Args:
        snapshot: the model.
        data: as they were fitted.
        projection_error: that of the held-out parts, in a basis that has not seen them.
        seed: of the draws.
    """
    model = ScaledModel(snapshot, snapshot.observation)
    # Such data are not whitened, so the model and the fit have the same units.
    runs = thinned(data.runs, _MOST_NUMBERS // snapshot.layout.n)
    closures = closures_of(model, runs)
    if not closures:
        return None

    wanted = _wanted_ratio(data.runs, projection_error)

    def drawn(closure: Closure) -> Closed:
        return Closed(closure, _variance_ratio(model, closure, data, seed), wanted)

    search = CandidateSearch(
        drawn, None, score=lambda each: each.miss, is_enough=lambda each: each.miss <= _BY_CHANCE
    )
    search.run(closures)
    if search.best.miss > _BY_CHANCE:
        search.run(_with_dampings(search.best, search))
    return search.best


def _with_dampings(start: Closed, search: CandidateSearch[Closure, Closed]) -> Iterator[Closure]:
    """Yield ever more damped closures for the `search`, and then one between the last two."""
    sign = np.sign(start.variance_ratio - start.wanted)
    before = start
    for damping in _DAMPINGS:
        yield replace(start.closure, damping=np.array(sign * damping))
        latest = search.results[-1]
        first, second = np.log([before.variance_ratio, latest.variance_ratio]) - np.log(
            start.wanted
        )
        if first * second < 0:
            share = first / (first - second)
            between = (1 - share) * before.closure.damping + share * latest.closure.damping
            yield replace(start.closure, damping=np.array(between))
            return
        before = latest


def _wanted_ratio(runs: Runs, projection_error: float) -> float:
    """Return the share of the training runs' variance that a new run will have in the basis.

    A basis holds too much of the runs that it was made from, and one from fewer runs holds too
    little of the others. The geometric mean of the two is taken.
    """
    lost = sum(run.lost.sum() for run in runs if run.lost is not None)
    held = sum(np.nansum(run.x**2) for run in runs)
    share = max(1 - projection_error**2, 0.0) * (1 + lost / held)
    return float(np.clip(np.sqrt(share), _LEAST_WANTED, 1.0))


def _variance_ratio(model: ScaledModel, closure: Closure, data: Prepared, seed: int) -> float:
    """Draw long runs from samples of the data, and compare their variance with the data's."""
    duration = _DURATIONS[bool(np.linalg.norm(closure.deviations) < _SLIGHT)]
    intervals = min(int(duration / closure.interval) + 2, _MOST_INTERVALS)
    times = closure.interval * model.snapshot.time_scale * np.arange(intervals)
    run = longest(data.runs)
    # All draws have one value of any parameters.
    parameters = None if run.drive is None else run.drive.parameters
    starts = some_states(data.runs if parameters is None else [run])
    starts = starts[np.linspace(0, len(starts) - 1, _DRAWS).astype(int)]
    first = Record(data.scaling.undo(starts[:1]), times[:1], None, parameters)
    tables = model.system.coefficients[None]
    paths = RandomPaths(model, tables, _DRAWS, None, np.random.default_rng(seed), closure=closure)
    settled = paths.from_each(starts, first, times)[:, intervals // 4 :]
    ratio = np.concatenate(settled).var(axis=0).sum() / _variance(data.runs)
    return float(np.clip(np.nan_to_num(ratio, nan=np.inf), 1e-12, 1e12))


def _variance(runs: Runs) -> float:
    states = np.concatenate([run.x for run in runs])
    return float(np.nanvar(states, axis=0).sum())
