"""Weights for measurements whose noise is larger in some runs, or at larger readings."""

from dataclasses import replace

import numpy as np

from quadkeras.fitting.forms.attempt import Attempt
from quadkeras.fitting.selection import term_price
from quadkeras.utils.typing import Array

# Relative noise is tried with a floor of these shares of the readings' root mean square.
_FLOORS = np.geomspace(0.01, 3.0, 8)
# A run's own variance is drawn towards the common one as by so many measurements.
_PRIOR_COUNT = 5.0
# Errors that stay correlated for more samples than this are the model's, and tell nothing of noise.
_MOST_MEMORY = 3.0


def reweighted(attempt: Attempt) -> Attempt:
    """Return the attempt on a record with the weights that its errors call for."""
    record = attempt.record
    if attempt.memory > _MOST_MEMORY or attempt.is_lost.any():
        return attempt
    runs = record.run_edges.searchsorted(np.arange(len(record.y)), "right") - 1
    squares = (attempt.errors / record.weights) ** 2 + record.least_noise**2
    weights = np.ones(record.y.shape)
    for column, measured in enumerate(record.is_measured.T):
        readings = attempt.predictions[measured, column]
        variances = _variances(squares[measured, column], readings, runs[measured])
        # Their geometric mean is 1, so that χ² stays comparable with and without them.
        weights[measured, column] = (variances / np.exp(np.log(variances).mean())) ** -0.5
    if (weights == 1).all() and (record.weights == 1).all():
        return attempt
    return replace(attempt, record=replace(record, weights=weights))


def _variances(squares: Array, readings: Array, runs: Array) -> Array:
    """Return each error's variance, up to a factor, by the likeliest rule at its price."""
    price = term_price(len(squares))
    counts = np.bincount(runs)
    by_run = (np.bincount(runs, squares) + _PRIOR_COUNT * squares.mean()) / (counts + _PRIOR_COUNT)
    further_runs = int(np.count_nonzero(counts)) - 1
    rules: list[tuple[Array, int]] = [(np.ones(len(squares)), 0), (by_run[runs], further_runs)]
    rules += [(readings**2 + floor**2 * np.mean(readings**2) + 1e-300, 1) for floor in _FLOORS]

    def cost(rule: tuple[Array, int]) -> float:
        variances, parameters = rule
        deviance = len(squares) * np.log(np.mean(squares / variances)) + np.log(variances).sum()
        return float(deviance + price * parameters)

    return min(rules, key=cost)[0]
