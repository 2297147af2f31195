"""A bounded part of very long data, so that most steps of a fit cost the same for any length."""

from collections.abc import Iterator

import numpy as np

from quadkeras.fitting.runs import Run, Runs

_STRETCHES = 16


def pieces(runs: Runs, size: int, overlap: int = 0) -> Iterator[Run]:
    """Views of up to `size + overlap` samples, which cover `runs`."""
    for run in runs:
        for first in range(0, max(len(run) - max(overlap, 1), 1), size):
            yield run[first : first + size + overlap]


def thinned(runs: Runs, most: int) -> Runs:
    """Stretches of about `most` samples in all: from all over, and more where the states move."""
    total = sum(map(len, runs))
    if total <= most:
        return runs
    parts = list(pieces(runs, most // _STRETCHES))
    ranges = np.array([np.fmax.reduce(part.x) - np.fmin.reduce(part.x) for part in parts])
    # A stretch that lacks a state altogether teaches nothing.
    motion = np.nan_to_num((ranges / (np.fmax.reduce(ranges) + 1e-300)).mean(axis=1), nan=-1)
    lengths = np.array([len(part) for part in parts])
    shares = np.where(motion < 0, 0, motion + motion.clip(0).mean()) * lengths + 1e-300
    count = most * len(parts) // total
    while True:
        marks = np.linspace(1e-9, 1, count, endpoint=False) * shares.sum()
        chosen = np.unique(shares.cumsum().searchsorted(marks))
        # Among runs of very different lengths, the marks fall on the long ones.
        if lengths[chosen].sum() <= 1.2 * most:
            return [parts[k] for k in chosen]
        count //= 2


def groups(runs: Runs, most: int) -> Iterator[list[Run]]:
    """All of `runs`, in lists of about `most` samples. Every three in a row are together once."""
    group, size = list[Run](), 0
    for piece in pieces(runs, most, overlap=2):
        group.append(piece)
        if (size := size + len(piece)) >= most:
            yield group
            group, size = [], 0
    if group:
        yield group
