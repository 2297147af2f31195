"""A basis that has not seen the held-out samples, through which forecasts of those are judged."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.parts import Part, PartChain
from quadkeras.coordinates.pod import POD
from quadkeras.coordinates.resting import fit_at_rest
from quadkeras.data import Trajectories
from quadkeras.data.streaming.lazy import frozen
from quadkeras.data.streaming.plans import compact
from quadkeras.data.survey import surveying
from quadkeras.utils.typing import Array

# So that it costs little, the basis is fitted to about this many samples for each of its vectors,
# or to the second number if that is more.
_SAMPLES_A_VECTOR = 100
_FEWEST_SAMPLES = 1000


def blind_basis(part: Part, data: Trajectories, rank: int, kept: Array) -> Basis | None:
    """Fit `part`, which reduces the states, to some of the samples.

    Args:
        part: the user's.
        data: all runs.
        rank: the most vectors of a POD. There are fewer if those samples have a lower rank.
        kept: the numbers of the samples that it may see, counted through all runs, in order.

    Returns:
        The basis, or None if those samples give none, as when they are all zero.
    """
    count = max(_SAMPLES_A_VECTOR * rank, _FEWEST_SAMPLES)
    if len(kept) > count:
        # One at random from each stretch, since even steps could keep in step with an oscillation.
        edges = np.linspace(0, len(kept), count + 1).astype(int)
        kept = kept[np.random.default_rng(0).integers(edges[:-1], edges[1:])]
    some = copy(data)
    some.states = samples_at(data.states, kept)
    some.times = samples_at(data.times, kept)

    *others, last = part._parts()
    choices = [last]
    if isinstance(last, POD):
        choices = [replace(last, rank=rank, energy=None), replace(last, rank=None, energy=1.0)]
    for resized in choices:
        with suppress(ValueError):
            return surveying(some, partial(fit_at_rest, PartChain((*others, resized))))
    return None


def samples_at(runs: Sequence[Array], rows: Array) -> tuple[Array, ...]:
    """Return each run's samples among the sorted `rows`, if it has any. Lazy ones stay lazy."""
    firsts = np.cumsum([0, *map(len, runs)])
    rows_by_run = np.split(rows, rows.searchsorted(firsts[1:-1]))
    return tuple(
        frozen(run[compact(own - first)])
        for run, own, first in zip(runs, rows_by_run, firsts, strict=False)
        if len(own)
    )


def change_of_basis(old: Basis, new: Basis) -> tuple[Array, Array]:
    """Return `M` and `b`, for which `z @ M + b` are the `new` coordinates of `old.decode(z)`.

    Those of lifted variables, which are never decoded, are left at 0.
    """
    encoding = new._encoding(slice(new.n_states)) / new.scales
    return old._decoding @ encoding, np.nan_to_num(old._origin - new._origin) @ encoding
