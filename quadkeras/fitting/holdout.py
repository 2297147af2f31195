"""Which parts of the training data are held out to choose by."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from quadkeras.fitting.runs import Run, Runs, complete, travel


@dataclass(frozen=True)
class Holdout:
    """How much is held out.

    Attributes:
        share: of the runs, or of each run.
        shortest: a run of fewer samples is not split.
    """

    share: float = 0.2
    shortest: int = 10


_RULES = Holdout()


def split(runs: Runs) -> tuple[list[Run], list[Run]]:
    """The parts to fit and the parts to hold out. Too little data holds nothing out.

    Of four or more runs alike in length, whole runs are held out, since users forecast from new
    starts. Otherwise each run's end is.
    """
    lengths = [len(run) for run in runs]
    if len(runs) >= 4 and max(lengths) <= sum(lengths) / 3:
        count = max(round(_RULES.share * len(runs)), 1)
        out = set(((np.arange(count) + 0.5) * len(runs) / count).astype(int))
        kept = [run for k, run in enumerate(runs) if k not in out]
        held = [run for k, run in enumerate(runs) if k in out]
    else:
        kept, held = [], []
        for run in runs:
            edges = _edges(run)
            parts = [run[a : b + 1] for a, b in pairwise(edges)]
            kept += parts[::2]
            held += parts[1::2]
    held = [run for run in held if complete(run.guess[:-1]).any()]
    return (kept, held) if held else (list(runs), [])


def _edges(run: Run) -> list[int]:
    """The samples between which fitted and held-out parts take turns."""
    last = len(run) - 1
    if len(run) < _RULES.shortest:
        return [0, last]
    tail = round((1 - _RULES.share) * last)
    path = travel(run)
    # The end of a run that has come to rest tests nothing, so a moving part is held out too.
    if path[-1] - path[tail] < _RULES.share / 4 * path[-1]:
        begin, end = np.searchsorted(path, [0.55 * path[-1], 0.7 * path[-1]])
        if 2 <= begin < end <= tail - 2:
            return [0, begin, end, tail, last]
    return [0, tail, last]
