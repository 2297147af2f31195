"""Splitting the data into parts to fit, and held-out parts by which models are chosen."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from quadkeras.fitting.runs import Run, Runs, complete, travel
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class HoldoutRules:
    """How much is held out.

    Attributes:
        share: of the runs, or of each run.
        new_share: the most of an update's new samples.
        min_runs: whole runs are held out only from at least this many.
        dominance: for that, all runs together must be at least this many times the longest.
        min_samples: a run of fewer samples is not split.
        resting_speed: a run's end is at rest if it moves at less than this share of the mean speed.
        moving_part: where the extra held-out part of such a run lies, as shares of its path.
    """

    share: float = 0.2
    new_share: float = 0.5
    min_runs: int = 4
    dominance: int = 3
    min_samples: int = 10
    resting_speed: float = 0.25
    moving_part: tuple[float, float] = (0.55, 0.7)


_RULES = HoldoutRules()
# Values that agree to this share are the same, but for rounding in a file.
_SAME = 1e-6


def split(runs: Runs) -> tuple[list[Run], list[Run]]:
    """Split the data for validation.

    Of four or more runs alike in length, whole runs are held out, since users forecast from new
    starts. Otherwise each run's end is.

    Returns:
        The parts to fit, and the parts to hold out. Of too little data, nothing is held out.
    """
    return split_unseen(runs, {})


def split_unseen(runs: Runs, seen: Mapping[int, float]) -> tuple[list[Run], list[Run]]:
    """Do as `split`, but hold out only samples that an earlier model has not been fitted to.

    Args:
        runs: all the data.
        seen: by a run's index, the time up to which that model has seen it.
    """
    firsts = [_last_seen(run, seen) for run in runs]
    lengths = [len(run) for run in runs]
    total = sum(lengths)
    share = min(_RULES.share * (total / (total - sum(firsts))), _RULES.new_share)

    new_runs = [run for run in runs if run.index not in seen]
    are_alike = len(runs) >= _RULES.min_runs and max(lengths) <= total / _RULES.dominance
    if are_alike and len(new_runs) > 1:
        held = _some_runs(new_runs, share)
        held_runs = set(held)
        kept = [run for run in runs if run not in held_runs]
    else:
        kept, held = _split_within_runs(runs, firsts, share)
    # A forecast needs a complete sample to start from.
    held = [run for run in held if complete(run.guess[:-1]).any()]
    if not held:
        return list(runs), []
    return kept, held


def run_marks(runs: Runs) -> Array:
    """Return the times and squared norms of each unscaled run's first, middle and last samples.

    They are enough to know a run again, without keeping it. One sample would not be, since many
    runs may start or end at the same rest.

    Returns:
        An array `(runs, 2, 3)`.
    """
    marks = []
    for run in runs:
        assert run.norms is not None
        rows = [0, len(run) // 2, -1]
        marks.append([run.t[rows], run.norms[rows]])
    return np.array(marks)


def seen_until(runs: Runs, marks: Array) -> dict[int, float]:
    """Return, by index, the time up to which each unscaled run is one of those with the `marks`.

    It may have grown since, or have lost its beginning.
    """
    times, norms = marks.swapaxes(0, 1)
    seen = {}
    for run in runs:
        assert run.norms is not None
        rows = np.interp(times, run.t, np.arange(len(run))).round().astype(int)
        slack = _SAME * (run.t[-1] - run.t[0])
        is_at_time = abs(run.t[rows] - times) <= slack
        agrees = is_at_time & np.isclose(run.norms[rows], norms, rtol=_SAME, atol=0.0)
        is_outside = (times < run.t[0] - slack) | (times > run.t[-1] + slack)
        is_same = agrees.any(axis=1) & (agrees | is_outside).all(axis=1)
        if is_same.any():
            seen[run.index] = float(times[is_same].max())
    return seen


def _last_seen(run: Run, seen: Mapping[int, float]) -> int:
    """Return the number of the last sample that has been seen, or 0 if none has."""
    if run.index not in seen:
        return 0
    return max(int(run.clock.searchsorted(seen[run.index], side="right")) - 1, 0)


def _some_runs(runs: Runs, share: float) -> list[Run]:
    """Return a `share` of the runs, evenly spread over the list."""
    count = max(round(share * len(runs)), 1)
    midpoints = (np.arange(count) + 0.5) * len(runs) / count
    return [runs[k] for k in midpoints.astype(int)]


def _split_within_runs(runs: Runs, firsts: list[int], share: float) -> tuple[list[Run], list[Run]]:
    """Cut each run into parts that are fitted and held out in turn. Neighbours share a sample.

    Args:
        runs: all the data.
        firsts: for each run, the sample before which nothing is held out.
        share: of the samples from there on.
    """
    kept = []
    held = []
    for run, first in zip(runs, firsts, strict=True):
        edges = [0, *(first + edge for edge in _edges(run[first:], share)[1:])]
        parts = [run[begin : end + 1] for begin, end in pairwise(edges)]
        kept += parts[::2]
        held += parts[1::2]
    return kept, held


def _edges(run: Run, share: float) -> list[int]:
    """Return the samples at which a run's parts begin and end."""
    last = len(run) - 1
    if len(run) < _RULES.min_samples:
        return [0, last]
    tail = round((1 - share) * last)
    path = travel(run)
    path_length = path[-1]
    # The end of a run that has come to rest tests nothing, so a moving part is held out too.
    if path_length - path[tail] < share * _RULES.resting_speed * path_length:
        begin, end = np.searchsorted(path, [each * path_length for each in _RULES.moving_part])
        # Two steps must be left to fit on either side of it.
        if 2 <= begin < end <= tail - 2:
            return [0, begin, end, tail, last]
    return [0, tail, last]
