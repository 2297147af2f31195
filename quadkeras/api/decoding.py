"""Choosing a quadratic decoder for a fitted model, by its forecasts of held-out data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.coordinates import Basis
from quadkeras.coordinates.correction import Correction
from quadkeras.coordinates.quadratic import Path, Remainder
from quadkeras.fitting import holdout
from quadkeras.fitting.runs import Run, Runs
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
        tested: likewise, through the decoder that was fitted without the held-out parts.
    """

    basis: Basis | None
    final: Callable[[Validator], Validator] = _unchanged
    tested: Callable[[Validator], Validator] = _unchanged


def decoding_of(problem: Problem, data: Prepared, outcome: Outcome) -> Decoding:
    """Return the problem's basis, with a quadratic decoder if one was asked for and helps.

    The decoder is fitted to the model's own simulated states, not to the projected data, since
    those are what it will decode. A note of the choice is added to `outcome.notes`.
    """
    basis = problem._basis
    if basis is None or basis._further is None:
        return Decoding(basis)

    remainder = Remainder.of(basis, problem._data.states)
    samples = _Samples(problem.data.times, data)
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
        return Decoding(linear_basis)
    outcome.notes.append(
        f"The decoder is quadratic. It leaves {choice.seen:.2g} of a linear one's error on the "
        f"training runs, and {choice.unseen:.2g} on held-out data."
    )
    return Decoding(
        replace(linear_basis, correction=choice.final),
        final=partial(_through_decoder, samples, remainder, choice.final),
        tested=partial(_through_decoder, samples, remainder, choice.tested),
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
