"""Where the fit of a form begins: guesses at its states, and at its constants."""

from collections.abc import Iterator, Mapping
from itertools import count, pairwise

import numpy as np

from quadkeras.fitting.forms.form import Form, Unknown
from quadkeras.fitting.forms.least_squares import are_coefficients
from quadkeras.fitting.forms.linearised import slopes_at, slopes_of
from quadkeras.fitting.forms.record import Record
from quadkeras.fitting.runs import spread
from quadkeras.systems.expressions import tree
from quadkeras.systems.expressions.domains import with_widths
from quadkeras.systems.expressions.program import evaluated
from quadkeras.utils.typing import Array

# In decades: how far a drawn value lies from a guess, and from 1 where there is none.
_ABOUT_A_GUESS = 0.5
_ABOUT_ONE = 1.0
# The chance that a constant without a guess is drawn below 0. Users mostly write the signs.
_NEGATIVE = 0.1
# Slopes are regressed at this many rows, for this many draws of the constants inside functions.
_SLOPE_ROWS = 400
_SLOPE_DRAWS = 300
# A frequency has the narrowest minima, so it gets so many further draws, between these multiples of
# the record's own rate. The range allows for a factor of 2 pi.
_FREQUENCY_DRAWS = 700
_FREQUENCIES = (0.05, 8.0)
# So many of the best draws get so many further Gauss–Newton steps, and become starts.
_SLOPE_STARTS = 3
_SLOPE_STEPS = 3

# The values of a form's unknowns, and its states `(T, n)`.
Guess = tuple[dict[str, float], Array]


def guesses(
    form: Form, record: Record, state_guesses: Mapping[int, float], rng: np.random.Generator
) -> Iterator[Guess]:
    """Yield places to start from, the most promising first, without end.

    Args:
        form: what is to be fitted.
        record: its data.
        state_guesses: the user's, of some hidden states.
        rng: draws all but the first few.
    """
    states = known_states(form, record)
    is_hidden = np.isnan(states[0])
    typical = _typical_values(form)

    def filled(levels: Array) -> Array:
        for state, level in state_guesses.items():
            levels[state] = level
        return np.where(is_hidden, levels, states)

    at_rest = filled(np.zeros(form.n))
    if any(unknown.guess is not None for unknown in form.constants):
        yield typical, at_rest
    if not is_hidden.any():
        for values in _by_slopes(form, record, states, rng):
            yield values, states

    measured_size = np.sqrt(np.mean(record.smooth**2))
    for number in count():
        # A hidden state may be at rest, as large as what is measured, or an amount far above it.
        factors = [0.0, 1.0, 10.0 ** rng.uniform(-1, 1.5)]
        start = filled(np.full(form.n, factors[number % 3] * measured_size))
        values = typical if number < 2 else _drawn_values(form, rng)
        if number % 2:
            values = _at_natural_sizes(form, record, start, values, rng)
        yield values, start


def known_states(form: Form, record: Record) -> Array:
    """Return `(T, n)`: the states that are measured or are another's slope, and else NaN."""
    states = np.full((len(record.y), form.n), np.nan)
    for state, column in form.sensors.items():
        states[:, state] = record.smooth[:, column]
    for _ in range(form.n):
        for state, rate in enumerate(form.known):
            is_state = rate.operation == "variable" and rate.value < form.n
            if is_state and np.isnan(states[0, rate.value]):
                states[:, rate.value] = _slopes(states[:, [state]], record)[:, 0]
    return states


def _slopes(states: Array, record: Record) -> Array:
    """Return the time derivatives of `states` `(T, any)`, by differences between the samples."""
    times = np.cumsum(record.steps)
    slopes = np.zeros(states.shape)
    for first, stop in pairwise(record.run_edges):
        rows = record.rows[(first <= record.rows) & (record.rows < stop)]
        if len(rows) > 1:
            at_samples = np.gradient(states[rows], times[rows], axis=0)
            for column, values in zip(slopes.T, at_samples.T, strict=True):
                column[first:stop] = np.interp(times[first:stop], times[rows], values)
    return slopes


def _typical_values(form: Form) -> dict[str, float]:
    """Return the guesses, the middle of any bounds, 0 for a free term, and 1 for the rest."""

    def typical(unknown: Unknown) -> float:
        if unknown.guess is not None:
            return unknown.guess
        if np.isfinite(unknown.spread):
            return 0.0
        if np.isfinite(unknown.high - unknown.low):
            return _between(unknown.low, unknown.high, 0.5)
        return _within_bounds(unknown, 1.0)

    return {unknown.name: typical(unknown) for unknown in form.unknowns}


def _drawn_values(form: Form, rng: np.random.Generator) -> dict[str, float]:
    """Return the typical values, with the user's constants drawn at random."""
    values = _typical_values(form)
    for unknown in form.constants:
        if np.isfinite(unknown.high - unknown.low):
            drawn = _between(unknown.low, unknown.high, rng.random())
        elif unknown.guess:
            drawn = unknown.guess * 10 ** rng.normal(0, _ABOUT_A_GUESS)
        else:
            sign = -1 if rng.random() < _NEGATIVE else 1
            drawn = sign * 10 ** rng.normal(0, _ABOUT_ONE)
        values[unknown.name] = _within_bounds(unknown, drawn)
    return values


def _drawn_frequencies(
    form: Form, record: Record, rng: np.random.Generator
) -> list[dict[str, float]]:
    """Draw the constants in sines and cosines near the data's own rates, if they have no guess."""
    waves = [node for node in tree.nodes(form.known) if node.operation in ("sin", "cos")]
    inside = {name for wave in waves for name in wave.constants}
    unknowns = [each for each in form.constants if each.name in inside and each.guess is None]
    draws = []
    for _ in range(_FREQUENCY_DRAWS if unknowns else 0):
        values = _typical_values(form)
        for unknown in unknowns:
            frequency = _between(*_FREQUENCIES, rng.random()) / record.time
            values[unknown.name] = _within_bounds(unknown, frequency)
        draws.append(values)
    return draws


def _between(low: float, high: float, share: float) -> float:
    """Return a value between two bounds: on a logarithmic scale, if they have one sign."""
    if low * high > 0:
        return float(low * (high / low) ** share)
    return low + share * (high - low)


def _within_bounds(unknown: Unknown, value: float) -> float:
    """Return `value`, or one as far inside a single bound as it is large."""
    if value < unknown.low:
        return min(unknown.low + abs(value), unknown.high)
    if value > unknown.high:
        return max(unknown.high - abs(value), unknown.low)
    return float(value)


def _at_natural_sizes(
    form: Form, record: Record, states: Array, values: dict[str, float], rng: np.random.Generator
) -> dict[str, float]:
    """Resize the coefficients that have no guess, so that each term is a fair part of its rate."""
    rows = spread(len(states), _SLOPE_ROWS)
    points = np.hstack([states[rows], record.sampled[rows]])
    slopes = slopes_of(form.formulas[: form.n], tuple(map(tree.constant, form.names)))
    pushes = np.sqrt(np.mean(slopes_at(slopes, points, values) ** 2, axis=0))
    motion = np.hypot(states.std(axis=0), 0.3 * states.mean(axis=0))
    rates = np.where(motion > 0, motion, np.inf) / record.time
    effects = (pushes / rates[:, None]).max(axis=0, initial=0.0)
    is_coefficient = are_coefficients(form.formulas, form.names)

    resized = dict(values)
    for unknown, effect, is_linear in zip(form.constants, effects, is_coefficient, strict=False):
        if is_linear and unknown.guess is None and 0 < effect < np.inf:
            size = 10 ** rng.normal(-0.3, _ABOUT_A_GUESS) / effect
            resized[unknown.name] = _within_bounds(unknown, np.copysign(size, values[unknown.name]))
    return resized


def _by_slopes(
    form: Form, record: Record, states: Array, rng: np.random.Generator
) -> list[dict[str, float]]:
    """Regress the slopes of `states` on the rates, and return the best few sets of values.

    A constant inside a function, such as a frequency, has many minima. So many values of those are
    drawn, and the coefficients are solved for at each.
    """
    rows = spread(len(states), max(_SLOPE_ROWS, 3 * len(form.names)))
    points = np.hstack([states[rows], record.sampled[rows]])
    targets = _slopes(states, record)[rows]
    weights = 1 / (np.sqrt(np.mean(targets**2, axis=0)) + 1e-300)
    typical = _typical_values(form)
    rates = with_widths(form.formulas[: form.n], points, typical)
    slopes = slopes_of(rates, tuple(map(tree.constant, form.names)))
    is_coefficient = are_coefficients(form.formulas, form.names)

    def residuals(values: dict[str, float]) -> Array:
        return ((targets - evaluated(rates, points, values)) * weights).ravel()

    def cost(values: dict[str, float]) -> float:
        return float(np.nan_to_num(np.sum(residuals(values) ** 2), nan=np.inf))

    def stepped(values: dict[str, float], is_free: Array) -> dict[str, float]:
        J = (slopes_at(slopes, points, values) * weights[:, None]).reshape(targets.size, -1)
        norms = np.linalg.norm(J, axis=0)
        is_free = is_free & (norms > 0)
        if not (np.isfinite(norms).all() and cost(values) < np.inf):
            return values
        step = np.linalg.lstsq(J[:, is_free] / norms[is_free], residuals(values), rcond=1e-6)[0]
        vector = np.array(list(values.values()))
        vector[is_free] += step / norms[is_free]
        trial = dict(zip(values, np.clip(vector, *form.bounds).tolist(), strict=True))
        return min(values, trial, key=cost)

    is_linear = is_coefficient.all()
    draws = [_drawn_values(form, rng) for _ in range(0 if is_linear else _SLOPE_DRAWS)]
    draws += _drawn_frequencies(form, record, rng)
    solved = [stepped(values, is_coefficient) for values in [typical, *draws]]
    best = sorted(solved, key=cost)[:_SLOPE_STARTS]
    for _ in range(_SLOPE_STEPS):
        best = [stepped(values, np.ones_like(is_coefficient)) for values in best]
    return sorted(best, key=cost)
