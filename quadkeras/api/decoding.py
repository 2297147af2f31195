"""How a model's coordinates become the user's states: for the returned model, and for its test.

The returned model's basis has seen all the data, and a quadratic decoder is chosen for it by
forecasts of held-out data. Those forecasts are then judged in a basis that has not seen them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.coordinates import Basis
from quadkeras.coordinates.blind import blind_basis, change_of_basis, samples_at
from quadkeras.coordinates.correction import Correction
from quadkeras.coordinates.projection import project
from quadkeras.coordinates.quadratic import Path, Remainder
from quadkeras.fitting import holdout
from quadkeras.fitting.runs import Run, Runs, complete
from quadkeras.fitting.validator import Forecaster, Validator
from quadkeras.utils.typing import Array

_LINEAR = "The decoder is linear, since a quadratic one did not clearly improve held-out forecasts."
# The decoder is fitted to at most this many simulated stretches, made at this tolerance.
_MOST_STRETCHES = 1024
_RTOL = 1e-6


def _unchanged(validator: Validator) -> Validator:
    return validator


@dataclass(frozen=True)
class Decoding:
    """The basis of the returned model, and how to measure errors through its decoder.

    Attributes:
        basis: with its quadratic correction, if one was chosen.
        final: turns a validator into one that measures errors through that decoder.
        blind: the basis and the decoder for the held-out parts. None if nothing is reduced or held
            out, or if the other parts give no basis.
    """

    basis: Basis | None
    final: Callable[[Validator], Validator] = _unchanged
    blind: "BlindDecoding | None" = None


def decoding_of(problem: Problem, data: Prepared, outcome: Outcome) -> Decoding:
    """Return the problem's basis, with a quadratic decoder if one was asked for and helps.

    The decoder is fitted to the model's own simulated states, not to the projected data, since
    those are what it will decode. A note of the choice is added to `outcome.notes`.
    """
    basis = problem._basis
    if basis is None or not basis.reduces:
        return Decoding(basis)
    samples = _Samples(problem.data.times, data)
    blind = None if outcome.tested is None else BlindDecoding.of(problem, samples)
    if basis._further is None:
        return Decoding(basis, blind=blind)

    remainder = Remainder.of(basis, problem._data.states)
    linear_basis = replace(basis, _further=None)

    # An algorithm that holds nothing out has seen these parts, but the decoder need not.
    held = data.held or holdout.split(data.runs)[1]
    choice = None
    if held:
        tested_fit = outcome.tested or outcome.fit
        held_out_path = samples.simulate(tested_fit.forecast, held)
        training_path = samples.simulate(outcome.fit.forecast, data.runs)
        choice = remainder.choose(samples.mask(held), training_path, held_out_path)

    if choice is None:
        outcome.notes.append(_LINEAR)
        return Decoding(linear_basis, blind=blind)
    outcome.notes.append(
        f"The decoder is quadratic. It leaves {choice.seen:.2g} of a linear one's error on the "
        f"training runs, and {choice.unseen:.2g} on held-out data."
    )
    if blind is not None:
        kept_path = samples.simulate(tested_fit.forecast, data.kept)
        blind = blind.with_decoder(problem, kept_path, choice.ridge)
    return Decoding(
        replace(linear_basis, correction=choice.final),
        final=partial(_through_decoder, samples, remainder, choice.final),
        blind=blind,
    )


class _Samples:
    """Finds the parts of scaled runs among the user's samples, numbered through all runs."""

    def __init__(self, times: Sequence[Array], data: Prepared) -> None:
        self.times = times
        self.data = data
        self.first_rows = np.cumsum([0, *map(len, times)])

    def rows(self, part: Run) -> Array:
        """Return the numbers of the part's samples."""
        return self.first_rows[part.index] + self.times[part.index].searchsorted(part.clock)

    def all_rows(self, parts: Runs) -> Array:
        """Return the numbers of the samples of all `parts`, in order and without repeats."""
        return np.unique(np.concatenate([self.rows(part) for part in parts]))

    def mask(self, parts: Runs) -> Array:
        """Return, for each sample, whether it lies within one of `parts`."""
        inside = np.zeros(self.first_rows[-1], bool)
        for part in parts:
            rows = self.rows(part)
            inside[rows[0] : rows[-1] + 1] = True
        return inside

    def simulate(self, forecast: Forecaster, runs: Runs) -> Path:
        """Forecast `runs`, and return the samples' numbers with the coordinates found there."""
        data = self.data
        validator = Validator(data.runs, [], runs, data.validator.weights, count=_MOST_STRETCHES)
        parts = validator.parts(0)[0]
        coordinates = data.scaling.undo(np.concatenate(forecast(parts, _RTOL)))
        rows = np.concatenate([self.rows(part) for part in parts])
        return Path(rows, coordinates)


@dataclass(frozen=True, eq=False)
class BlindDecoding:
    """Decodes forecasts of held-out parts through a basis that was fitted without those.

    A forecast is projected on that basis, so it gains nothing from what the model's own basis has
    learned of the held-out parts.

    Attributes:
        samples: numbers the samples.
        basis: with the quadratic correction, if there is one.
        matrix: with `offset`, takes the model's coordinates to that basis's.
        rows: the numbers of the held-out samples.
        z: their coordinates in that basis, with `lost` their squared projection errors.
        remainder: what a correction is to decode.
    """

    samples: _Samples
    basis: Basis
    matrix: Array
    offset: Array
    rows: Array
    z: Array
    lost: Array
    remainder: Remainder | None = None

    @classmethod
    def of(cls, problem: Problem, samples: _Samples) -> "BlindDecoding | None":
        """Fit the basis to the parts that were kept, and project the held-out ones on it."""
        data = samples.data
        own = problem._basis
        if own is None or problem.basis is None or not data.held:
            return None
        rows = samples.all_rows(data.held)
        kept = np.setdiff1d(samples.all_rows(data.kept), rows, assume_unique=True)
        basis = blind_basis(problem.basis, problem._data, own.n, kept)
        if basis is None:
            return None
        projected = project(basis, samples_at(problem._data.states, rows))
        z = np.concatenate([run.z for run in projected])
        lost = np.concatenate([run.lost for run in projected])
        return cls(samples, basis, *change_of_basis(own, basis), rows, z, lost)

    def with_decoder(self, problem: Problem, replay: Path, ridge: int) -> "BlindDecoding":
        """Add a quadratic decoder, fitted to the kept samples and to the tested fit's `replay`."""
        remainder = Remainder.of(self.basis, problem._data.states)
        held = self.samples.mask(self.samples.data.held)
        moved = Path(replay.rows, replay.z @ self.matrix + self.offset)
        basis = replace(self.basis, correction=remainder.fitted_without(held, moved, ridge))
        return replace(self, basis=basis, remainder=remainder)

    def coordinates(self, path: Array) -> Array:
        """Return a scaled forecast in the coordinates of `basis`."""
        return self.samples.data.scaling.undo(path) @ self.matrix + self.offset

    def projection_squares(self, part: Run) -> Array:
        """Return the squared projection error of each of a held-out part's samples."""
        return self.lost[self.rows.searchsorted(self.samples.rows(part))]

    def squares(self, part: Run, path: Array) -> float:
        """Return the sum of a scaled forecast's squared errors, in the user's states."""
        if not np.isfinite(path).all():
            return np.inf
        rows = self.samples.rows(part)
        z = self.coordinates(path)
        misses = (z - self.z[self.rows.searchsorted(rows)]) * self.basis.weights
        # A gap is no error, nor is an outlier. There the part has lost some coordinates, so the
        # others count as they are in the model's own basis.
        is_whole = complete(part.x)
        scaling = self.samples.data.scaling
        partial_misses = (path - part.x)[~is_whole] * scaling.scale * scaling.reach
        inside = np.nansum(misses[is_whole] ** 2) + np.nansum(partial_misses**2)
        outside = self.projection_squares(part)
        if self.remainder is not None and self.basis.correction is not None:
            corrected = self.remainder.lost(self.basis.correction, Path(rows, z))
            outside = np.where(np.isnan(corrected), outside, corrected)
        return float(inside + outside.sum())


@dataclass(frozen=True, eq=False, kw_only=True)
class _DecodedValidator(Validator):
    """A validator for a quadratic decoder, whose error outside the basis depends on the path.

    Attributes:
        outside_basis: gives that squared error at each sample, from a part and its forecast.
    """

    outside_basis: Callable[[Run, Array], Array]

    def squares(self, parts: Runs, paths: Sequence[Array]) -> Array:
        decoded_parts = [
            replace(part, lost=self.outside_basis(part, path))
            for part, path in zip(parts, paths, strict=True)
        ]
        return super().squares(decoded_parts, paths)


def _through_decoder(
    samples: _Samples, remainder: Remainder, correction: Correction, validator: Validator
) -> Validator:
    """Return a copy of `validator` that measures errors after the decoder's `correction`."""
    scaling = samples.data.scaling

    def outside_basis(part: Run, path: Array) -> Array:
        squares = remainder.lost(correction, Path(samples.rows(part), scaling.undo(path)))
        # Where that is unknown, the linear decoder's error stands.
        return np.where(np.isnan(squares), part.lost, squares / scaling.unit**2)  # type: ignore[arg-type]

    names = [field.name for field in fields(validator) if field.init]
    settings = {name: getattr(validator, name) for name in names}
    return _DecodedValidator(**settings, outside_basis=outside_basis)
