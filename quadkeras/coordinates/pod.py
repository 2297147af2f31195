"""Proper orthogonal decomposition: the subspace of a given rank that holds most of the data."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from numbers import Real

import numpy as np

from quadkeras.arguments import positive, whole
from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.features import lifted
from quadkeras.coordinates.parts import Part
from quadkeras.coordinates.spectrum import GRAM_REACH, decompose, leading
from quadkeras.data import Trajectories
from quadkeras.typing import Array


@dataclass(frozen=True)
class POD(Part):
    """Asks for the leading singular vectors of the data as a basis. No mean is removed.

    Each block of variables has vectors of its own, and the rank goes to the largest singular
    values of all blocks. Every block of original states gets at least one vector. Samples with a
    missing value are left out.

    Example:
        >>> data = Trajectories([[3.0, 4.0], [6.0, 8.0]], 0.1)
        >>> POD(1).fit(data).vectors
        array([[0.6],
               [0.8]])

    Args:
        rank: the number of vectors, over all blocks.
        energy: instead of `rank`, the share of the data's sum of squares to keep, such as 0.9999.
        blocks: for stacked variables, the number of equal blocks, or the size of each. Every
            `Lift` adds a block for each block that it draws on.
        scales: what each block is divided by, lifted ones last; or `"auto"`, which gives all
            blocks the same sum of squares. By default 1.
    """

    rank: int | None = None
    _: KW_ONLY
    energy: float | None = None
    blocks: int | Sequence[int] = 1
    scales: Sequence[float] | str | None = None
    _place = 2

    def __post_init__(self) -> None:
        rank, energy, blocks, scales = self.rank, self.energy, self.blocks, self.scales
        if (rank is None) == (energy is None):
            raise ValueError("Give either a rank, as in POD(20), or POD(energy=0.9999).")
        if rank is not None:
            whole("rank", rank)
        if energy is not None and not (isinstance(energy, Real) and 0 < energy <= 1):
            raise ValueError(f"The energy is {energy!r}. Give a share in (0, 1], such as 0.9999.")
        if isinstance(blocks, Sequence | np.ndarray):
            object.__setattr__(self, "blocks", tuple(whole("A block's size", k) for k in blocks))
        else:
            object.__setattr__(self, "blocks", whole("blocks", blocks))
        if isinstance(scales, Sequence | np.ndarray) and not isinstance(scales, str):
            object.__setattr__(self, "scales", tuple(positive("A scale", s) for s in scales))
        elif scales not in (None, "auto"):
            raise ValueError(f'The scales are {scales!r}. Give one number a block, or "auto".')

    def _extend(self, basis: Basis, data: Trajectories) -> Basis:
        columns, originals = self._columns(basis)
        blocks, peaks = _samples(basis, data, columns)
        if not peaks[:originals].all():
            raise ValueError(
                "POD needs nonzero samples without missing values, and "
                + ("the data have" if originals == 1 else f"block {np.argmin(peaks) + 1} has")
                + " none. Fill the gaps, or drop the states that are zero or have most gaps."
            )
        scales = self._scales(blocks, peaks)
        units = peaks / scales
        # With so little energy to drop, the Gram matrix's rounding would count.
        tail = self.energy is not None and 1 - self.energy < GRAM_REACH**2
        for exact in (True,) if tail else (False, True):
            found = [decompose(block, exact=exact) for block in blocks]
            values = [unit * each for unit, (each, _) in zip(units, found, strict=True)]
            ranks = self._share(values, originals)
            kept = np.concatenate([each[:rank] for each, rank in zip(values, ranks, strict=True)])
            if len(kept) >= (self.rank or 0) and kept.min() >= GRAM_REACH * kept.max():
                break
        if len(kept) < (self.rank or 0):
            raise ValueError(
                f"A rank of {self.rank} is above the data's own: {len(blocks[0])} complete samples "
                f"of {basis.n} states have numerical rank {len(kept)}. "
                f"Choose a rank of at most {len(kept)}."
            )
        vectors, ends = np.zeros((basis.n, len(kept))), np.cumsum(ranks)
        for k in np.flatnonzero(ranks):
            own = leading(blocks[k], found[k][1], ranks[k])
            vectors[columns[k], ends[k] - ranks[k] : ends[k]] = own
        return replace(
            basis,
            vectors=vectors,
            scales=np.repeat(scales, ranks),
            names=None,
            singular_values=kept,
            _spectra=partial(_spectra, basis, data, columns, units),
        )

    def _columns(self, basis: Basis) -> tuple[list[Array], int]:
        """Each block's variables, and the number of blocks of original states."""
        n, blocks = basis.n_states, self.blocks
        sizes = [n // blocks] * min(blocks, n) if isinstance(blocks, int) else blocks
        if sum(sizes) != n:
            raise ValueError(
                f"blocks={blocks} does not fit {n} states. Give a number that divides {n}, or "
                f"sizes that add up to {n}. Lifted variables do not count."
            )
        if self.rank is not None and self.rank < len(sizes):
            raise ValueError(
                f"A rank of {self.rank} leaves one of {len(sizes)} blocks without a vector. "
                f"Choose a rank of at least {len(sizes)}."
            )
        labels = np.repeat(np.arange(len(sizes)), sizes)
        for feature in basis._features:
            sources = labels[np.array(feature.columns)]
            own = np.unique(sources, axis=1, return_inverse=True)[1].ravel()
            labels = np.concatenate([labels, labels.max() + 1 + own])
        return [np.flatnonzero(labels == k) for k in range(labels.max() + 1)], len(sizes)

    def _scales(self, blocks: list[Array], peaks: Array) -> Array:
        if self.scales == "auto":
            sizes = peaks * [np.linalg.norm(block) / np.sqrt(len(block)) for block in blocks]
            return np.where(sizes > 0, sizes, 1.0)
        if self.scales is not None and len(self.scales) != len(blocks):
            raise ValueError(
                f"Got {len(self.scales)} scales for {len(blocks)} blocks. "
                "Give one a block, the lifted ones last."
            )
        return np.ones(len(blocks)) if self.scales is None else np.array(self.scales)

    def _share(self, values: list[Array], originals: int) -> Array:
        """Each block's number of vectors."""
        owners = np.repeat(np.arange(len(values)), [len(each) for each in values])
        pooled = np.concatenate(values)
        owed = np.isin(np.arange(len(pooled)), np.searchsorted(owners, np.arange(originals)))
        order = np.lexsort((-pooled, ~owed))
        rank = self.rank
        if self.energy is not None:
            tails = np.cumsum((pooled[order][::-1] / pooled.max()) ** 2)[::-1]
            rank = max(int(np.sum(tails > (1 - self.energy) * tails[0])), originals)
        return np.bincount(owners[order[:rank]], minlength=len(values))


def _samples(basis: Basis, data: Trajectories, columns: list[Array]) -> tuple[list[Array], Array]:
    """Each block's complete samples over their largest size, and those sizes."""
    samples = np.concatenate(data.states)
    if np.isnan(samples.max()):
        samples = samples[~np.isnan(samples).any(axis=1)]
    samples = lifted(basis._shifted(samples), basis._features)
    blocks = [samples] if len(columns) == 1 else [samples.take(own, axis=1) for own in columns]
    peaks = np.array([max(block.max(initial=0.0), -block.min(initial=0.0)) for block in blocks])
    for block, peak in zip(blocks, peaks, strict=True):
        block /= peak or 1.0  # squares neither overflow nor vanish
    return blocks, peaks


def _spectra(
    basis: Basis, data: Trajectories, columns: list[Array], units: Array
) -> tuple[Array, ...]:
    blocks = zip(units, _samples(basis, data, columns)[0], strict=True)
    return tuple(unit * decompose(block, exact=True)[0] for unit, block in blocks)
