"""What a positive model makes of starts and inputs below 0."""

import warnings
from collections.abc import Sequence

import numpy as np

from quadkeras.systems.observation import Observation, white_variance
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array

# A start may be below 0 by noise alone: by up to this many standard deviations of the noise,
_NOISE_DEVIATIONS = 5.0
# or by this share of the state's usual size.
_SHARE_OF_SCALE = 0.01


def admitted(
    start: Array, signals: Sequence[Signal] | None, observation: Observation | None, scale: Array
) -> Array:
    """Set to 0 what only noise has made negative in `start`, and warn of other negative values.

    Args:
        start: `(n,)` or `(batch, n)`.
        signals: each run's inputs, which are only checked.
        observation: gives the size of the noise, if that is known.
        scale: each state's usual size.

    Returns:
        The start to simulate from.
    """
    tolerance = _SHARE_OF_SCALE * scale
    if observation is not None:
        variance = white_variance(observation, np.zeros(observation.measured))
        if observation.coloured is not None:
            variance = variance + observation.coloured.deviation**2
        tolerance = np.maximum(_NOISE_DEVIATIONS * np.sqrt(variance), tolerance)
    is_noise = (start < 0) & (start >= -tolerance)
    start = np.where(is_noise, 0.0, start)

    lowest_inputs = np.array([signal.values.min() for signal in signals or ()])
    for what, values in (("start", start), ("input", lowest_inputs)):
        lowest = np.min(values, initial=0)
        if lowest < 0:
            warnings.warn(
                f"A negative {what}, {lowest:.3g}, is outside this positive model's proof, so the "
                "states may go below 0 or diverge. Give values of at least 0.",
                stacklevel=4,
            )
    return start
