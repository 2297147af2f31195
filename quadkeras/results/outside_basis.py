"""The part of the user's states that a reducing basis misses, taken as noise in each state."""

from typing import Any

import numpy as np

from quadkeras.coordinates import Basis
from quadkeras.data import Trajectories
from quadkeras.data.grid import packed, unpacked
from quadkeras.fitting.runs import spread
from quadkeras.utils.typing import Array

# Its size is measured on this many samples, or on as few as hold this many numbers.
_SAMPLES = 128
_NUMBERS = 4_000_000
_LEAST_SAMPLES = 4
# At most this many deviations are saved. Beyond, neighbouring states share one.
_SAVED = 30_000


def measured(basis: Basis, data: Trajectories) -> list[Any] | None:
    """Return each state's deviation on samples from all over the `data`, as JSON.

    It is None if the basis misses nothing.
    """
    if not basis.reduces:
        return None
    lengths = np.array([len(times) for times in data.times])
    ends = np.cumsum(lengths)
    chosen = spread(ends[-1], _sample_count(basis))
    runs = ends.searchsorted(chosen, "right")
    rows = chosen - (ends - lengths)[runs]
    parts = [np.asarray(data.states[run][rows[runs == run]], float) for run in np.unique(runs)]
    variances = _mean_squares(basis, np.concatenate(parts))

    firsts = np.arange(0, len(variances), _group_size(basis))
    pooled = np.add.reduceat(variances, firsts) / np.diff(firsts, append=len(variances))
    return packed(np.sqrt(pooled))


def deviations(basis: Basis, saved: list[Any] | None, past: Array) -> Array | None:
    """Return each state's deviation `(N,)`, or None if the basis misses nothing.

    Args:
        basis: the model's.
        saved: from `measured`, if the model's record has that.
        past: `(w, N)`, the user's states. If the basis misses more of those, that counts.
    """
    if not basis.reduces:
        return None
    of_past = _mean_squares(basis, past[spread(len(past), _sample_count(basis))])
    if saved is None:
        return np.sqrt(of_past)
    of_training = np.repeat(unpacked(saved), _group_size(basis))[: basis.n_states] ** 2
    excess = 1 - of_training.sum() / max(of_past.sum(), 1e-300)
    return np.sqrt(of_training + max(excess, 0.0) * of_past)


def added(x: Array, deviation: Array | None, rng: np.random.Generator) -> Array:
    """Return decoded states `x`, with a draw of what the basis misses."""
    if deviation is None:
        return x
    return x + deviation * rng.standard_normal(x.shape)


def _mean_squares(basis: Basis, x: Array) -> Array:
    """Return `(N,)`: the mean square of what the basis misses of `x`, or 0 where none is known."""
    residuals = x - basis.decode(basis.encode(x))
    is_known = np.isfinite(residuals)
    squares = np.where(is_known, residuals, 0.0) ** 2
    return squares.sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)


def _sample_count(basis: Basis) -> int:
    return int(np.clip(_NUMBERS // basis.n_states, _LEAST_SAMPLES, _SAMPLES))


def _group_size(basis: Basis) -> int:
    return -(-basis.n_states // _SAVED)
