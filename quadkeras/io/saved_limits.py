"""What a saved model, operator file or proof may declare."""

from dataclasses import asdict
from typing import Any

import numpy as np

from quadkeras.systems.layout import Layout
from quadkeras.systems.observation import Observation
from quadkeras.utils.limits import Refusal

MAX_STATES, MAX_INPUTS, MAX_PARAMETERS = 300, 1000, 12
MAX_COEFFICIENTS = 15_000_000


def check_version(version: Any, newest: int) -> None:
    """Refuse a format version that this release does not know."""
    if version not in range(1, newest + 1):
        shown = f"{version:g}" if isinstance(version, float) else repr(version)
        raise Refusal(
            f"It has format version {shown}, but this quadkeras reads up to {newest}. "
            "Install a newer quadkeras."
        )


def check_sizes(
    n: Any, inputs: int = 0, parameters: int = 0, bilinear: bool = False, extra_terms: int = 0
) -> int:
    """The number of coefficients of a system of these sizes, if it is within the limits."""
    if not isinstance(n, int) or n < 1:
        raise Refusal(f"It declares {n!r} states, so it is damaged. Save or copy it again.")
    _within(n, MAX_STATES, "states")
    _within(inputs, MAX_INPUTS, "inputs")
    _within(parameters, MAX_PARAMETERS, "parameters")
    one = ((0.0, 1.0),)
    quadratic = Layout(n, one * inputs, one * parameters, bilinear)
    count = n * (quadratic.size + quadratic.blocks * extra_terms)
    _within(count, MAX_COEFFICIENTS, "coefficients")
    return count


def checked_observation(fields: Any, n: int, k: int) -> Observation:
    """The observation with these `fields`, read-only, if it suits `n` states and `k` inputs."""
    try:
        arrays = {name: np.array(part, np.float64) for name, part in dict(fields).items()}
        seen = Observation(**arrays)
    except (TypeError, ValueError):
        names = ", ".join(Observation.__annotations__)
        raise Refusal(f"An observation must hold arrays of numbers named {names}.") from None
    if not 0 < (r := seen.noise.size) <= n:
        raise Refusal(f"The observation measures {r} states, but needs 1 to {n}, the system's.")
    shapes = (r, k), (k,), (n,), (n, n), (r,), (n,)
    for (name, array), shape in zip(asdict(seen).items(), shapes, strict=True):
        if array.shape != shape or not np.isfinite(array).all():
            raise Refusal(
                f"The observation's {name} must be finite and of shape {shape}, for {n} states, "
                f"{r} of them measured, and {k} inputs. Its shape is {array.shape}."
            )
        arrays[name].flags.writeable = False
    if (np.concatenate([seen.delay, seen.noise, seen.drift, np.diag(seen.covariance)]) < 0).any():
        raise Refusal("The observation's delay, noise, drift and variances must be at least 0.")
    return seen


def _within(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise Refusal(
            f"It declares {count:,} {what}, and the limit is {limit:,}. "
            "Fit a smaller model, for instance on a basis of lower rank."
        )
