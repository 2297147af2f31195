"""Splitting the data into parts to fit, and held-out parts by which models are chosen."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from quadkeras.fitting.runs import Run, Runs, complete, travel


@dataclass(frozen=True)
class HoldoutRules:
    """How much is held out.

    Attributes:
        share: of the runs, or of each run.
        min_runs: whole runs are held out only from at least this many.
        dominance: for that, all runs together must be at least this many times the longest.
        min_samples: a run of fewer samples is not split.
        resting_speed: a run's end is at rest if it moves at less than this share of the mean speed.
        moving_part: where the extra held-out part of such a run lies, as shares of its path.
    """

    share: float = 0.2
    min_runs: int = 4
    dominance: int = 3
    min_samples: int = 10
    resting_speed: float = 0.25
    moving_part: tuple[float, float] = (0.55, 0.7)


_RULES = HoldoutRules()


def split(runs: Runs) -> tuple[list[Run], list[Run]]:
    """Split the data for validation.

    Of four or more runs alike in length, whole runs are held out, since users forecast from new
    starts. Otherwise each run's end is.

    Returns:
        The parts to fit, and the parts to hold out. Of too little data, nothing is held out.
    """
    lengths = [len(run) for run in runs]
    if len(runs) >= _RULES.min_runs and max(lengths) <= sum(lengths) / _RULES.dominance:
        kept, held = _split_between_runs(runs)
    else:
        kept, held = _split_within_runs(runs)
    # A forecast needs a complete sample to start from.
    held = [run for run in held if complete(run.guess[:-1]).any()]
    if not held:
        return list(runs), []
    return kept, held


def _split_between_runs(runs: Runs) -> tuple[list[Run], list[Run]]:
    """Hold out whole runs, evenly spread over the list."""
    count = max(round(_RULES.share * len(runs)), 1)
    midpoints = (np.arange(count) + 0.5) * len(runs) / count
    held_indices = set(midpoints.astype(int))
    kept = [run for k, run in enumerate(runs) if k not in held_indices]
    held = [run for k, run in enumerate(runs) if k in held_indices]
    return kept, held


def _split_within_runs(runs: Runs) -> tuple[list[Run], list[Run]]:
    """Cut each run into parts that are fitted and held out in turn. Neighbours share a sample."""
    kept = []
    held = []
    for run in runs:
        parts = [run[first : last + 1] for first, last in pairwise(_edges(run))]
        kept += parts[::2]
        held += parts[1::2]
    return kept, held


def _edges(run: Run) -> list[int]:
    """Return the samples at which a run's parts begin and end."""
    last = len(run) - 1
    if len(run) < _RULES.min_samples:
        return [0, last]
    tail = round((1 - _RULES.share) * last)
    path = travel(run)
    path_length = path[-1]
    # The end of a run that has come to rest tests nothing, so a moving part is held out too.
    if path_length - path[tail] < _RULES.share * _RULES.resting_speed * path_length:
        begin, end = np.searchsorted(path, [share * path_length for share in _RULES.moving_part])
        # Two steps must be left to fit on either side of it.
        if 2 <= begin < end <= tail - 2:
            return [0, begin, end, tail, last]
    return [0, tail, last]
