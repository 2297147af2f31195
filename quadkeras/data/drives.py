"""The inputs and parameters of runs: their checks, and which of them never vary."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from quadkeras.data.runs import RunSet
from quadkeras.systems.layout import Ranges
from quadkeras.systems.signals import finite
from quadkeras.utils.typing import Array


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


def ranges(data: RunSet) -> tuple[Ranges, Ranges]:
    """The `(low, high)` of each input, and of each parameter."""
    seen = nothing = np.empty((1, 0))
    if data.inputs is not None:
        runs = zip(data.inputs, data.times, strict=True)
        # An input on other times may peak between the states' samples.
        seen = np.concatenate([u(np.union1d(t, u.times.clip(t[0], t[-1]))) for u, t in runs])
    inputs, parameters = (
        tuple(zip(values.min(axis=0).tolist(), values.max(axis=0).tolist(), strict=True))
        for values in (seen, nothing if data.parameters is None else data.parameters)
    )
    return inputs, parameters


def unvarying(data: RunSet) -> list[str]:
    """A warning for each input and parameter that has one value in all of `data`."""
    kinds = ("input", "parameter"), ranges(data), (data.input_names, data.parameter_names)
    return [
        f"The {what} {_label(names, k)} never varies (it is always {low:g}), so its effect "
        "can't be learned. Add runs with other values, or leave it out."
        for what, spans, names in zip(*kinds, strict=True)
        for k, (low, high) in enumerate(spans)
        if high - low <= 1e-14 * abs(high)
    ]


def _label(names: Sequence[str] | None, k: int) -> str:
    return repr(names[k]) if names else f"at index {k}"
