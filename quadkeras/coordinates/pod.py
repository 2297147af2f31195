"""Proper orthogonal decomposition: the subspace of a given rank that holds most of the data."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.gappy import filled, usable
from quadkeras.coordinates.parts import Part
from quadkeras.coordinates.samples import Samples
from quadkeras.coordinates.sketch import MAX_RANK, sketched
from quadkeras.coordinates.spectrum import GRAM_REACH, Spectrum, decompose, orthonormal, signed
from quadkeras.data import Trajectories
from quadkeras.data.streaming.passes import any_lazy
from quadkeras.utils.arguments import positive, whole
from quadkeras.utils.memory import check_room
from quadkeras.utils.typing import Array

# Past this many columns, one pass for a Gram matrix takes longer than the few for a sketch.
_WIDEST = 1500
# Below this share of the first singular value, a Gram matrix gives only its rounding.
_GRAM_NOISE = 1e-7
# A quadratic decoder draws on this many times the rank of further vectors.
_FURTHER = 2


@dataclass(frozen=True)
class POD(Part):
    """Proper orthogonal decomposition: a basis of the data's leading singular vectors.

    Each block of variables has vectors of its own, and the rank goes to the largest singular
    values of all blocks. Every block of original states gets at least one vector. States that are
    always NaN are left out, and decoded as NaN. Other gaps are filled from the basis itself.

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
        weights: each state's mass, such as its cell's volume; or those of one of the equal blocks.
            With `M = diag(weights)`, the vectors then have `Vᵀ M V = I`, the coordinates are
            `Vᵀ M x`, and `energy` and all errors are measured by `xᵀ M x`.
        center: remove the mean first, so that `energy` is a share of the motion.
        quadratic: decode with `x = c + V z + W (z ⊗ z)`, if that does better on held-out data. The
            coordinates, and so the dynamics and their proof, stay the same.
    """

    rank: int | None = None
    _: KW_ONLY
    energy: float | None = None
    blocks: int | Sequence[int] = 1
    scales: Sequence[float] | str | None = None
    weights: Sequence[float] | Array | None = field(default=None, repr=False)
    center: bool = False
    quadratic: bool = False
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
        for name in ("center", "quadratic"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} is {value!r}. Give True or False.")
        if self.weights is not None:
            weights = np.asarray(self.weights)
            if weights.dtype.kind not in "iuf" or not (weights.ndim and weights.size):
                raise ValueError(
                    "The weights must be real numbers, one a state, such as cell volumes."
                )
            if (bad := ~(np.isfinite(weights) & (weights > 0)).ravel()).any():
                raise ValueError(
                    f"Weight {bad.argmax()} (counting from 0) is {weights.flat[bad.argmax()]}. "
                    "Give each state a positive, finite weight, or leave the state out."
                )
            object.__setattr__(self, "weights", tuple(weights.astype(float).ravel().tolist()))

    def _extend(self, basis: Basis, data: Trajectories) -> Basis:
        columns, originals = self._columns(basis)
        samples, gappy = usable(replace(basis, mass=self._mass(basis)), data.states, columns)

        def centred(samples: Samples) -> Samples:
            return samples.centred() if self.center else samples

        def rough(samples: Samples, rank: int) -> Basis:
            wanted = replace(self, rank=max(rank, originals), energy=None)
            return wanted._fitted(samples, originals, rough=True)

        if gappy:
            most = self.rank or MAX_RANK
            samples = filled(samples, lambda some, n: rough(centred(some), n), most, self.energy)
        basis = self._fitted(samples := centred(samples), originals, rough=False)
        if self.quadratic:
            basis = replace(
                basis, _further=_beyond(basis, rough(samples, (1 + _FURTHER) * basis.n))
            )
        if basis._features or basis.mean is None:
            return basis
        return replace(basis, shift=basis._origin, mean=None)

    def _fitted(self, samples: Samples, originals: int, rough: bool) -> Basis:
        """A `rough` basis takes the fewest passes, and may fall short of the rank."""
        choose = partial(self._choose, samples.count, originals)
        if any_lazy(samples.runs) and max(samples.widths) > _WIDEST:
            found = sketched(samples, lambda spectra: choose(spectra)[0], self.rank, rough)
            ranks, scales, kept = choose(found)
        else:
            # With so little energy to drop, the Gram matrix's rounding would count.
            tail = self.energy is not None and 1 - self.energy < GRAM_REACH**2
            for exact in (True,) if tail else (False, True):
                found = decompose(samples, exact=exact, count=self.rank)
                ranks, scales, kept = choose(found)
                if len(kept) >= (self.rank or 0) and kept.min() >= GRAM_REACH * kept.max():
                    break
                if rough and kept.min() >= _GRAM_NOISE * kept.max():
                    break
        if not rough and len(kept) < (self.rank or 0):
            raise ValueError(
                f"A rank of {self.rank} is above the data's own: {samples.count} usable samples "
                f"of {samples.basis.n} states have numerical rank {len(kept)}. "
                f"Choose a rank of at most {len(kept)}."
            )
        leading = [each.vectors[:, :rank] for each, rank in zip(found, ranks, strict=True)]
        given = samples.basis, samples.runs, samples.columns, samples.keep, samples.guess
        return replace(
            samples.basis,
            vectors=_vectors(samples, leading),
            scales=np.repeat(scales, ranks),
            names=None,
            singular_values=kept,
            _spectra=partial(_spectra, scales, *given),
        )

    def _choose(
        self, count: int, originals: int, found: list[Spectrum]
    ) -> tuple[Array, Array, Array]:
        """Each block's number of vectors and its scale, and the singular values that are kept."""
        peaks = np.array([each.unit for each in found])
        if not peaks[:originals].all():
            raise _empty(int(np.argmin(peaks)), originals)
        scales = self._scales(peaks * np.sqrt([each.energy / count for each in found]))
        units = peaks / scales
        values = [unit * each.values for unit, each in zip(units, found, strict=True)]
        rest = np.hypot.reduce(units * np.sqrt([each.rest for each in found]))
        ranks = self._share(values, rest, originals)
        return ranks, scales, np.concatenate([v[:n] for v, n in zip(values, ranks, strict=True)])

    def _mass(self, basis: Basis) -> Array | None:
        """Each variable's weight. A lifted one has that of its first factor."""
        if self.weights is None:
            return None
        n, weights = basis.n_states, np.array(self.weights)
        repeats = self.blocks if isinstance(self.blocks, int) else 1
        if n not in (len(weights), len(weights) * repeats):
            raise ValueError(
                f"Got {len(weights)} weights for {n} states. Give one a state, or with equal "
                "blocks one for each state of a block. Lifted variables do not count."
            )
        mass = np.resize(weights, n)
        return np.concatenate([mass, *(mass[list(f.columns[0])] for f in basis._features)])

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

    def _scales(self, sizes: Array) -> Array:
        if self.scales == "auto":
            return np.where(sizes > 0, sizes, 1.0)
        if self.scales is not None and len(self.scales) != len(sizes):
            raise ValueError(
                f"Got {len(self.scales)} scales for {len(sizes)} blocks. "
                "Give one a block, the lifted ones last."
            )
        return np.ones(len(sizes)) if self.scales is None else np.array(self.scales)

    def _share(self, values: list[Array], rest: float, originals: int) -> Array:
        """Each block's number of vectors. `rest` is the norm of the values that are not given."""
        owners = np.repeat(np.arange(len(values)), [len(each) for each in values])
        pooled = np.concatenate(values)
        owed = np.isin(np.arange(len(pooled)), np.searchsorted(owners, np.arange(originals)))
        order = np.lexsort((-pooled, ~owed))
        rank = self.rank
        if self.energy is not None:
            tails = np.cumsum((pooled[order][::-1] / pooled.max()) ** 2)[::-1]
            tails += (rest / pooled.max()) ** 2
            rank = max(int(np.sum(tails > (1 - self.energy) * tails[0])), originals)
        return np.bincount(owners[order[:rank]], minlength=len(values))


def _empty(block: int, originals: int) -> ValueError:
    return ValueError(
        "POD needs samples that are not all zero (or with center=True, all alike), and "
        + ("the data have" if originals == 1 else f"block {block + 1} has")
        + " none. Drop the states that are zero, constant or missing."
    )


def _vectors(samples: Samples, leading: list[Array]) -> Array:
    """The basis's vectors, from the leading right singular vectors of each block's matrix."""
    shape = sum(map(len, samples.columns)), sum(own.shape[1] for own in leading)
    check_room(16 * shape[0] * shape[1], "The basis", "Choose a lower rank, or fewer states.")
    blocks = samples.combined(leading) if samples.axis else leading
    vectors, done = np.zeros(shape), 0
    for own, block in zip(samples.columns, blocks, strict=True):
        if block.size and samples.axis:
            block = orthonormal(block)
        if samples.basis.mass is not None:
            block /= np.sqrt(samples.basis.mass[own, None])
        for k, vector in enumerate(block.T, done):
            vectors[own, k] = signed(vector)
        done += block.shape[1]
    if (absent := samples.basis._absent) is not None:
        vectors[absent] = 0.0
    return vectors


def _beyond(basis: Basis, wider: Basis) -> Array:
    """`(N, q)`: orthonormal vectors of the states that `wider` spans, and `basis` does not."""
    assert basis.vectors is not None
    assert wider.vectors is not None
    n, mass = basis.n_states, basis._state_mass
    own, rest = basis.vectors[:n], wider.vectors[:n]
    rest = rest - own @ (basis._encoding(slice(n)).T @ rest)
    squares, turn = np.linalg.eigh(rest.T @ (rest if mass is None else rest * mass[:, None]))
    return rest @ (turn[:, squares > 0.5] / np.sqrt(squares[squares > 0.5]))


def _spectra(scales: Any, *given: Any) -> tuple[Array, ...]:
    if isinstance(basis := scales, Basis):  # the arguments in a pickle of release 0.1
        runs, columns, roots, scales = given
        keep = np.concatenate([np.isfinite(x).all(axis=1) for x in runs])
        given = replace(basis, mass=None if roots is None else roots**2), runs, columns, keep
    samples = Samples(*given)
    axis = int(max(map(len, samples.columns)) > len(samples.keep))
    found = decompose(replace(samples, axis=axis), exact=True)
    return tuple(each.unit / scale * each.values for each, scale in zip(found, scales, strict=True))
