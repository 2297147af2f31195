"""A fitted noise model, in words."""

from collections.abc import Sequence

import numpy as np

from quadkeras.systems.observation import Observation
from quadkeras.utils.typing import Array

# Of more states than this, only the range of the values is given.
_MOST_LISTED = 6


def noise_sentence(observation: Observation, kinds: Sequence[str], names: Sequence[str]) -> str:
    """Describe the `kinds` of noise that a fit has chosen. `names` are the system's states'."""
    parts = [f"white sensor noise of deviation {_listed(observation.noise, names)}"]
    if observation.relative is not None:
        share, zero = observation.relative
        parts.append(
            f"relative sensor noise of {_listed(share, names)}, times the reading's distance from "
            f"{_listed(zero, names, share > 0)}"
        )
    if observation.coloured is not None:
        deviation, time = observation.coloured
        parts.append(
            f"coloured sensor noise of deviation {_listed(deviation, names)}, which lasts a time "
            f"of {_listed(time, names, deviation > 0)}"
        )
    if "disturbances" in kinds:
        moves = _listed(np.sqrt(observation.drift), names)
        parts.append(f"random disturbances, which in a time of 1 add a deviation of {moves}")
    if observation.load is not None:
        deviation, time = observation.load
        walks = _listed(deviation * np.sqrt(2 / time), names)
        parts.append(f"a drifting load on the rates, which in a time of 1 walks by {walks}")
    return f"Noise: {'; '.join(parts)}."


def _listed(values: Array, names: Sequence[str], present: Array | None = None) -> str:
    """List the `values` that are `present`, which by default are those above 0."""
    places = np.flatnonzero(values > 0 if present is None else present)
    if len(places) > _MOST_LISTED:
        return f"{values[places].min():.2g} to {values[places].max():.2g}"
    return ", ".join(f"{values[place]:.3g} in {names[place]}" for place in places.tolist())
