"""A bounded part of very long data, so that most steps of a fit cost the same for any length."""

from collections.abc import Iterator

import numpy as np

from quadkeras.fitting.runs import Run, Runs
from quadkeras.utils.typing import Array

# Long runs are thinned to about this many stretches.
_STRETCHES = 16
# The stretches may hold this many times the samples that were asked for.
_OVERSHOOT = 1.2
_TINY = 1e-300


def pieces(runs: Runs, size: int, overlap: int = 0) -> Iterator[Run]:
    """Yield views that cover `runs`: one every `size` samples, each of up to `size + overlap`."""
    for run in runs:
        # No piece starts within a run's last `overlap` samples, or at its very last.
        stop = max(len(run) - max(overlap, 1), 1)
        for first in range(0, stop, size):
            yield run[first : first + size + overlap]


def thinned(runs: Runs, most: int, stretches: int = _STRETCHES) -> Runs:
    """Choose stretches from all over the data, and more of them where the states move.

    This is systematic sampling: evenly spaced marks fall on the stretches' cumulative weights.

    Args:
        runs: the data.
        most: about how many samples to keep in all.
        stretches: about how many they come in, if the runs are long.

    Returns:
        Views of the chosen stretches, or `runs` itself if it has no more samples than that.
    """
    total = sum(len(run) for run in runs)
    if total <= most:
        return runs
    parts = list(pieces(runs, most // stretches))
    lengths = np.array([len(part) for part in parts])
    weights = _weights_per_sample(parts) * lengths + _TINY

    count = most * len(parts) // total
    while True:
        # The first mark lies just above 0, to pass over leading stretches of no weight.
        marks = np.linspace(1e-9, 1, count, endpoint=False) * weights.sum()
        chosen = np.unique(weights.cumsum().searchsorted(marks))
        if lengths[chosen].sum() <= _OVERSHOOT * most:
            return [parts[k] for k in chosen]
        # Among runs of very different lengths, the marks fall on the long ones.
        count //= 2


def _weights_per_sample(parts: Runs) -> Array:
    """Return each stretch's motion plus the mean of all, so that quiet ones are chosen too.

    Its motion is the mean over the states of its range, as a share of the widest stretch's.
    """
    ranges = np.array([np.fmax.reduce(part.x) - np.fmin.reduce(part.x) for part in parts])
    motion = (ranges / (np.fmax.reduce(ranges) + _TINY)).mean(axis=1)
    # A stretch that lacks a state altogether teaches nothing.
    lacks_a_state = np.isnan(motion)
    motion[lacks_a_state] = 0.0
    return np.where(lacks_a_state, 0.0, motion + motion.mean())


def groups(runs: Runs, most: int) -> Iterator[list[Run]]:
    """Yield all of `runs`, in lists of about `most` samples.

    The pieces overlap by two samples, so that every three in a row are together exactly once.
    """
    group: list[Run] = []
    size = 0
    for piece in pieces(runs, most, overlap=2):
        group.append(piece)
        size += len(piece)
        if size >= most:
            yield group
            group = []
            size = 0
    if group:
        yield group
