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

# The ridge penalties to try, for coordinates whose mean squared distance from their mean is 1.
_RIDGES = np.logspace(-11, 0, 23)
# The decoder is kept if some ridge brings the held-out error below this share of the linear one's.
_WORTHWHILE = 0.95
# Runs count as many if this number is held out whole.
_MANY_HELD_OUT = 3
# Fewer runs are cross-validated, in at most this many folds.
_FOLDS = 12
# A path is thinned to at most this many samples, whose monomials are made a batch at a time.
_MOST_SAMPLES = 100_000
_BATCH_SAMPLES = 2000


class Path(NamedTuple):
    """Coordinates `z`, projected or simulated, for some `rows` of all runs laid end to end."""

    rows: Array
    z: Array

    def where(self, chosen: Array) -> "Path":
        """Return the samples that a mask or an array of indices chooses."""
        return Path(self.rows[chosen], self.z[chosen])


class Choice(NamedTuple):
    """A quadratic decoder, and its errors as shares of a linear one's.

    Attributes:
        final: the decoder that is fitted to all samples.
        ridge: the index of its penalty.
        seen: the error of `final` on the simulations of the training runs.
        unseen: the error on held-out data.
    """

    final: Correction
    ridge: int
    seen: float
    unseen: float


@dataclass(frozen=True, eq=False)
class Remainder:
    """What a basis leaves out of each sample, with all runs laid end to end.

    Attributes:
        basis: has the further vectors along which a decoder may correct.
        z: the samples' coordinates.
        y: their components along the further vectors: the regression's targets.
        rest: the squared norms of what lies outside both.
        ends: the row after each run's last.
    """

    basis: Basis
    z: Array
    y: Array
    rest: Array
    ends: Array

    @classmethod
    def of(cls, basis: Basis, runs: Matrices) -> "Remainder":
        """Project `runs` onto the basis and its further vectors, in one pass."""
        assert basis.vectors is not None
        assert basis._further is not None
        n_lifted = len(basis.vectors) - basis.n_states
        further = np.pad(basis._further, ((0, n_lifted), (0, 0)))
        scales = np.pad(np.full(basis.n, basis.scales), (0, further.shape[1]), constant_values=1)
        wide = replace(basis, vectors=np.hstack([basis.vectors, further]), scales=scales)

        projected = project(wide, runs)
        z, y = np.split(np.concatenate([run.z for run in projected]), [basis.n], axis=1)
        rest = np.concatenate([run.lost for run in projected])
        return cls(basis, z, y, rest, ends=np.cumsum([len(run) for run in runs]))

    @cached_property
    def known(self) -> Array:
        """Which samples have enough values to determine `z` and `y`."""
        return np.asarray(np.isfinite(self.z).all(axis=1) & np.isfinite(self.y).all(axis=1))

    def choose(self, held: Array, replay: Path, trial: Path) -> Choice | None:
        """Choose the ridge, and return the decoder; or None if a linear one is about as good.

        Among many runs, a new one lies nearer the data than a held-out one does. There the replay
        counts too, as in the validator, and may weaken the ridge while the trial shows no harm.
        Among few, a new one may well lie outside the others, so they are cross-validated too, and
        the worse error counts.

        Args:
            held: which samples are held out.
            replay: the model's simulations of the training runs.
            trial: the simulations of the held-out samples, by a model that has not seen them.
        """
        samples = self._samples(replay)
        replay = self._usable(replay)
        trial = self._usable(trial)
        training = samples.where(~held[samples.rows])
        if not (self.y.size and len(training.rows) and len(trial.rows) and len(replay.rows)):
            return None

        # Each of these has an entry for each ridge.
        tested = self._regressions(training)
        final = self._regressions(samples)
        unseen = _relative_to_linear(self._squared_errors(tested, trial))
        seen = _relative_to_linear(self._squared_errors(final, replay))

        whole_runs_held = sum(run.all() for run in np.split(held, self.ends[:-1]))
        has_many_runs = whole_runs_held >= _MANY_HELD_OUT
        if not has_many_runs:
            unseen = np.maximum(unseen, self._cross_validated(samples, replay))
        best = int(unseen.argmin())
        if not (unseen[best] < _WORTHWHILE and seen[best] < _WORTHWHILE):
            return None

        if has_many_runs:
            # Weaker ridges compete too, down to where the trial gets worse than a linear decoder's.
            weakest = 1 + np.flatnonzero(unseen[:best] >= 1).max(initial=-1)
            best = weakest + int((unseen * seen)[weakest : best + 1].argmin())
        return Choice(
            final=self._correction(final[best]),
            ridge=best,
            seen=seen[best],
            unseen=unseen[best],
        )

    def fitted_without(self, held: Array, replay: Path, ridge: int) -> Correction:
        """Return the decoder for a `ridge` of a `Choice`, from the samples that are not `held`."""
        samples = self._samples(replay)
        training = samples.where(~held[samples.rows])
        return self._correction(self._regressions(training)[ridge])

    def lost(self, correction: Correction, path: Path) -> Array:
        """Return each sample's squared error outside the basis, NaN where that is not `known`."""
        residuals = self.y[path.rows] - correction.amounts(path.z)
        return self.rest[path.rows] + np.sum(residuals**2, axis=1)

    def _samples(self, replay: Path) -> Path:
        """Return the samples to fit a decoder to: the projected ones, and the simulated."""
        known_rows = np.flatnonzero(self.known)
        projected = self._usable(Path(known_rows, self.z[known_rows]))
        replay = self._usable(replay)
        rows = np.concatenate([projected.rows, replay.rows])
        return Path(rows, np.concatenate([projected.z, replay.z]))

    def _cross_validated(self, samples: Path, replay: Path) -> Array | float:
        """Return each ridge's relative error on replayed runs, when fitted to the other runs."""
        sample_folds = self._folds(samples)
        replay_folds = self._folds(replay)
        if np.ptp(sample_folds) == 0:  # A single run cannot be cross-validated.
            return 0.0
        errors = []
        for fold in set(replay_folds):
            tables = self._regressions(samples.where(sample_folds != fold))
            errors.append(self._squared_errors(tables, replay.where(replay_folds == fold)))
        return _relative_to_linear(np.sum(errors, axis=0))

    def _folds(self, path: Path) -> Array:
        """Return each sample's fold, which is that of its run."""
        return self.ends.searchsorted(path.rows, "right") % _FOLDS

    def _usable(self, path: Path) -> Path:
        """Return the samples of `path` that are finite and known, thinned if they are many."""
        good = np.flatnonzero(self.known[path.rows] & np.isfinite(path.z).all(axis=1))
        stride = 1 + len(good) // _MOST_SAMPLES
        return path.where(good[::stride])

    @cached_property
    def _mean_and_spread(self) -> tuple[Array, float]:
        """The coordinates' mean, and their root-mean-square distance from it."""
        z = self.z[self.known]
        spread = float(np.sqrt(z.var(axis=0).sum()))
        return z.mean(axis=0), spread or 1.0

    def _moments(self, path: Path) -> tuple[Array, Array]:
        """Return the means of `f fᵀ` and of `f yᵀ`, for the monomials `f` of the standardised z."""
        mean, spread = self._mean_and_spread
        n_samples = len(path.z)
        n_terms = term_count(self.basis.n)
        gram = np.zeros((n_terms, n_terms))
        moments = np.zeros((n_terms, self.y.shape[1]))
        for batch in np.array_split(np.arange(n_samples), 1 + n_samples // _BATCH_SAMPLES):
            f = monomials((path.z[batch] - mean) / spread)
            gram += f.T @ f
            moments += f.T @ self.y[path.rows[batch]]
        return gram / n_samples, moments / n_samples

    def _regressions(self, path: Path) -> list[Array]:
        """Return the coefficients for each ridge; and last, those of a linear regression."""
        gram, moments = self._moments(path)
        values, axes = np.linalg.eigh(gram)
        rotated = axes.T @ moments
        tables = [axes @ (rotated / (abs(values) + ridge)[:, None]) for ridge in _RIDGES]

        affine = slice(self.basis.n + 1)
        linear = np.zeros_like(moments)
        linear[affine] = np.linalg.lstsq(gram[affine, affine], moments[affine])[0]
        return [*tables, linear]

    def _squared_errors(self, tables: list[Array], path: Path) -> Array:
        """Return each table's sum of squared errors in the states, when it decodes `path`."""
        gram, moments = self._moments(path)
        rows = path.rows
        within_basis = (path.z - self.z[rows]) * self.basis.weights
        uncorrected = np.sum(within_basis**2) + np.sum(self.y[rows] ** 2) + self.rest[rows].sum()
        # The mean of ‖y − Wᵀ f‖² − ‖y‖², for the table W.
        changes = np.array([np.sum(table * (gram @ table - 2 * moments)) for table in tables])
        return abs(uncorrected + len(rows) * changes)

    def _correction(self, table: Array) -> Correction:
        """Return the correction for a table of coefficients of the standardised coordinates."""
        assert self.basis._further is not None
        mean, spread = self._mean_and_spread
        term_scales = monomials(np.full_like(mean, spread))
        return Correction(self.basis._further, mean, table.T / term_scales)


def _relative_to_linear(squared_errors: Array) -> Array:
    """Return each ridge's error over the linear regression's, which is the last.

    The basis has seen the held-out rows. That flatters it there, and biases any regression on the
    other rows against them, so only another regression is a fair measure.
    """
    return np.sqrt(squared_errors[:-1] / max(squared_errors[-1], 1e-300))


def reconstructing(basis: Basis, runs: Matrices) -> Basis:
    """Return `basis` with the decoder that best reconstructs held-out samples, with no model."""
    remainder = Remainder.of(basis, runs)
    held = _held_out(runs)
    everything = Path(np.arange(len(held)), remainder.z)
    choice = remainder.choose(held, everything, everything.where(held))
    return replace(basis, correction=choice.final if choice else None, _further=None)


def _held_out(runs: Matrices) -> Array:
    """Mark every fifth run; or with three runs or fewer, the last fifth of each."""
    if len(runs) > 3:
        return np.concatenate([np.full(len(run), k % 5 == 2) for k, run in enumerate(runs)])
    return np.concatenate([np.arange(len(run)) >= 0.8 * len(run) for run in runs])
