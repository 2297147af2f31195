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

# The share of samples with gaps that may simply be left out: of a field, and of a few states, which
# tell little of each other.
_DISPENSABLE_OF_FIELD = 0.05
_DISPENSABLE_OF_FEW_STATES = 0.5
# The rank grows once a round leaves more than this share of the last round's squared error.
_SLOW = 0.8
# At the last rank, the rounds end once they leave more than this share.
_SETTLED = 0.98
# A relative squared error below this cannot be improved.
_EXACT = 1e-20
_RANK_GROWTH = 1.5
_MOST_ROUNDS = 60


def usable(basis: Basis, runs: Matrices, columns: list[Array]) -> tuple[Samples, bool]:
    """Return the samples for a POD, and whether they have gaps.

    If few samples have gaps, those are left out. Otherwise only the emptiest ones are.
    """
    always_missing, gaps_by_run = holes(runs)
    gap_counts = np.concatenate(gaps_by_run)
    n_measured = np.sum(~always_missing)
    basis = basis._without(always_missing)

    dispensable = _DISPENSABLE_OF_FIELD if n_measured > FIELD else _DISPENSABLE_OF_FEW_STATES
    if np.mean(gap_counts > 0) <= dispensable:
        return Samples(basis, runs, columns, keep=gap_counts == 0), False
    typical_gaps = np.median(gap_counts[gap_counts < n_measured])
    most_gaps = max(n_measured / 2, typical_gaps)
    return Samples(basis, runs, columns, keep=gap_counts <= most_gaps), True


def filled(
    samples: Samples, fit: Callable[[Samples, int], Basis], rank: int, energy: float | None
) -> Samples:
    """Return `samples` with a guess in their gaps.

    Args:
        samples: with gaps.
        fit: gives a basis of a given rank for samples whose gaps are filled.
        rank: the highest rank to use.
        energy: if given, the rank stops rising once the basis holds this share of the values.
    """
    candidates = samples.keep
    gap_counts = np.concatenate(holes(samples.runs)[1])
    known_shares = 1 - gap_counts / np.sum(~samples.basis.missing)

    # The first guess is the mean, with no vectors.
    no_z = np.empty((len(candidates), 0))
    no_vectors = np.empty((samples.basis.n, 0))
    samples = replace(samples, guess=Guess(samples.mean(), no_z, no_vectors))

    present_rank = 1
    last_error = np.inf
    for _ in range(_MOST_ROUNDS):
        basis = fit(samples, present_rank)
        samples, error = _refilled(samples, basis, candidates, known_shares)

        is_last_rank = (
            present_rank >= rank or basis.n < present_rank or error <= 1 - (energy or 1.0)
        )
        stalled = error > (_SETTLED if is_last_rank else _SLOW) * last_error or error < _EXACT
        if not stalled:
            last_error = error
        elif is_last_rank:
            break
        else:
            present_rank = min(int(_RANK_GROWTH * present_rank) + 1, rank)
            last_error = np.inf
    return samples


def _refilled(
    samples: Samples, basis: Basis, candidates: Array, known_shares: Array
) -> tuple[Samples, float]:
    """Fill the gaps from `basis`, and keep those `candidates` whose coordinates are determined.

    Returns:
        The new samples, and the share of their energy that the basis misses. For that, each
        sample's error is scaled up from its `known_shares` of the values to all of them.
    """
    projected = project(basis, samples.runs)
    z = np.concatenate([run.z for run in projected])
    errors = np.concatenate([run.lost for run in projected])
    keep = candidates & np.isfinite(z).all(axis=1)
    if not keep.any():
        raise ValueError(
            f"No sample has enough values to tell {basis.n} coordinates. Choose a lower rank "
            "or energy, or drop the states that have most gaps."
        )

    assert basis.vectors is not None
    offset = np.zeros(samples.basis.n) if basis.mean is None else basis.mean
    guess = Guess(offset, z * basis.scales, basis.vectors)
    missed = np.sum(errors[keep] / known_shares[keep])
    captured = np.sum((z[keep] * basis.weights) ** 2)
    return replace(samples, keep=keep, guess=guess), missed / (missed + captured)
