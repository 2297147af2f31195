"""The drives of runs, which are their inputs and parameters: checks, and ranges."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from quadkeras.data.runs import RunSet
from quadkeras.systems.layout import Ranges
from quadkeras.systems.signals import finite
from quadkeras.utils.typing import Array

# A range below this share of the value is rounding.
_ROUNDING = 1e-14


def as_parameters(value: Any, runs: int) -> Array:
    """Return a read-only `(runs, count)` array, from one vector or one number a run."""
    array = finite("parameters", value).copy()
    # A flat list is the vector of a single run, or else one number for each run.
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
    """Return the `(low, high)` of each input, and of each parameter."""
    input_ranges: Ranges = ()
    if data.inputs is not None:
        values = []
        for signal, times in zip(data.inputs, data.times, strict=True):
            # An input on other times may peak between the states' samples.
            own_times = signal.times.clip(times[0], times[-1])
            values.append(signal(np.union1d(times, own_times)))
        input_ranges = _column_ranges(np.concatenate(values))

    parameter_ranges = () if data.parameters is None else _column_ranges(data.parameters)
    return input_ranges, parameter_ranges


def _column_ranges(values: Array) -> Ranges:
    lows = values.min(axis=0).tolist()
    highs = values.max(axis=0).tolist()
    return tuple(zip(lows, highs, strict=True))


def unvarying(data: RunSet) -> list[str]:
    """Return a warning for each input and parameter that has one value in all of `data`."""
    input_ranges, parameter_ranges = ranges(data)
    return [
        *_unvarying("input", input_ranges, data.input_names),
        *_unvarying("parameter", parameter_ranges, data.parameter_names),
    ]


def _unvarying(what: str, spans: Ranges, names: Sequence[str] | None) -> list[str]:
    warnings = []
    for k, (low, high) in enumerate(spans):
        if high - low <= _ROUNDING * abs(high):
            label = repr(names[k]) if names else f"at index {k}"
            warnings.append(
                f"The {what} {label} never varies (it is always {low:g}), so its effect "
                "can't be learned. Add runs with other values, or leave it out."
            )
    return warnings
