"""Weights for a POD of fields in different units, of which the largest would take it over."""

import numpy as np

from quadkeras.data import Trajectories
from quadkeras.fitting.runs import spread
from quadkeras.utils.typing import Array

# Fields whose motions differ by less than this factor are left as they are.
_ALIKE = 10.0
_RUNS, _SAMPLES = 4, 32


def balanced(data: Trajectories) -> Array | None:
    """One over each state's field's variance in time, or `None` if the fields are alike.

    Fields that state the same units share one weight, so that a flow's energy stays its energy.
    """
    if not (grid := data.grid) or not grid._coords or data.names:
        return None
    units = [each.attrs.get("units") or name for name, each in grid._fields.items()]
    if len(set(units)) < 2:
        return None
    kinds = np.repeat(
        [units.index(k) for k in units], [x.stop - x.start for x in grid._columns.values()]
    )
    runs = (data.states[k] for k in spread(len(data), _RUNS))
    count, mean, squares = np.zeros((3, data.n_states))
    for x in (run[k] for run in runs for k in spread(len(run), _SAMPLES)):  # Welford's update
        present = np.isfinite(x)
        count += present
        step = np.where(present, x - mean, 0)
        mean += step / np.maximum(count, 1)
        squares += np.where(present, step * (x - mean), 0)
    variances = np.bincount(kinds, squares) / np.maximum(np.bincount(kinds, count), 1)
    moving = variances[variances > 0]
    if not len(moving) or moving.max() < _ALIKE**2 * moving.min():
        return None
    # A field that never moves is weighed by its size.
    sizes = np.bincount(kinds, mean**2) / np.maximum(np.bincount(kinds, count > 0), 1)
    return 1 / np.where(variances > 0, variances, np.where(sizes > 0, sizes, 1))[kinds]
