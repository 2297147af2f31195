"""A POD's samples, block by block, and the sums that one pass over them gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.portions import Portion, portions
from quadkeras.data.streaming.passes import Matrices, Strip, best_axis, each, strips, total
from quadkeras.data.streaming.plans import Plan, compact
from quadkeras.data.survey import Unchecked, is_checked, survey
from quadkeras.utils.memory import check_room
from quadkeras.utils.typing import Array


@dataclass(frozen=True, eq=False)
class Sums:
    """Of a block `A`, over `unit` so that squares neither overflow nor vanish. 0 if `A` is.

    Attributes:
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
    """What stands in the gaps: `offset + z @ vectors.T`, for the shifted and lifted states."""

    offset: Array
    z: Array
    vectors: Array


@dataclass(eq=False)
class Samples:
    """The samples to `keep` of a basis's variables, weighted, in the blocks of `columns`.

    They are cut into strips along one side. The rows of a block's matrix `A` run along that side.

    Attributes:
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
        self._portion, self._checked = portions(self.basis), is_checked(self.runs)
        self.count = int(self.keep.sum())
        if self.axis < 0:
            self.axis = best_axis(self.runs, max(map(len, self.columns)))
        self.widths = [self.count if self.axis else len(own) for own in self.columns]
        self._strips = strips(self.runs, self.axis, max(self.widths))
        self._labels = np.empty(self.basis.n, int)
        for k, own in enumerate(self.columns):
            self._labels[own] = k

    def mean(self) -> Array:
        """Each variable's, over the values that are there or guessed. This is one pass."""
        sums = np.zeros((2, self.basis.n))
        for variables, part in each(self.runs, self._strips, partial(self._job, _totals)):
            sums[:, variables] += part
        found = sums[0] / np.maximum(sums[1], 1)
        return found if self.basis.mean is None else found + self.basis.mean

    def centred(self) -> "Samples":
        return replace(self, basis=replace(self.basis, mean=self.mean()))

    def sums(self, *, exact: bool = False, sketches: Sequence[Array] | None = None) -> list[Sums]:
        """Each block's product, its factor if `exact`, or both for its sketch. This is one pass."""
        sizes = [n * n for n in self.widths] if sketches is None else [v.size for v in sketches]
        held = 8 * sum(sizes)
        check_room(
            5 * held,
            f"Decomposing {self.count:,} samples of {len(self._labels):,} variables",
            "Choose a lower rank, or use fewer samples or states.",
        )

        job = partial(self._job, partial(_strip_sums, exact, sketches))
        moves, found = total(self.runs, self._strips, job, _add_strips, held)
        if not (moves or self._checked):
            survey(self.runs)
        self._checked = True
        return found

    def combined(self, mixtures: Sequence[Array]) -> list[Array]:
        """Each block's `A @ mixture`, where the rows are variables. This is one pass."""
        shapes = zip(self.columns, mixtures, strict=True)
        found = [np.zeros((len(own), mix.shape[1]), order="F") for own, mix in shapes]
        job = partial(self._job, partial(_combined, mixtures))
        for variables, parts in each(self.runs, self._strips, job):
            for k, part in enumerate(parts):
                own = variables[self._labels[variables] == k]
                found[k][np.searchsorted(self.columns[k], own)] += part
        return found

    def _job(self, work: Callable[["_Blocks", Array], Any], strip: Strip) -> Plan:
        portion, keep, guess = self._portion(strip.columns), self.keep[strip.rows], self.guess
        some, mean = compact(portion.variables), portion.basis.mean
        members = [
            compact(np.flatnonzero(self._labels[some] == k)) for k in range(len(self.widths))
        ]
        if guess is not None:
            offset = guess.offset[some] - (0.0 if mean is None else mean)
            guess = Guess(offset, guess.z[strip.rows][keep], guess.vectors[some])
        lengths = None if self._checked else [len(rows) for _, rows in strip.pieces]
        blocks = _Blocks(
            portion, slice(None) if keep.all() else keep, guess, members, self.axis, lengths
        )
        return [partial(work, blocks), strip.plan(self.runs, portion.states)]


@dataclass(frozen=True, eq=False)
class _Blocks:
    """From a strip of states to its rows of each block's `A`."""

    portion: Portion
    keep: slice | Array
    guess: Guess | None
    members: Sequence[slice | Array]
    axis: int
    lengths: Sequence[int] | None  # of the strip's pieces of runs, if those are unchecked

    def __call__(self, x: Array) -> list[Array]:
        mass = self.portion.basis.mass
        y = self.values(x) if mass is None else self.values(x) * np.sqrt(mass)
        return [y[:, own].T if self.axis else y[:, own] for own in self.members]

    def values(self, x: Array) -> Array:
        if self.lengths and not (np.isfinite(_energy(x)) or np.isfinite(x).all()):
            raise Unchecked
        y, guess = self.portion.basis._variables(x[self.keep]), self.guess
        if guess is None:
            return y
        return np.where(np.isnan(y), guess.offset + guess.z @ guess.vectors.T, y)


def _totals(blocks: _Blocks, x: Array) -> tuple[Array, list[Array]]:
    y = blocks.values(x)
    return blocks.portion.variables, [np.nansum(y, axis=0), np.sum(~np.isnan(y), axis=0)]


def _combined(mixtures: Sequence[Array], blocks: _Blocks, x: Array) -> tuple[Array, list[Array]]:
    return blocks.portion.variables, list(map(np.matmul, blocks(x), mixtures))


def _strip_sums(
    exact: bool, sketches: Sequence[Array] | None, blocks: _Blocks, x: Array
) -> tuple[bool, list[Sums]]:
    """Whether any state of an unchecked run was seen to move, and the sums."""
    runs = np.split(x, np.cumsum(blocks.lengths)[:-1]) if blocks.lengths else []
    moves = any((run[0] != run[[len(run) // 2, -1]]).any() for run in runs)
    found = enumerate(blocks(x))
    return moves, [_sums(A, exact, None if sketches is None else sketches[k]) for k, A in found]


def _sums(A: Array, exact: bool, sketch: Array | None) -> Sums:
    unit = 1.0
    if not 1e-100 < (energy := _energy(A)) < 1e100:
        unit = max(A.max(initial=0.0), -A.min(initial=0.0))
        energy = _energy(A := A / (unit or 1.0))
    B = A if sketch is None else A @ sketch
    factor = _factor(B) if exact or sketch is not None else None
    return Sums(unit, energy, None if exact else A.T @ B, factor)


def _factor(A: Array) -> Array:
    return np.asarray(np.linalg.qr(A, mode="r")) if len(A) > A.shape[1] else A


def _energy(A: Array) -> float:
    with np.errstate(all="ignore"):
        if A.flags.forc:
            return float(np.dot(flat := A.ravel(order="K"), flat))
        return float(np.einsum("ij,ij->", A, A))


def _add_strips(a: tuple[bool, list[Sums]], b: tuple[bool, list[Sums]]) -> tuple[bool, list[Sums]]:
    return a[0] or b[0], list(map(_add, a[1], b[1]))


def _add(a: Sums, b: Sums) -> Sums:
    a, b = (a, b) if a.unit >= b.unit else (b, a)
    ratio, product, factor = b.unit / (a.unit or 1.0), None, None
    if a.product is not None and b.product is not None:
        product = a.product + (b.product if ratio == 1 else ratio**2 * b.product)
    if a.factor is not None and b.factor is not None:
        factor = _factor(np.vstack([a.factor, ratio * b.factor]))
    return Sums(a.unit, a.energy + ratio**2 * b.energy, product, factor)
