"""Weights for a POD of fields in different units, so that the largest does not dominate it."""

import numpy as np

from quadkeras.data import Trajectories
from quadkeras.fitting.runs import spread
from quadkeras.utils.typing import Array

# Fields whose motions differ by less than this factor are left as they are.
_ALIKE = 10.0
# The variances are estimated from this many runs, and this many samples of each.
_RUNS = 4
_SAMPLES = 32


def balanced(data: Trajectories) -> Array | None:
    """Weigh each state by one over its field's variance in time.

    Fields that state the same units share one weight, so that a flow's energy stays its energy.

    Returns:
        A weight for each state, or `None` if the data are not several fields that differ in size.
    """
    grid = data.grid
    if not grid or not grid._coords or data.names:
        return None
    # A field without units is a group of its own.
    units = [field.attrs.get("units") or name for name, field in grid._fields.items()]
    if len(set(units)) < 2:
        return None
    group_of_field = [units.index(unit) for unit in units]
    field_widths = [columns.stop - columns.start for columns in grid._columns.values()]
    group_of_state = np.repeat(group_of_field, field_widths)

    count, mean, squares = _moments(data)
    variances = _pooled(squares, count, group_of_state)
    moving = variances[variances > 0]
    if not len(moving) or moving.max() < _ALIKE**2 * moving.min():
        return None
    # A field that never moves is weighed by its size.
    mean_squares = _pooled(mean**2, count > 0, group_of_state)
    fallback = np.where(mean_squares > 0, mean_squares, 1)
    scales = np.where(variances > 0, variances, fallback)
    return 1 / scales[group_of_state]


def _moments(data: Trajectories) -> tuple[Array, Array, Array]:
    """Each state's number of values, their mean, and the sum of their squared deviations.

    Welford's update takes one sample at a time, since the data may be too large to load.
    """
    count = np.zeros(data.n_states)
    mean = np.zeros(data.n_states)
    squares = np.zeros(data.n_states)
    for run_index in spread(len(data), _RUNS):
        run = data.states[run_index]
        for row in spread(len(run), _SAMPLES):
            x = run[row]
            present = np.isfinite(x)
            count += present
            deviation = np.where(present, x - mean, 0)
            mean += deviation / np.maximum(count, 1)
            squares += np.where(present, deviation * (x - mean), 0)
    return count, mean, squares


def _pooled(sums: Array, counts: Array, group_of_state: Array) -> Array:
    """For each group, the total of its states' `sums` over the total of their `counts`."""
    group_sums = np.bincount(group_of_state, sums)
    group_counts = np.bincount(group_of_state, counts)
    return group_sums / np.maximum(group_counts, 1)
