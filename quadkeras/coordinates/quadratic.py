"""Fitting a quadratic decoder: what the basis leaves out is regressed on `1, z, z ⊗ z`.

The ridge that reconstructs best is not the one that forecasts best, since a simulated `z` lies off
the data. So simulations are among the samples, and they choose the ridge.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.correction import Correction
from quadkeras.coordinates.projection import project
from quadkeras.data.streaming.passes import Matrices
from quadkeras.systems.terms import monomials, term_count
from quadkeras.utils.typing import Array

# For coordinates whose mean squared distance from their mean is 1.
_RIDGES = np.logspace(-11, 0, 23)
# The decoder is kept if some ridge brings the held-out error below this share of the linear one's.
_WORTHWHILE = 0.95
# Runs count as many if this number is held out whole. Fewer are held out in turn, in these groups.
_MANY, _FOLDS = 3, 12
_MOST_SAMPLES = 100_000


class Path(NamedTuple):
    """Coordinates `z` that stand for some `rows` of all runs laid end to end."""

    rows: Array
    z: Array

    def where(self, chosen: Array) -> "Path":
        return Path(self.rows[chosen], self.z[chosen])


class Choice(NamedTuple):
    """The `final` decoder, and the `tested` one, which has not seen the held-out rows.

    Their errors, `seen` in the replay and `unseen` in the trial, are shares of a linear decoder's.
    """

    final: Correction
    tested: Correction
    seen: float
    unseen: float


@dataclass(frozen=True, eq=False)
class Remainder:
    """The samples' coordinates `z`, their parts `y` along further vectors, and `‖the rest‖²`."""

    basis: Basis
    z: Array
    y: Array
    rest: Array
    ends: Array  # of the runs

    @classmethod
    def of(cls, basis: Basis, runs: Matrices) -> "Remainder":
        """This is one pass."""
        assert basis.vectors is not None
        assert basis._further is not None
        further = np.pad(basis._further, ((0, len(basis.vectors) - basis.n_states), (0, 0)))
        scales = np.pad(np.full(basis.n, basis.scales), (0, further.shape[1]), constant_values=1)
        wide = replace(basis, vectors=np.hstack([basis.vectors, further]), scales=scales)
        found = project(wide, runs)
        z, y = np.split(np.concatenate([run.z for run in found]), [basis.n], axis=1)
        rest, ends = np.concatenate([run.lost for run in found]), np.cumsum(list(map(len, runs)))
        return cls(basis, z, y, rest, ends)

    @cached_property
    def known(self) -> Array:
        """The samples whose values tell `z` and `y`."""
        return np.asarray(np.isfinite(self.z).all(axis=1) & np.isfinite(self.y).all(axis=1))

    def choose(self, held: Array, replay: Path, trial: Path) -> Choice | None:
        """The decoder for a model that gives `replay`, and without the `held` rows gave `trial`.

        None means that the linear one is about as good. Among many runs, a new one lies nearer the
        data than a held-out one does. There the replay counts too, as in the validator, and may
        weaken the ridge while the trial shows no harm. Among few, a new one may well lie outside
        the others, so each is also held out in turn, and the worse error counts.
        """
        rows = np.flatnonzero(self.known)
        true, replay, trial = map(self._usable, (Path(rows, self.z[rows]), replay, trial))
        both = Path(*map(np.concatenate, zip(true, replay, strict=True)))
        kept = both.where(~held[both.rows])
        if not (self.y.size and len(kept.rows) and len(trial.rows) and len(replay.rows)):
            return None
        tested, final = self._tables(kept), self._tables(both)
        unseen, seen = _shares(self._squares(tested, trial)), _shares(self._squares(final, replay))
        many = sum(run.all() for run in np.split(held, self.ends[:-1])) >= _MANY
        if not many:
            unseen = np.maximum(unseen, self._in_turn(both, replay))
        k = int(unseen.argmin())
        if not (unseen[k] < _WORTHWHILE and seen[k] < _WORTHWHILE):
            return None
        if many:
            first = 1 + np.flatnonzero(unseen[:k] >= 1).max(initial=-1)
            k = first + int((unseen * seen)[first : k + 1].argmin())
        return Choice(self._correction(final[k]), self._correction(tested[k]), seen[k], unseen[k])

    def _in_turn(self, samples: Path, replay: Path) -> Array | float:
        """The error of the replayed runs, each through a decoder that is fitted to the others."""
        folds = [self.ends.searchsorted(path.rows, "right") % _FOLDS for path in (samples, replay)]
        if np.ptp(folds[0]) == 0:
            return 0.0
        pairs = ((samples.where(folds[0] != k), replay.where(folds[1] == k)) for k in set(folds[1]))
        return _shares(np.sum([self._squares(self._tables(a), b) for a, b in pairs], axis=0))

    def lost(self, correction: Correction, path: Path) -> Array:
        """Each sample's squared error outside the basis, NaN where that is not `known`."""
        wrong = self.y[path.rows] - correction.amounts(path.z)
        return self.rest[path.rows] + np.sum(wrong**2, axis=1)

    def _usable(self, path: Path) -> Path:
        good = np.flatnonzero(self.known[path.rows] & np.isfinite(path.z).all(axis=1))
        return path.where(good[:: 1 + len(good) // _MOST_SAMPLES])

    @cached_property
    def _frame(self) -> tuple[Array, float]:
        z = self.z[self.known]
        return z.mean(axis=0), float(np.sqrt(z.var(axis=0).sum())) or 1.0

    def _moments(self, path: Path) -> tuple[Array, Array]:
        """The means of `f fᵀ` and of `f yᵀ`, for the monomials `f`."""
        (origin, size), count = self._frame, term_count(self.basis.n)
        gram, moments = np.zeros((count, count)), np.zeros((count, self.y.shape[1]))
        for some in np.array_split(np.arange(len(path.z)), 1 + len(path.z) // 2000):
            f = monomials((path.z[some] - origin) / size)
            gram += f.T @ f
            moments += f.T @ self.y[path.rows[some]]
        return gram / len(path.z), moments / len(path.z)

    def _tables(self, path: Path) -> list[Array]:
        """The coefficients for each ridge; and last, those of a linear regression."""
        gram, moments = self._moments(path)
        values, axes = np.linalg.eigh(gram)
        along, first = axes.T @ moments, slice(self.basis.n + 1)
        linear = np.zeros_like(moments)
        linear[first] = np.linalg.lstsq(gram[first, first], moments[first])[0]
        return [*(axes @ (along / (abs(values) + ridge)[:, None]) for ridge in _RIDGES), linear]

    def _squares(self, tables: list[Array], path: Path) -> Array:
        """Each table's sum of squared errors in the states."""
        (gram, moments), rows = self._moments(path), path.rows
        within = (path.z - self.z[rows]) * self.basis.weights
        whole = np.sum(within**2) + np.sum(self.y[rows] ** 2) + self.rest[rows].sum()
        changes = np.array([np.sum(table * (gram @ table - 2 * moments)) for table in tables])
        return abs(whole + len(rows) * changes)

    def _correction(self, table: Array) -> Correction:
        assert self.basis._further is not None
        origin, size = self._frame
        return Correction(
            self.basis._further, origin, table.T / monomials(np.full_like(origin, size))
        )


def _shares(squares: Array) -> Array:
    """Each ridge's error over the linear regression's.

    The basis has seen the held-out rows. That flatters it there, and biases any regression on the
    other rows against them, so only another regression is a fair measure.
    """
    return np.sqrt(squares[:-1] / max(squares[-1], 1e-300))


def reconstructing(basis: Basis, runs: Matrices) -> Basis:
    """`basis` with its decoder, where no model can simulate: held-out samples choose the ridge."""
    remainder = Remainder.of(basis, runs)
    held = np.concatenate(
        [
            np.full(len(x), k % 5 == 2) if len(runs) > 3 else np.arange(len(x)) >= 0.8 * len(x)
            for k, x in enumerate(runs)
        ]
    )
    paths = (Path(rows, remainder.z[rows]) for rows in (np.arange(len(held)), np.flatnonzero(held)))
    choice = remainder.choose(held, *paths)
    return replace(basis, correction=choice.final if choice else None, _further=None)
