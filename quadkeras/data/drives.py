"""The inputs and parameters of runs: their checks, and which of them never vary."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from quadkeras.systems.signals import finite
from quadkeras.typing import Array

if TYPE_CHECKING:
    from quadkeras.data.trajectories import Trajectories


def as_parameters(value: Any, runs: int) -> Array:
    """A read-only `(runs, count)` array, from one vector or one number a run."""
    array = finite("parameters", value).copy()
    if array.ndim < 2 and array.size and runs in (1, array.size):
        array = array.reshape(runs, -1)
    if array.ndim != 2 or len(array) != runs or not array.size:
        raise ValueError(
            f"The parameters have shape {array.shape}, but there are {runs} run(s). Give one "
            "number or one vector a run. What changes during a run is an input."
        )
    array.flags.writeable = False
    return array


def unvarying(data: "Trajectories") -> list[str]:
    """A warning for each input and parameter that has one value in all of `data`."""
    tables = {}
    if data.inputs is not None:
        runs = zip(data.inputs, data.times, strict=True)
        seen = [u(np.union1d(t, u.times.clip(t[0], t[-1]))) for u, t in runs]
        tables["input"] = (np.concatenate(seen), data.input_names)
    if data.parameters is not None:
        tables["parameter"] = (data.parameters, data.parameter_names)
    return [
        f"The {what} {_label(names, k)} never varies (it is always {table[0, k]:g}), so its effect "
        "can't be learned. Add runs with other values, or leave it out."
        for what, (table, names) in tables.items()
        for k in np.flatnonzero(np.ptp(table, axis=0) <= 1e-14 * abs(table).max(axis=0)).tolist()
    ]


def _label(names: Sequence[str] | None, k: int) -> str:
    return repr(names[k]) if names else f"at index {k}"
