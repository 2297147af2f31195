"""A POD's samples, block by block, and the sums that one pass over them gives.

Each block of variables has a data matrix `A`, which is never held whole. It is read in strips of
its rows, and each strip's Gram matrix or triangular factor is added to those of the others.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.portions import Portion, portions
from quadkeras.data.streaming.passes import Matrices, Strip, best_axis, each, strips, total
from quadkeras.data.streaming.plans import Plan, compact
from quadkeras.data.survey import Unchecked, is_checked, survey
from quadkeras.utils.memory import check_room
from quadkeras.utils.typing import Array

# A sum of squares in this range is safe to go on with. Other strips are rescaled.
_SAFE_ENERGY = (1e-100, 1e100)
# A decomposition needs about this many copies of the sums at once.
_WORKING_COPIES = 5


@dataclass(frozen=True, eq=False)
class Sums:
    """What a pass gives for a block's matrix `A`, after dividing that by `unit`.

    Attributes:
        unit: keeps the squares from overflowing or vanishing. It is 0 if `A` is.
        energy: the sum of squares.
        product: `Aᵀ A`, or `Aᵀ A V` for a sketch `V`.
        factor: the triangular factor of `A`, or of `A V`.
    """

    unit: float
    energy: float
    product: Array | None
    factor: Array | None


@dataclass(frozen=True, eq=False)
class Guess:
    """The values that fill the gaps: `offset + z @ vectors.T`, in shifted and lifted states."""

    offset: Array
    z: Array
    vectors: Array


@dataclass(eq=False)
class Samples:
    """The weighted variables of a basis at some samples, as one matrix `A` for each block.

    Attributes:
        basis: shifts, lifts and weighs the states.
        runs: the states, in memory or lazy.
        columns: the indices of each block's variables.
        keep: which samples are used, counted through all runs.
        guess: what fills their gaps, if they have any.
        axis: 0 if the rows of `A` are samples, and 1 if they are variables. By default the best.
        count: the number of samples that are kept.
        widths: for each block, the number of columns of `A`.
    """

    basis: Basis
    runs: Matrices
    columns: Sequence[Array]
    keep: Array
    guess: Guess | None = None
    axis: int = -1

    def __post_init__(self) -> None:
        self._portion_of = portions(self.basis)
        self._checked = is_checked(self.runs)
        self.count = int(self.keep.sum())
        if self.axis < 0:
            self.axis = best_axis(self.runs, max(map(len, self.columns)))
        self.widths = [self.count if self.axis else len(block) for block in self.columns]
        self._strips = strips(self.runs, self.axis, max(self.widths))
        self._block_of = np.empty(self.basis.n, int)
        for k, variables in enumerate(self.columns):
            self._block_of[variables] = k

    def mean(self) -> Array:
        """Return each variable's mean over the values that are there or guessed, in one pass."""
        sums = np.zeros(self.basis.n)
        counts = np.zeros(self.basis.n)
        job = partial(self._job, _strip_totals)
        for variables, strip_sums, strip_counts in each(self.runs, self._strips, job):
            sums[variables] += strip_sums
            counts[variables] += strip_counts
        mean = sums / np.maximum(counts, 1)
        # The basis has already taken off any mean that it has.
        return mean if self.basis.mean is None else mean + self.basis.mean

    def centred(self) -> "Samples":
        """Return these samples less their mean."""
        return replace(self, basis=replace(self.basis, mean=self.mean()))

    def sums(self, *, exact: bool = False, sketches: Sequence[Array] | None = None) -> list[Sums]:
        """Return each block's sums, in one pass.

        Args:
            exact: find the triangular factor in place of the Gram matrix.
            sketches: a matrix `V` for each block. With these, both are found for `A V`.
        """
        if sketches is None:
            result_bytes = 8 * sum(width * width for width in self.widths)
        else:
            result_bytes = 8 * sum(sketch.size for sketch in sketches)
        check_room(
            _WORKING_COPIES * result_bytes,
            f"Decomposing {self.count:,} samples of {len(self._block_of):,} variables",
            "Choose a lower rank, or use fewer samples or states.",
        )

        job = partial(self._job, partial(_strip_sums, exact, sketches))
        result = total(self.runs, self._strips, job, _add_strips, result_bytes)
        # Lazy runs that were not seen to move may be constant, which a survey would refuse.
        if not (result.saw_motion or self._checked):
            survey(self.runs)
        self._checked = True
        return result.sums

    def combined(self, mixtures: Sequence[Array]) -> list[Array]:
        """Return each block's `A @ mixture`, in one pass. The rows of `A` must be variables."""
        products = [
            np.zeros((len(variables), mixture.shape[1]), order="F")
            for variables, mixture in zip(self.columns, mixtures, strict=True)
        ]
        job = partial(self._job, partial(_strip_products, mixtures))
        for variables, strip_products in each(self.runs, self._strips, job):
            for k, strip_product in enumerate(strip_products):
                in_block = variables[self._block_of[variables] == k]
                rows = np.searchsorted(self.columns[k], in_block)
                products[k][rows] += strip_product
        return products

    def _job(self, work: Callable[["_StripReader", Array], Any], strip: Strip) -> Plan:
        """Return the plan that reads a strip's states, and calls `work` with their reader."""
        portion = self._portion_of(strip.columns)
        keep = self.keep[strip.rows]
        variables = compact(portion.variables)
        block_of = self._block_of[variables]

        guess = self.guess
        if guess is not None:
            mean = 0.0 if portion.basis.mean is None else portion.basis.mean
            z = guess.z[strip.rows][keep]
            guess = Guess(guess.offset[variables] - mean, z, guess.vectors[variables])

        reader = _StripReader(
            portion=portion,
            keep=slice(None) if keep.all() else keep,
            guess=guess,
            block_columns=[compact(np.flatnonzero(block_of == k)) for k in range(len(self.widths))],
            axis=self.axis,
            unchecked_lengths=None if self._checked else [len(rows) for _, rows in strip.pieces],
        )
        return [partial(work, reader), strip.plan(self.runs, portion.states)]


@dataclass(frozen=True, eq=False)
class _StripReader:
    """Turns a strip of states into its rows of each block's `A`. It is small, to go to a worker.

    Attributes:
        portion: the part of the basis that the strip needs.
        keep: the strip's samples that are used.
        guess: for the gaps in those.
        block_columns: where each block's variables are among the strip's.
        axis: as in `Samples`.
        unchecked_lengths: those of the strip's pieces of runs, if their values are unchecked.
    """

    portion: Portion
    keep: slice | Array
    guess: Guess | None
    block_columns: Sequence[slice | Array]
    axis: int
    unchecked_lengths: Sequence[int] | None

    def blocks(self, x: Array) -> list[Array]:
        """Return the strip's rows of each block's `A`."""
        mass = self.portion.basis.mass
        weighted = self.variables(x) if mass is None else self.variables(x) * np.sqrt(mass)
        blocks = [weighted[:, columns] for columns in self.block_columns]
        return [block.T for block in blocks] if self.axis else blocks

    def variables(self, x: Array) -> Array:
        """Return the kept samples' variables, with their gaps filled if there is a guess."""
        # A finite sum of squares shows quickly that all values are finite.
        if self.unchecked_lengths and not (np.isfinite(_energy(x)) or np.isfinite(x).all()):
            raise Unchecked
        values = self.portion.basis._variables(x[self.keep])
        guess = self.guess
        if guess is None:
            return values
        return np.where(np.isnan(values), guess.offset + guess.z @ guess.vectors.T, values)

    def sees_motion(self, x: Array) -> bool:
        """Return whether an unchecked run differs from its start at its middle or its end."""
        if not self.unchecked_lengths:
            return False
        pieces = np.split(x, np.cumsum(self.unchecked_lengths)[:-1])
        return any((piece[0] != piece[[len(piece) // 2, -1]]).any() for piece in pieces)


class _StripSums(NamedTuple):
    """Each block's sums over some strips, and whether those showed an unchecked run to move."""

    saw_motion: bool
    sums: list[Sums]


def _strip_totals(reader: _StripReader, x: Array) -> tuple[Array, Array, Array]:
    """Return the indices of a strip's variables, their sums, and their numbers of values."""
    values = reader.variables(x)
    return reader.portion.variables, np.nansum(values, axis=0), np.sum(~np.isnan(values), axis=0)


def _strip_products(
    mixtures: Sequence[Array], reader: _StripReader, x: Array
) -> tuple[Array, list[Array]]:
    """Return the indices of a strip's variables, and its rows of each block's `A @ mixture`."""
    products = [A @ mixture for A, mixture in zip(reader.blocks(x), mixtures, strict=True)]
    return reader.portion.variables, products


def _strip_sums(
    exact: bool, sketches: Sequence[Array] | None, reader: _StripReader, x: Array
) -> _StripSums:
    saw_motion = reader.sees_motion(x)
    sums = []
    for k, A in enumerate(reader.blocks(x)):
        sketch = None if sketches is None else sketches[k]
        sums.append(_block_sums(A, exact, sketch))
    return _StripSums(saw_motion, sums)


def _block_sums(A: Array, exact: bool, sketch: Array | None) -> Sums:
    unit = 1.0
    energy = _energy(A)
    low, high = _SAFE_ENERGY
    if not low < energy < high:
        unit = max(A.max(initial=0.0), -A.min(initial=0.0))
        A = A / (unit or 1.0)
        energy = _energy(A)

    sketched = A if sketch is None else A @ sketch
    factor = _triangular_factor(sketched) if exact or sketch is not None else None
    product = None if exact else A.T @ sketched
    return Sums(unit, energy, product, factor)


def _triangular_factor(A: Array) -> Array:
    """Return `R` with `Rᵀ R = Aᵀ A`. A matrix that is not tall serves as its own."""
    if len(A) <= A.shape[1]:
        return A
    return np.asarray(np.linalg.qr(A, mode="r"))


def _energy(A: Array) -> float:
    """Return the sum of squares, without a copy of `A`."""
    with np.errstate(all="ignore"):
        if A.flags.forc:  # It is contiguous in one order or the other.
            flat = A.ravel(order="K")
            return float(np.dot(flat, flat))
        return float(np.einsum("ij,ij->", A, A))


def _add_strips(first: _StripSums, second: _StripSums) -> _StripSums:
    sums = [_add_sums(a, b) for a, b in zip(first.sums, second.sums, strict=True)]
    return _StripSums(first.saw_motion or second.saw_motion, sums)


def _add_sums(first: Sums, second: Sums) -> Sums:
    """Return the sums of two strips together, in the larger of their units."""
    large, small = (first, second) if first.unit >= second.unit else (second, first)
    ratio = small.unit / (large.unit or 1.0)

    product = None
    if large.product is not None and small.product is not None:
        rescaled = small.product if ratio == 1 else ratio**2 * small.product
        product = large.product + rescaled
    factor = None
    if large.factor is not None and small.factor is not None:
        factor = _triangular_factor(np.vstack([large.factor, ratio * small.factor]))
    return Sums(large.unit, large.energy + ratio**2 * small.energy, product, factor)
