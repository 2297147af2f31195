"""The compiled simulation of a rig's model, and its derivatives.

The variables are `z = (1, x, u)`. A *ramp* is one of them, clipped. The terms are `z`, followed by
products of two ramps, of which the first is the constant 1.
"""

from typing import NamedTuple

import numpy as np

from quadkeras.fitting.native import compiled
from quadkeras.utils.typing import Array

# The series of a step's transition matrix ends at this power.
_POWERS = 4


class Ramps(NamedTuple):
    """The nonlinear terms.

    Attributes:
        places: `(ramps,)`, each one's variable in `z`.
        limits: `(ramps, 2)`, where it is clipped.
        pairs: `(terms, 2)`, the two ramps of each term.
    """

    places: Array
    limits: Array
    pairs: Array


@compiled
def _evaluate(ramps: Ramps, x: Array, u: Array, clipped: Array, terms: Array) -> None:
    """Write the values of the ramps into `clipped`, and those of all terms into `terms`."""
    n = len(x)
    terms[0] = 1.0
    for i in range(n):
        terms[1 + i] = x[i]
    for a in range(len(u)):
        terms[1 + n + a] = u[a]
    for a in range(len(clipped)):
        clipped[a] = min(max(terms[ramps.places[a]], ramps.limits[a, 0]), ramps.limits[a, 1])
    first = 1 + n + len(u)
    for j in range(len(ramps.pairs)):
        terms[first + j] = clipped[ramps.pairs[j, 0]] * clipped[ramps.pairs[j, 1]]


@compiled
def _by_states(table: Array, ramps: Ramps, clipped: Array, terms: Array, out: Array) -> None:
    """Write the derivatives of `table @ terms` by the states into `out`."""
    rows, n = out.shape
    for i in range(rows):
        for m in range(n):
            out[i, m] = table[i, 1 + m]
    first = len(terms) - len(ramps.pairs)
    for j in range(table.shape[1] - first):
        for side in range(2):
            ramp = ramps.pairs[j, side]
            place = ramps.places[ramp]
            if 1 <= place <= n and clipped[ramp] == terms[place]:
                other = clipped[ramps.pairs[j, 1 - side]]
                for i in range(rows):
                    out[i, place - 1] += table[i, first + j] * other


@compiled
def _transition(J: Array, h: float, F: Array, G: Array) -> None:
    """Write `F = exp(J h)`, and its integral `G`, by Horner's rule."""
    n = len(J)
    for i in range(n):
        for m in range(n):
            F[i, m] = i == m
    for power in range(_POWERS, 0, -1):
        for i in range(n):
            for m in range(n):
                G[i, m] = F[i, m] * h / power
        for i in range(n):
            for m in range(n):
                F[i, m] = i == m
            for j in range(n):
                for m in range(n):
                    F[i, m] += J[i, j] * G[j, m]


@compiled
def _advance_slopes(F: Array, G: Array, terms: Array, S: Array, advanced: Array) -> None:
    """Write the states' derivatives after a step into `advanced`. `S` are those before it."""
    n, count = S.shape
    width = (count - n) // n
    for i in range(n):
        for m in range(n):
            for j in range(width):
                advanced[i, m * width + j] = G[i, m] * terms[j]
            advanced[i, count - n + m] = 0.0
        for m in range(n):
            factor = F[i, m]
            for q in range(count):
                advanced[i, q] += factor * S[m, q]


@compiled
def simulate(
    rates: Array,
    outputs: Array,
    ramps: Ramps,
    longest: float,
    steps: Array,
    drives: Array,
    sampled: Array,
    start: Array,
    sampled_terms: Array,
    slopes: Array,
) -> None:
    """Simulate one stretch by RK4.

    Args:
        rates: `(n, width)`, the coefficients of the first `width` terms.
        outputs: `(r, terms)`, those of the measurements.
        ramps: the nonlinear terms.
        longest: the longest step.
        steps: as in `Record`, as are `drives` and `sampled`.
        drives: see `steps`.
        sampled: see `steps`.
        start: the first state.
        sampled_terms: `(T, terms)`, receives the terms at each row.
        slopes: `(T, r, n × width + n)`, receives the measurements' derivatives by the `rates` and
            by the start. With `n` columns it gets only the latter, and with none, nothing.
    """
    n, width = rates.shape
    count = slopes.shape[2]
    x = start.copy()
    point = np.empty(n)
    stages = np.zeros((5, n))
    u = np.empty(sampled.shape[1])
    clipped = np.empty(len(ramps.places))
    terms = np.empty(outputs.shape[1])
    J, F, G = np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
    C = np.empty((len(outputs), n))
    S = np.zeros((n, count))
    advanced = np.zeros((n, count))
    for i in range(min(n, count)):
        S[i, count - n + i] = 1.0

    for row in range(len(steps)):
        parts = int(np.ceil(steps[row] / longest))
        for part in range(parts):
            h = steps[row] / parts
            for stage in range(4):
                share = (0.0, 0.5, 0.5, 1.0)[stage]
                later = (part + share) / parts
                for a in range(len(u)):
                    u[a] = (1 - later) * drives[row, 0, a] + later * drives[row, 1, a]
                for i in range(n):
                    point[i] = x[i] + share * h * stages[stage, i]
                _evaluate(ramps, point, u, clipped, terms)
                for i in range(n):
                    rate = 0.0
                    for j in range(width):
                        rate += rates[i, j] * terms[j]
                    stages[stage + 1, i] = rate
                # Derivatives in mid-step are accurate enough to steer a fit.
                if stage == 2 and count:
                    _by_states(rates, ramps, clipped, terms, J)
                    _transition(J, h, F, G)
                    _advance_slopes(F, G, terms, S, advanced)
                    S, advanced = advanced, S
            for i in range(n):
                x[i] += h / 6 * (stages[1, i] + 2 * (stages[2, i] + stages[3, i]) + stages[4, i])

        _evaluate(ramps, x, sampled[row], clipped, sampled_terms[row])
        if count:
            _by_states(outputs, ramps, clipped, sampled_terms[row], C)
            for i in range(len(C)):
                for q in range(count):
                    slopes[row, i, q] = 0.0
                for m in range(n):
                    factor = C[i, m]
                    if factor != 0:
                        for q in range(count):
                            slopes[row, i, q] += factor * S[m, q]
