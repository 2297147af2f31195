"""Choosing a turbulent field's closure, by its likelihood and by the variance of its drawn runs."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quadkeras.algorithms.search import CandidateSearch
from quadkeras.api.preparing import Prepared
from quadkeras.export.snapshot import Snapshot
from quadkeras.fitting.runs import Runs, longest
from quadkeras.fitting.thinning import thinned
from quadkeras.results.closure import Closure, closures_of
from quadkeras.results.random_paths import RandomPaths
from quadkeras.results.scaled import Record, ScaledModel

# The regression takes at most this many numbers of the data.
_MOST_NUMBERS = 400_000
# The variance is that of this many draws, over this scaled time or so many intervals.
_DRAWS = 16
_DURATION = 100.0
_MOST_INTERVALS = 2000
# Those miss by up to this factor by chance. Beyond the second, the variance is wrong.
_BY_CHANCE = 1.1
WRONG_VARIANCE = 1.5
# The rates of damping, or of growth, that are tried until the variance has passed the data's.
_DAMPINGS = (0.01, 0.03, 0.1, 0.3, 1.0)


class Closed(NamedTuple):
    """A closure, and the variance of its drawn runs over that of the data in the basis."""

    closure: Closure
    variance_ratio: float

    @property
    def miss(self) -> float:
        """The factor by which the variance is too large or too small."""
        return max(self.variance_ratio, 1 / self.variance_ratio)


def best_closure(snapshot: Snapshot, data: Prepared, seed: int) -> Closed | None:
    """Return the likeliest closure that keeps the data's variance, or None if none can be fitted.

    A regression on single steps does not settle the variance of long runs. If no memory gets it
    right, the nearest gets the damping that does.
    """
    model = ScaledModel(snapshot, snapshot.observation)
    # Such data are not whitened, so the model and the fit have the same units.
    runs = thinned(data.runs, _MOST_NUMBERS // snapshot.layout.n)
    closures = closures_of(model, runs)
    if not closures:
        return None

    def drawn(closure: Closure) -> Closed:
        return Closed(closure, _variance_ratio(model, closure, data, seed))

    search = CandidateSearch(
        drawn, None, score=lambda each: each.miss, is_enough=lambda each: each.miss <= _BY_CHANCE
    )
    search.run(closures)
    if search.best.miss > _BY_CHANCE:
        search.run(_with_dampings(search.best, search))
    return search.best


def _with_dampings(start: Closed, search: CandidateSearch[Closure, Closed]) -> Iterator[Closure]:
    """Yield ever more damped closures for the `search`, and then one between the last two."""
    sign = np.sign(np.log(start.variance_ratio))
    before = start
    for damping in _DAMPINGS:
        yield replace(start.closure, damping=np.array(sign * damping))
        latest = search.results[-1]
        first, second = np.log([before.variance_ratio, latest.variance_ratio])
        if first * second < 0:
            share = first / (first - second)
            between = (1 - share) * before.closure.damping + share * latest.closure.damping
            yield replace(start.closure, damping=np.array(between))
            return
        before = latest


def _variance_ratio(model: ScaledModel, closure: Closure, data: Prepared, seed: int) -> float:
    """Draw long runs from a sample of the data, and compare their variance with the data's."""
    run = longest(data.runs)
    intervals = min(int(_DURATION / closure.interval), _MOST_INTERVALS)
    times = closure.interval * model.snapshot.time_scale * np.arange(intervals)
    parameters = None if run.drive is None else run.drive.parameters
    past = Record(data.scaling.undo(run.guess[:1]), times[:1], None, parameters)
    tables = model.system.coefficients[None]
    paths = RandomPaths(model, tables, _DRAWS, None, np.random.default_rng(seed), closure=closure)
    settled = data.scaling.states(paths.after(past, times)[:, intervals // 4 :])
    ratio = np.concatenate(settled).var(axis=0).sum() / _variance(data.runs)
    return float(np.clip(np.nan_to_num(ratio, nan=np.inf), 1e-12, 1e12))


def _variance(runs: Runs) -> float:
    states = np.concatenate([run.x for run in runs])
    return float(np.nanvar(states, axis=0).sum())
