"""What a saved model, operator file or proof may declare."""

from typing import Any

from quadkeras.systems.layout import Layout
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


def check_sizes(n: Any, inputs: int = 0, parameters: int = 0, bilinear: bool = False) -> int:
    """The number of coefficients of a system of these sizes, if it is within the limits."""
    if not isinstance(n, int) or n < 1:
        raise Refusal(f"It declares {n!r} states, so it is damaged. Save or copy it again.")
    _within(n, MAX_STATES, "states")
    _within(inputs, MAX_INPUTS, "inputs")
    _within(parameters, MAX_PARAMETERS, "parameters")
    one = ((0.0, 1.0),)
    count = n * Layout(n, one * inputs, one * parameters, bilinear).size
    _within(count, MAX_COEFFICIENTS, "coefficients")
    return count


def _within(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise Refusal(
            f"It declares {count:,} {what}, and the limit is {limit:,}. "
            "Fit a smaller model, for instance on a basis of lower rank."
        )
