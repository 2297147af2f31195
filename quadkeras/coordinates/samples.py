"""A POD's samples, block by block, and the sums that one pass over them gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.portions import Portion, portions
from quadkeras.data.streaming.passes import Matrices, Strip, best_axis, each, strips, total
from quadkeras.data.streaming.plans import Plan, compact
from quadkeras.data.survey import Unchecked, incomplete, is_checked, survey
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


class Samples:
    """The complete samples of the shifted, lifted and weighted states.

    They are cut into strips along one side. The rows of a block's matrix `A` run along that side.

    Attributes:
        axis: 0 if the rows of `A` are samples, and 1 if they are variables.
        count: the number of complete samples.
        widths: for each block, the number of columns of `A`.
    """

    def __init__(
        self,
        basis: Basis,
        runs: Matrices,
        columns: Sequence[Array],
        roots: Array | None,
        axis: int | None = None,
    ) -> None:
        self.runs, self.columns, self._roots = runs, columns, roots
        self._portion, self._checked = portions(basis), is_checked(runs)
        self._keep = ~np.concatenate([incomplete(x) for x in runs])
        self.count = int(self._keep.sum())
        widest = max(map(len, columns))
        self.axis = best_axis(runs, widest) if axis is None else axis
        self.widths = [self.count if self.axis else len(own) for own in columns]
        self._strips = strips(runs, self.axis, max(self.widths))
        self._labels = np.empty(basis.n, int)
        for k, own in enumerate(columns):
            self._labels[own] = k

    def sums(self, *, exact: bool = False, sketches: Sequence[Array] | None = None) -> list[Sums]:
        """Each block's product, its factor if `exact`, or both for its sketch. This is one pass."""
        sizes = [n * n for n in self.widths] if sketches is None else [v.size for v in sketches]
        held = 8 * sum(sizes)
        check_room(
            5 * held,
            f"Decomposing {self.count:,} samples of {len(self._labels):,} variables",
            "Choose a lower rank, or use fewer samples or states.",
        )

        def job(strip: Strip) -> Plan:
            portion, blocks = self._blocks(strip)
            lengths = None if self._checked else [len(rows) for _, rows in strip.pieces]
            work = partial(_strip_sums, blocks, lengths, exact, sketches)
            return [work, strip.plan(self.runs, portion.states)]

        moves, found = total(self.runs, self._strips, job, _add_strips, held)
        if not (moves or self._checked):
            survey(self.runs)
        self._checked = True
        return found

    def combined(self, mixtures: Sequence[Array]) -> list[Array]:
        """Each block's `A @ mixture`, where the rows are variables. This is one pass."""
        shapes = zip(self.columns, mixtures, strict=True)
        found = [np.empty((len(own), mix.shape[1]), order="F") for own, mix in shapes]

        def job(strip: Strip) -> Plan:
            portion, blocks = self._blocks(strip)
            return [partial(_combined, blocks, mixtures), strip.plan(self.runs, portion.states)]

        for variables, parts in each(self.runs, self._strips, job):
            for k, part in enumerate(parts):
                own = variables[self._labels[variables] == k]
                found[k][np.searchsorted(self.columns[k], own)] = part
        return found

    def _blocks(self, strip: Strip) -> tuple[Portion, "_Blocks"]:
        portion, keep = self._portion(strip.columns), self._keep[strip.rows]
        labels = self._labels[portion.variables]
        members = [compact(np.flatnonzero(labels == k)) for k in range(len(self.columns))]
        roots = None if self._roots is None else self._roots[compact(portion.variables)]
        return portion, _Blocks(portion, None if keep.all() else keep, members, roots, self.axis)


@dataclass(frozen=True, eq=False)
class _Blocks:
    """From a strip of states to its rows of each block's `A`."""

    portion: Portion
    keep: Array | None
    members: Sequence[slice | Array]
    roots: Array | None
    axis: int

    def __call__(self, x: Array) -> list[Array]:
        y = self.portion.values(x if self.keep is None else x[self.keep])
        y = y if self.roots is None else y * self.roots
        return [y[:, own].T if self.axis else y[:, own] for own in self.members]


def _combined(blocks: _Blocks, mixtures: Sequence[Array], x: Array) -> tuple[Array, list[Array]]:
    return blocks.portion.variables, list(map(np.matmul, blocks(x), mixtures))


def _strip_sums(
    blocks: _Blocks,
    lengths: Sequence[int] | None,
    exact: bool,
    sketches: Sequence[Array] | None,
    x: Array,
) -> tuple[bool, list[Sums]]:
    """Whether any state was seen to move, and the sums. `lengths` are given for unchecked runs."""
    moves = False
    if lengths is not None:
        if not (np.isfinite(_energy(x)) or np.isfinite(x).all()):
            raise Unchecked
        runs = np.split(x, np.cumsum(lengths)[:-1])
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
