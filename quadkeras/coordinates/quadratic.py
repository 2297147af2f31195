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
_MOST_SAMPLES = 100_000


class Path(NamedTuple):
    """Coordinates `z` that stand for some `rows` of all runs laid end to end."""

    rows: Array
    z: Array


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
        return cls(basis, z, y, np.concatenate([run.lost for run in found]))

    @cached_property
    def known(self) -> Array:
        """The samples whose values tell `z` and `y`."""
        return np.isfinite(self.z).all(axis=1) & np.isfinite(self.y).all(axis=1)

    def choose(self, held: Array, replay: Path, trial: Path) -> Choice | None:
        """The decoder for a model that gives `replay`, and without the `held` rows gave `trial`.

        A new run lies nearer the data than a held-out one does, but not on them. So as in the
        validator, the geometric mean of both errors counts, where the held-out one shows no harm.
        None means that the linear decoder is about as good.
        """
        rows = np.flatnonzero(self.known)
        rows = rows[:: 1 + len(rows) // _MOST_SAMPLES]
        true, replay, trial = Path(rows, self.z[rows]), self._usable(replay), self._usable(trial)
        both = Path(*map(np.concatenate, zip(true, replay, strict=True)))
        kept = Path(*(part[~held[both.rows]] for part in both))
        if not (self.y.size and len(kept.rows) and len(trial.rows) and len(replay.rows)):
            return None
        tested, final = self._tables(kept), self._tables(both)
        unseen, seen = self._errors(tested, trial), self._errors(final, replay)
        if not unseen.min() < _WORTHWHILE:
            return None
        k = int(np.argmin(np.where(unseen < 1, unseen * seen, np.inf)))
        return Choice(self._correction(final[k]), self._correction(tested[k]), seen[k], unseen[k])

    def lost(self, correction: Correction, path: Path) -> Array:
        """Each sample's squared error outside the basis, NaN where that is not `known`."""
        wrong = self.y[path.rows] - correction.amounts(path.z)
        return self.rest[path.rows] + np.sum(wrong**2, axis=1)

    def _usable(self, path: Path) -> Path:
        good = np.flatnonzero(self.known[path.rows] & np.isfinite(path.z).all(axis=1))
        return Path(*(part[good[:: 1 + len(good) // _MOST_SAMPLES]] for part in path))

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

    def _errors(self, tables: list[Array], path: Path) -> Array:
        """For each ridge, as a share of the linear regression's.

        The basis has seen the held-out rows. That flatters it there, and biases a regression on the
        other rows against them, so only another regression is a fair measure.
        """
        (gram, moments), rows = self._moments(path), path.rows
        within = (path.z - self.z[rows]) * self.basis.weights
        whole = (np.sum(within**2) + np.sum(self.y[rows] ** 2) + self.rest[rows].sum()) / len(rows)
        left = np.array([whole + np.sum(table * (gram @ table - 2 * moments)) for table in tables])
        return np.sqrt(abs(left[:-1]) / max(left[-1], 1e-300))

    def _correction(self, table: Array) -> Correction:
        assert self.basis._further is not None
        origin, size = self._frame
        return Correction(
            self.basis._further, origin, table.T / monomials(np.full_like(origin, size))
        )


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
