"""The part of the user's states that a reducing basis misses, taken as noise in each state.

Its deviation is a pattern over the states, times a size that depends on the coordinates: a basis
misses more of a sharp front than of what is left when that has died away.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from quadkeras.coordinates import Basis
from quadkeras.data import Trajectories
from quadkeras.data.grid import packed, unpacked
from quadkeras.fitting.runs import complete, spread
from quadkeras.utils.typing import Array

# It is measured on this many samples, or on as few as hold this many numbers.
_SAMPLES = 200
_NUMBERS = 2_000_000
_LEAST_SAMPLES = 4
# The size at some coordinates is the root mean square of this many nearest samples' sizes.
_NEIGHBOURS = 4
# At most this many values of the pattern are saved. Beyond, neighbouring states share one.
_SAVED = 20_000


@dataclass(frozen=True, eq=False)
class MissedPart:
    """What a basis misses of some samples.

    Attributes:
        pattern: `(N,)`, each state's deviation at a size of 1.
        coordinates: `(samples, r)`, of the samples.
        sizes: `(samples,)`, the root mean square of what is missed of each.
    """

    pattern: Array
    coordinates: Array
    sizes: Array

    @classmethod
    def of(
        cls, basis: Basis, saved: dict[str, Any] | None, past: Array | None
    ) -> "MissedPart | None":
        """Return what is known of the missed part, or None if there is none or nothing is known.

        Args:
            basis: the model's.
            saved: from `excerpt`, if the model keeps that.
            past: `(w, N)`, the user's states before a forecast, if there are any. Where the basis
                misses more of these than is usual, it is taken to go on doing so.
        """
        if not basis.reduces:
            return None
        of_past = None
        if past is not None:
            of_past = _measured(basis, past[spread(len(past), _sample_count(basis))])
        if saved is None:
            return of_past

        pattern = np.repeat(unpacked(saved["pattern"]), _group_size(basis))[: basis.n_states]
        usual = cls(pattern, unpacked(saved["coordinates"]), unpacked(saved["sizes"]))
        if of_past is None:
            return usual
        expected = np.maximum(usual._sizes_at(of_past.coordinates), 1e-300)
        return replace(usual, sizes=usual.sizes * max(np.median(of_past.sizes / expected), 1.0))

    def deviations(self, y: Array, columns: Array | None) -> Array:
        """Return those `(..., states)` of all states or some `columns`, at the coordinates `y`."""
        pattern = self.pattern if columns is None else self.pattern[columns]
        return self._sizes_at(y)[..., None] * pattern

    def _sizes_at(self, y: Array) -> Array:
        ranks = 1 + np.arange(min(_NEIGHBOURS, len(self.sizes)))
        _, nearest = self._tree.query(np.nan_to_num(y), ranks)
        return np.sqrt(np.mean(self.sizes[nearest] ** 2, axis=-1))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.coordinates)


def excerpt(basis: Basis, data: Trajectories) -> dict[str, Any] | None:
    """Measure the missed part on samples from all over the `data`, as JSON, if there is one."""
    if not basis.reduces:
        return None
    lengths = np.array([len(times) for times in data.times])
    ends = np.cumsum(lengths)
    chosen = spread(ends[-1], _sample_count(basis))
    runs = ends.searchsorted(chosen, "right")
    rows = chosen - (ends - lengths)[runs]
    parts = [np.asarray(data.states[run][rows[runs == run]], float) for run in np.unique(runs)]
    missed = _measured(basis, np.concatenate(parts))
    if missed is None:
        return None

    firsts = np.arange(0, basis.n_states, _group_size(basis))
    pooled = np.add.reduceat(missed.pattern**2, firsts) / np.diff(firsts, append=basis.n_states)
    return {
        "pattern": packed(np.sqrt(pooled).astype(np.float32)),
        "coordinates": packed(missed.coordinates),
        "sizes": packed(missed.sizes),
    }


def _measured(basis: Basis, x: Array) -> MissedPart | None:
    """Return what the basis misses of the samples `x`, or None if all have too many gaps."""
    y = basis.encode(x)
    is_usable = complete(y)
    if not is_usable.any():
        return None
    y = y[is_usable]
    residuals = x[is_usable] - basis.decode(y)
    is_known = np.isfinite(residuals)
    squares = np.where(is_known, residuals, 0.0) ** 2
    mean_squares = squares.sum(axis=1) / np.maximum(is_known.sum(axis=1), 1)

    # Every sample counts alike in the pattern, whatever its size.
    shares = squares / np.maximum(mean_squares, 1e-300)[:, None]
    counts = is_known.sum(axis=0)
    variances = np.where(counts, shares.sum(axis=0) / np.maximum(counts, 1), 1.0)
    return MissedPart(np.sqrt(variances), y, np.sqrt(mean_squares))


def _sample_count(basis: Basis) -> int:
    return int(np.clip(_NUMBERS // basis.n_states, _LEAST_SAMPLES, _SAMPLES))


def _group_size(basis: Basis) -> int:
    return -(-basis.n_states // _SAVED)
