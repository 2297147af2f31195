"""Proper orthogonal decomposition: the subspace of a given rank that holds most of the data."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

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
# "auto" starts from this many vectors, or from those that hold this share of the energy.
_MOST_AUTOMATIC = 30
_NEARLY_ALL = 1 - 1e-10


class _Truncation(NamedTuple):
    """Where the blocks' spectra are cut off.

    Attributes:
        ranks: each block's number of vectors.
        scales: what each block is divided by.
        values: the scaled singular values that are kept, block by block.
    """

    ranks: Array
    scales: Array
    values: Array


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
        rank: the number of vectors, over all blocks. With `"auto"`, `solve` chooses it by held-out
            forecasts, and `fit` alone gives the largest that it would try: up to 30.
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

    rank: int | str | None = None
    _: KW_ONLY
    energy: float | None = None
    blocks: int | Sequence[int] = 1
    scales: Sequence[float] | str | None = None
    weights: Sequence[float] | Array | None = field(default=None, repr=False)
    center: bool = False
    quadratic: bool = False
    _place = 2

    def __post_init__(self) -> None:
        _check_size(self.rank, self.energy)
        object.__setattr__(self, "blocks", _checked_blocks(self.blocks))
        object.__setattr__(self, "scales", _checked_scales(self.scales))
        for name in ("center", "quadratic"):
            value = getattr(self, name)
            if not isinstance(value, bool | np.bool_):
                raise TypeError(f"{name} is {value!r}. Give True or False.")
        if self.weights is not None:
            object.__setattr__(self, "weights", _checked_weights(self.weights))

    @property
    def _rank(self) -> int | None:
        """The rank, if it is a number."""
        return None if isinstance(self.rank, str) else self.rank

    def _widest(self, basis: Basis, data: Trajectories) -> Basis:
        """Return the largest basis that `"auto"` may choose."""
        try:
            return replace(self, rank=_MOST_AUTOMATIC)._extend(basis, data)
        except ValueError:  # The data have fewer modes. Any other fault comes up again.
            return replace(self, rank=None, energy=_NEARLY_ALL)._extend(basis, data)

    def _extend(self, basis: Basis, data: Trajectories) -> Basis:
        if self.rank == "auto":
            return self._widest(basis, data)
        columns, n_state_blocks = self._block_columns(basis)
        samples, has_gaps = usable(replace(basis, mass=self._mass(basis)), data.states, columns)

        def fit_for_gaps(guessed: Samples, rank: int) -> Basis:
            return self._rough_basis(self._centred(guessed), n_state_blocks, rank)

        if has_gaps:
            samples = filled(samples, fit_for_gaps, self._rank or MAX_RANK, self.energy)
        samples = self._centred(samples)
        basis = self._basis_of(samples, n_state_blocks, rough=False)

        if self.quadratic:
            wider = self._rough_basis(samples, n_state_blocks, (1 + _FURTHER) * basis.n)
            basis = replace(basis, _further=_complement(basis, wider))
        if basis._features or basis.mean is None:
            return basis
        # Without a lifting, the mean is just a further shift.
        return replace(basis, shift=basis._origin, mean=None)

    def _centred(self, samples: Samples) -> Samples:
        return samples.centred() if self.center else samples

    def _rough_basis(self, samples: Samples, n_state_blocks: int, rank: int) -> Basis:
        """Return a basis of about `rank` vectors, whatever size this POD asks for."""
        resized = replace(self, rank=max(rank, n_state_blocks), energy=None)
        return resized._basis_of(samples, n_state_blocks, rough=True)

    def _basis_of(self, samples: Samples, n_state_blocks: int, rough: bool) -> Basis:
        """Decompose the samples, and return the basis of their leading vectors.

        Args:
            samples: in blocks, of which the lifted ones are last.
            n_state_blocks: how many of the blocks hold original states.
            rough: take the fewest passes, and accept falling short of the rank.
        """
        spectra, truncation = self._decompose(samples, n_state_blocks, rough)
        rank = len(truncation.values)
        if not rough and rank < (self._rank or 0):
            raise ValueError(
                f"A rank of {self._rank} is above the data's own: {samples.count} usable samples "
                f"of {samples.basis.n} states have numerical rank {rank}. "
                f"Choose a rank of at most {rank}."
            )

        leading = [
            spectrum.vectors[:, :count]
            for spectrum, count in zip(spectra, truncation.ranks, strict=True)
        ]
        # A basis can be pickled, which `Samples` cannot. So it keeps their arguments.
        arguments = (samples.basis, samples.runs, samples.columns, samples.keep, samples.guess)
        return replace(
            samples.basis,
            vectors=_basis_vectors(samples, leading),
            scales=np.repeat(truncation.scales, truncation.ranks),
            names=None,
            singular_values=truncation.values,
            _spectra=partial(_spectra, truncation.scales, *arguments),
        )

    def _decompose(
        self, samples: Samples, n_state_blocks: int, rough: bool
    ) -> tuple[list[Spectrum], _Truncation]:
        """Find each block's spectrum by the cheapest method that is accurate enough.

        That is a randomised sketch for wide data on disk. Otherwise it is the Gram matrix, or a QR
        decomposition if the singular values that matter are too small for that.
        """
        truncate = partial(self._truncate, samples.count, n_state_blocks)
        if any_lazy(samples.runs) and max(samples.widths) > _WIDEST:
            spectra = sketched(samples, lambda found: truncate(found).ranks, self._rank, rough)
            return spectra, truncate(spectra)

        # With so little energy to drop, the Gram matrix's rounding would count.
        keeps_nearly_all = self.energy is not None and 1 - self.energy < GRAM_REACH**2
        if not keeps_nearly_all:
            spectra = decompose(samples, exact=False, count=self._rank)
            truncation = truncate(spectra)
            if self._gram_suffices(truncation.values, rough):
                return spectra, truncation
        spectra = decompose(samples, exact=True, count=self._rank)
        return spectra, truncate(spectra)

    def _gram_suffices(self, values: Array, rough: bool) -> bool:
        """Return whether these singular values, found from a Gram matrix, can be trusted."""
        if len(values) >= (self._rank or 0) and values.min() >= GRAM_REACH * values.max():
            return True
        return bool(rough and values.min() >= _GRAM_NOISE * values.max())

    def _truncate(
        self, n_samples: int, n_state_blocks: int, spectra: list[Spectrum]
    ) -> _Truncation:
        """Scale the blocks, and share out the rank or the energy among them."""
        units = np.array([spectrum.unit for spectrum in spectra])
        if not units[:n_state_blocks].all():
            raise _all_zero_error(int(np.argmin(units)), n_state_blocks)
        rms_norms = units * np.sqrt([spectrum.energy / n_samples for spectrum in spectra])
        scales = self._block_scales(rms_norms)

        factors = units / scales
        values = [
            factor * spectrum.values for factor, spectrum in zip(factors, spectra, strict=True)
        ]
        unseen_norm = np.hypot.reduce(factors * np.sqrt([spectrum.rest for spectrum in spectra]))
        ranks = self._block_ranks(values, unseen_norm, n_state_blocks)
        kept = [block_values[:rank] for block_values, rank in zip(values, ranks, strict=True)]
        return _Truncation(ranks, scales, np.concatenate(kept))

    def _block_scales(self, rms_norms: Array) -> Array:
        """Return what each block is divided by, given the typical norms of its samples."""
        if self.scales is None:
            return np.ones(len(rms_norms))
        if self.scales == "auto":
            return np.where(rms_norms > 0, rms_norms, 1.0)
        if len(self.scales) != len(rms_norms):
            raise ValueError(
                f"Got {len(self.scales)} scales for {len(rms_norms)} blocks. "
                "Give one a block, the lifted ones last."
            )
        return np.array(self.scales)

    def _block_ranks(self, values: list[Array], unseen_norm: float, n_state_blocks: int) -> Array:
        """Return each block's number of vectors.

        Args:
            values: each block's scaled singular values, largest first.
            unseen_norm: the norm of the further values, which a sketch has left out.
            n_state_blocks: so many of the first blocks get at least one vector each.
        """
        pooled = np.concatenate(values)
        block_of = np.repeat(np.arange(len(values)), [len(block) for block in values])
        first_of_state_blocks = np.searchsorted(block_of, np.arange(n_state_blocks))
        guaranteed = np.isin(np.arange(len(pooled)), first_of_state_blocks)
        # The guaranteed values first, and then the others, largest first.
        order = np.lexsort((-pooled, ~guaranteed))

        rank = self._rank
        if self.energy is not None:
            # `dropped[k]` is the energy that a rank of k leaves out.
            dropped = np.cumsum((pooled[order][::-1] / pooled.max()) ** 2)[::-1]
            dropped += (unseen_norm / pooled.max()) ** 2
            needed = int(np.sum(dropped > (1 - self.energy) * dropped[0]))
            rank = max(needed, n_state_blocks)
        return np.bincount(block_of[order[:rank]], minlength=len(values))

    def _mass(self, basis: Basis) -> Array | None:
        """Return each variable's weight. A lifted one has that of its first factor."""
        if self.weights is None:
            return None
        n = basis.n_states
        weights = np.array(self.weights)
        repeats = self.blocks if isinstance(self.blocks, int) else 1
        if n not in (len(weights), len(weights) * repeats):
            raise ValueError(
                f"Got {len(weights)} weights for {n} states. Give one a state, or with equal "
                "blocks one for each state of a block. Lifted variables do not count."
            )
        state_mass = np.resize(weights, n)
        lifted_mass = [state_mass[list(feature.columns[0])] for feature in basis._features]
        return np.concatenate([state_mass, *lifted_mass])

    def _block_columns(self, basis: Basis) -> tuple[list[Array], int]:
        """Return the indices of each block's variables, and the number of blocks of states."""
        sizes = self._state_block_sizes(basis.n_states)
        block_of = np.repeat(np.arange(len(sizes)), sizes)
        for feature in basis._features:
            # Lifted variables share a new block if their factors come from the same blocks.
            factor_blocks = block_of[np.array(feature.columns)]
            _, combination = np.unique(factor_blocks, axis=1, return_inverse=True)
            block_of = np.concatenate([block_of, block_of.max() + 1 + combination.ravel()])
        columns = [np.flatnonzero(block_of == k) for k in range(block_of.max() + 1)]
        return columns, len(sizes)

    def _state_block_sizes(self, n: int) -> Sequence[int]:
        """Return the sizes of the blocks into which the `n` original states fall."""
        blocks = self.blocks
        sizes = [n // blocks] * min(blocks, n) if isinstance(blocks, int) else blocks
        if sum(sizes) != n:
            raise ValueError(
                f"blocks={blocks} does not fit {n} states. Give a number that divides {n}, or "
                f"sizes that add up to {n}. Lifted variables do not count."
            )
        if self._rank is not None and self._rank < len(sizes):
            raise ValueError(
                f"A rank of {self._rank} leaves one of {len(sizes)} blocks without a vector. "
                f"Choose a rank of at least {len(sizes)}."
            )
        return sizes


def _check_size(rank: int | str | None, energy: float | None) -> None:
    if (rank is None) == (energy is None):
        raise ValueError("Give either a rank, as in POD(20), or POD(energy=0.9999).")
    if isinstance(rank, str) and rank != "auto":
        raise ValueError(f'The rank is {rank!r}. Give a number of vectors, or "auto".')
    if not (rank is None or isinstance(rank, str)):
        whole("rank", rank)
    if energy is not None and not (isinstance(energy, Real) and 0 < energy <= 1):
        raise ValueError(f"The energy is {energy!r}. Give a share in (0, 1], such as 0.9999.")


def _checked_blocks(blocks: Any) -> int | tuple[int, ...]:
    if isinstance(blocks, Sequence | np.ndarray):
        return tuple(whole("A block's size", size) for size in blocks)
    return whole("blocks", blocks)


def _checked_scales(scales: Any) -> tuple[float, ...] | str | None:
    if isinstance(scales, Sequence | np.ndarray) and not isinstance(scales, str):
        return tuple(positive("A scale", scale) for scale in scales)
    if scales not in (None, "auto"):
        raise ValueError(f'The scales are {scales!r}. Give one number a block, or "auto".')
    return scales


def _checked_weights(given: Any) -> tuple[float, ...]:
    weights = np.asarray(given)
    if weights.dtype.kind not in "iuf" or not (weights.ndim and weights.size):
        raise ValueError("The weights must be real numbers, one a state, such as cell volumes.")
    weights = weights.ravel()
    is_bad = ~(np.isfinite(weights) & (weights > 0))
    if is_bad.any():
        k = is_bad.argmax()
        raise ValueError(
            f"Weight {k} (counting from 0) is {weights[k]}. "
            "Give each state a positive, finite weight, or leave the state out."
        )
    return tuple(weights.astype(float).tolist())


def _all_zero_error(block: int, n_state_blocks: int) -> ValueError:
    culprit = "the data have" if n_state_blocks == 1 else f"block {block + 1} has"
    return ValueError(
        "POD needs samples that are not all zero (or with center=True, all alike), and "
        f"{culprit} none. Drop the states that are zero, constant or missing."
    )


def _basis_vectors(samples: Samples, leading: list[Array]) -> Array:
    """Return the basis's vectors, from each block's leading right singular vectors."""
    n_variables = sum(map(len, samples.columns))
    rank = sum(block.shape[1] for block in leading)
    check_room(16 * n_variables * rank, "The basis", "Choose a lower rank, or fewer states.")

    # In the method of snapshots, the right singular vectors say how to combine the samples.
    from_snapshots = samples.axis == 1
    blocks = samples.combined(leading) if from_snapshots else leading
    mass = samples.basis.mass
    vectors = np.zeros((n_variables, rank))
    column = 0
    for variables, block in zip(samples.columns, blocks, strict=True):
        if block.size and from_snapshots:
            block = orthonormal(block)
        if mass is not None:
            block /= np.sqrt(mass[variables, None])
        for vector in block.T:
            vectors[variables, column] = signed(vector)
            column += 1

    absent = samples.basis._absent
    if absent is not None:
        vectors[absent] = 0.0
    return vectors


def _complement(basis: Basis, wider: Basis) -> Array:
    """Return orthonormal vectors `(N, q)` for the states that `wider` spans beyond `basis`."""
    assert basis.vectors is not None
    assert wider.vectors is not None
    n = basis.n_states
    mass = basis._state_mass
    candidates = wider.vectors[:n]
    outside = candidates - basis.vectors[:n] @ (basis._encoding(slice(n)).T @ candidates)

    weighted = outside if mass is None else outside * mass[:, None]
    squared_lengths, rotation = np.linalg.eigh(outside.T @ weighted)
    # Those are about 0 for directions that `basis` has, and about 1 for new ones.
    is_new = squared_lengths > 0.5
    return outside @ (rotation[:, is_new] / np.sqrt(squared_lengths[is_new]))


def _spectra(*arguments: Any) -> tuple[Array, ...]:
    """Return all singular values of each scaled block, for `Basis.spectra`.

    The arguments are the blocks' scales, and then those of `Samples`. A pickled basis names this
    function, and one of release 0.1 has other arguments, which begin with a basis.
    """
    if isinstance(arguments[0], Basis):
        basis, runs, columns, root_mass, scales = arguments
        keep = np.concatenate([np.isfinite(run).all(axis=1) for run in runs])
        mass = None if root_mass is None else root_mass**2
        samples = Samples(replace(basis, mass=mass), runs, columns, keep)
    else:
        scales = arguments[0]
        samples = Samples(*arguments[1:])

    has_more_variables = max(map(len, samples.columns)) > len(samples.keep)
    spectra = decompose(replace(samples, axis=1 if has_more_variables else 0), exact=True)
    pairs = zip(spectra, scales, strict=True)
    return tuple(spectrum.unit / scale * spectrum.values for spectrum, scale in pairs)
