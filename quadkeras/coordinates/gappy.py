"""Gappy POD: the gaps are filled from a basis, and the basis is fitted to the result, in turn.

See Everson and Sirovich, J. Opt. Soc. Am. A 12, 1995. The rank grows by stages, as in Beckers and
Rixen, J. Atmos. Oceanic Technol. 20, 2003: spare vectors would learn the first, poor guesses.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.projection import project
from quadkeras.coordinates.samples import Guess, Samples
from quadkeras.data.gaps import FIELD
from quadkeras.data.streaming.passes import Matrices
from quadkeras.data.survey import holes
from quadkeras.utils.typing import Array

# The share of samples that may simply be left out: of a field, and of a few states, which tell
# little of each other.
_DISPENSABLE = 0.05, 0.5
# The rank grows once a round leaves this share of the squared error. At the last rank, the rounds
# end once they leave the second.
_SLOW, _SETTLED = 0.8, 0.98
_GROWTH, _MOST_ROUNDS = 1.5, 60


def usable(basis: Basis, runs: Matrices, columns: list[Array]) -> tuple[Samples, bool]:
    """The samples for a POD, and whether they have gaps."""
    mask, counts = holes(runs)
    gaps, live, basis = np.concatenate(counts), np.sum(~mask), basis._without(mask)
    if np.mean(gaps > 0) <= _DISPENSABLE[int(live <= FIELD)]:
        return Samples(basis, runs, columns, gaps == 0), False
    most = max(live / 2, np.median(gaps[gaps < live]))
    return Samples(basis, runs, columns, gaps <= most), True


def filled(
    samples: Samples, fit: Callable[[Samples, int], Basis], rank: int, energy: float | None
) -> Samples:
    """`samples` with a guess in their gaps, from bases that `fit` gives for a rank.

    The rank rises to `rank`, or until the basis holds the share `energy` of the values.
    """
    keep, size, last = samples.keep, 1, np.inf
    present = 1 - np.concatenate(holes(samples.runs)[1]) / np.sum(~samples.basis.missing)
    nothing = np.empty((len(keep), 0)), np.empty((samples.basis.n, 0))
    samples = replace(samples, guess=Guess(samples.mean(), *nothing))
    for _ in range(_MOST_ROUNDS):
        basis = fit(samples, size)
        found = project(basis, samples.runs)
        z, lost = (np.concatenate([getattr(run, name) for run in found]) for name in ("z", "lost"))
        if not (told := keep & np.isfinite(z).all(axis=1)).any():
            raise ValueError(
                f"No sample has enough values to tell {basis.n} coordinates. Choose a lower rank "
                "or energy, or drop the states that have most gaps."
            )
        assert basis.vectors is not None
        offset = np.zeros(samples.basis.n) if basis.mean is None else basis.mean
        samples = replace(samples, keep=told, guess=Guess(offset, z * basis.scales, basis.vectors))
        missed = np.sum(lost[told] / present[told])
        error = missed / (missed + np.sum((z[told] * basis.weights) ** 2))
        enough = size >= rank or basis.n < size or error <= 1 - (energy or 1.0)
        if error > (_SETTLED if enough else _SLOW) * last or error < 1e-20:
            if enough:
                break
            size, error = min(int(_GROWTH * size) + 1, rank), np.inf
        last = error
    return samples
