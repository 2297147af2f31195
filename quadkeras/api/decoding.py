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


def _unchanged(validator: Validator) -> Validator:
    return validator


@dataclass(frozen=True)
class Decoding:
    """The basis for the model that is returned.

    Attributes:
        final: makes a validator measure errors through its decoder.
        tested: likewise, through that decoder as it was without the held-out parts.
    """

    basis: Basis | None
    final: Callable[[Validator], Validator] = _unchanged
    tested: Callable[[Validator], Validator] = _unchanged


def decoding_of(problem: Problem, data: Prepared, outcome: Outcome) -> Decoding:
    """The problem's basis, with the decoder that it asks for. `outcome` gains a note of that."""
    basis, scaling, times = problem._basis, data.scaling, problem.data.times
    if basis is None or basis._further is None:
        return Decoding(basis)
    remainder, starts = Remainder.of(basis, problem._data.states), np.cumsum([0, *map(len, times)])

    def rows(part: Run) -> Array:
        return starts[part.index] + times[part.index].searchsorted(part.clock)

    def simulated(forecast: Forecaster, runs: Runs) -> Path:
        parts = Validator(data.runs, [], runs, data.validator.weights, count=1024).parts(0)[0]
        z = scaling.undo(np.concatenate(forecast(parts, 1e-6)))
        return Path(np.concatenate(list(map(rows, parts))), z)

    def measuring(correction: Correction, validator: Validator) -> Validator:
        def lost(part: Run, path: Array) -> Array:
            found = remainder.lost(correction, Path(rows(part), scaling.undo(path)))
            return np.where(np.isnan(found), part.lost, found / scaling.unit**2)  # type: ignore[arg-type]

        given = {
            each.name: getattr(validator, each.name) for each in fields(validator) if each.init
        }
        return _Decoded(**given, missed=lost)

    # An algorithm that holds nothing out has seen these parts, but the decoder need not.
    held, is_held = data.held or holdout.split(data.runs)[1], np.zeros(starts[-1], bool)
    for part in held:
        is_held[rows(part)[0] : rows(part)[-1] + 1] = True
    basis, choice = replace(basis, _further=None), None
    if held:
        trial = simulated((outcome.tested or outcome.fit).forecast, held)
        choice = remainder.choose(is_held, simulated(outcome.fit.forecast, data.runs), trial)
    if choice is None:
        outcome.notes.append(_LINEAR)
        return Decoding(basis)
    outcome.notes.append(
        f"The decoder is quadratic. It leaves {choice.seen:.2g} of a linear one's error on the "
        f"training runs, and {choice.unseen:.2g} on held-out data."
    )
    measures = (partial(measuring, each) for each in (choice.final, choice.tested))
    return Decoding(replace(basis, correction=choice.final), *measures)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Decoded(Validator):
    """What a quadratic decoder has `missed` of a part depends on the path."""

    missed: Callable[[Run, Array], Array]

    def squares(self, parts: Runs, paths: Sequence[Array]) -> Array:
        pairs = zip(parts, paths, strict=True)
        return super().squares([replace(p, lost=self.missed(p, z)) for p, z in pairs], paths)
