"""Proper orthogonal decomposition: the subspace of a given rank that holds most of the data."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.arguments import whole
from quadkeras.data import Trajectories
from quadkeras.typing import Array

# A Gram matrix squares the condition number. Down to this ratio to the first singular value, its
# eigenvalues still give about eight digits.
_GRAM_REACH = 1e-4


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal vectors `V`, with coordinates `z = Vᵀ x`.

    Attributes:
        vectors: `(N, r)`. Each column's first large entry is positive.
        singular_values: `(r,)`, the size of the data along each vector, largest first.
    """

    vectors: Array
    singular_values: Array

    def encode(self, x: ArrayLike) -> Array:
        """The coordinates `(..., r)` of states `(..., N)`."""
        return multiply(x, self.vectors, "states")

    def decode(self, z: ArrayLike) -> Array:
        """The states `(..., N)` with coordinates `(..., r)`."""
        return multiply(z, self.vectors.T, "coordinates")

    def __repr__(self) -> str:
        return f"Basis({self.vectors.shape[1]} vectors of {len(self.vectors)} states)"


@dataclass(frozen=True)
class POD:
    """Asks for the leading singular vectors of the data as a basis. No mean is removed.

    Example:
        >>> data = Trajectories([[3.0, 4.0], [6.0, 8.0]], 0.1)
        >>> POD(1).fit(data).vectors
        array([[0.6],
               [0.8]])

    Args:
        rank: the number of vectors.
        energy: instead of `rank`, the share of the data's sum of squares to keep, such as 0.9999.
    """

    rank: int | None = None
    _: KW_ONLY
    energy: float | None = None

    def __post_init__(self) -> None:
        rank, energy = self.rank, self.energy
        if (rank is None) == (energy is None):
            raise ValueError("Give either a rank, as in POD(20), or POD(energy=0.9999).")
        if rank is not None:
            whole("rank", rank)
        if energy is not None and not (isinstance(energy, Real) and 0 < energy <= 1):
            raise ValueError(f"The energy is {energy!r}. Give a share in (0, 1], such as 0.9999.")

    def fit(self, data: Trajectories) -> Basis:
        """The basis of all samples in `data` that have no missing value."""
        samples = np.concatenate(data.states)
        if np.isnan(samples.max()):
            samples = samples[~np.isnan(samples).any(axis=1)]
        scale = max(samples.max(initial=0.0), -samples.min(initial=0.0))
        if scale == 0:
            raise ValueError(
                "POD needs nonzero samples without missing values, and the data have none. "
                "Fill the gaps, or drop the states that have most of them."
            )
        samples /= scale  # squares neither overflow nor vanish

        values, vectors = _by_gram(samples)
        rank = self._rank(values)
        if rank > len(values) or values[rank - 1] < _GRAM_REACH * values[0] or self._needs_tail():
            values, vectors = _by_svd(samples)
            rank = self._rank(values)
        if rank > len(values):
            raise ValueError(
                f"A rank of {rank} is above the data's own: {len(samples)} complete samples of "
                f"{data.n_states} states have numerical rank {len(values)}. "
                f"Choose a rank of at most {len(values)}."
            )
        kept = vectors[:, :rank]
        if len(kept) < data.n_states:  # the Gram matrix was that of the samples
            kept = np.linalg.qr(samples.T @ kept)[0]
        # Symmetric fields tie for their largest entry, so that entry cannot settle the sign.
        leading = np.argmax(abs(kept) > 0.7 * abs(kept).max(axis=0), axis=0)
        basis = Basis(kept * np.sign(kept[leading, np.arange(rank)]), scale * values[:rank])
        basis.vectors.flags.writeable = basis.singular_values.flags.writeable = False
        return basis

    def _rank(self, values: Array) -> int:
        if self.energy is None:
            return int(self.rank or 0)
        tails = np.cumsum(values[::-1] ** 2)[::-1]
        return max(int(np.sum(tails > (1 - self.energy) * tails[0])), 1)

    def _needs_tail(self) -> bool:
        """Whether the energy to drop is so small that the Gram matrix's rounding would count."""
        return self.energy is not None and 1 - self.energy < _GRAM_REACH**2


def _by_gram(samples: Array) -> tuple[Array, Array]:
    """Singular values, and the singular vectors of the shorter side."""
    tall = samples if len(samples) >= samples.shape[1] else samples.T
    squares, vectors = np.linalg.eigh(tall.T @ tall)
    return np.sqrt(np.maximum(squares[::-1], 0.0)), vectors[:, ::-1]


def _by_svd(samples: Array) -> tuple[Array, Array]:
    """The singular values above rounding, and the right singular vectors."""
    factor = np.linalg.qr(samples, mode="r") if len(samples) > samples.shape[1] else samples
    _, values, rows = np.linalg.svd(factor, full_matrices=False)
    return values[values > max(samples.shape) * np.finfo(float).eps * values[0]], rows.T


def multiply(value: ArrayLike, matrix: Array, what: str) -> Array:
    """`value @ matrix`, with a clear error when the last axis of `value` is not `what`."""
    array = np.asarray(value, dtype=np.float64)
    if array.shape[-1:] != matrix.shape[:1]:
        raise ValueError(
            f"Expected {len(matrix)} {what}, but got an array of shape {array.shape}. "
            f"Put the {what} on the last axis."
        )
    return array @ matrix
