"""What a positive model makes of starts and inputs below 0."""

import warnings
from collections.abc import Sequence

import numpy as np

from quadkeras.systems.observation import Observation
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array

# Noise reaches this many of its deviations below 0, or this share of a state's usual size.
_DEVIATIONS, _SHARE = 5.0, 0.01


def admitted(
    start: Array, signals: Sequence[Signal] | None, seen: Observation | None, scale: Array
) -> Array:
    """`start`, with 0 for what only noise has made negative. Anything else below 0 is warned of."""
    reach = _SHARE * scale if seen is None else np.maximum(_DEVIATIONS * seen.noise, _SHARE * scale)
    start = np.where((start < 0) & (start >= -reach), 0.0, start)
    lowest = {"start": start, "input": np.array([each.values.min() for each in signals or ()])}
    for what, values in lowest.items():
        if (least := np.min(values, initial=0)) < 0:
            warnings.warn(
                f"A negative {what}, {least:.3g}, is outside this positive model's proof, so the "
                "states may go below 0 or diverge. Give values of at least 0.",
                stacklevel=4,
            )
    return start
