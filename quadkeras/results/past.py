"""The samples from which a forecast begins."""

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.coordinates import Basis
from quadkeras.systems.simulate import one_clock
from quadkeras.utils.typing import Array


def start_length(samples: int, n: int) -> int:
    """Return how many of a run's first `samples` give its start, if some of `n` states are hidden.

    That is a fifth of the run, up to 50 samples, but at least two for each state.
    """
    return max(min(samples // 5, 50), 2 * n)


def checked_past(past: ArrayLike, times: ArrayLike, width: int) -> tuple[Array, Array]:
    """Check the user's arguments to `forecast`, and convert them to arrays.

    Args:
        past: the measurements, with NaN or a mask where they are missing.
        times: those of the past, and then those to forecast.
        width: how many states the model measures.

    Returns:
        The past as `(w, width)` or `(batch, w, width)`, NaN where missing, and the times `(T,)`.

    Raises:
        ValueError: with the cause and the fix, if either is unusable.
    """
    clock = one_clock(times)
    if (np.diff(clock) <= 0).any():
        raise ValueError("times must increase. Sort them and drop repeats.")
    x = _real_array(past)
    if not x.size:
        raise ValueError(f"past is empty. Give at least one sample, as (w, {width}).")
    if x.ndim == 1 and width == 1:
        x = x[:, None]
    if x.ndim not in (2, 3) or x.shape[-1] != width:
        raise ValueError(
            f"past has shape {x.shape}, but the model measures {width} state(s). Give "
            f"(w, {width}) with a row a time, or (batch, w, {width}), and NaN for a missing value."
        )
    if x.shape[-2] > len(clock):
        raise ValueError(
            f"past has {x.shape[-2]} samples, but there are only {len(clock)} times. Give the "
            "past's times first, and then those to forecast."
        )
    if np.isinf(x).any():
        raise ValueError("past holds infinity. Mark a missing value with NaN.")
    return x, clock


def coordinates_of(basis: Basis, x: Array, name: str = "past") -> Array:
    """Encode samples that may have gaps. With a POD, that is least squares on what is present.

    Args:
        basis: the model's.
        x: `(w, N)`, the user's states, NaN where missing.
        name: what an error calls `x`.

    Returns:
        The basis's coordinates, NaN where a sample does not determine them. They end at the last
        sample that determines any, so there may be fewer than `w` rows.

    Raises:
        ValueError: if no sample determines any coordinate.
    """
    if np.isnan(x).all():
        raise ValueError(f"{name} holds only NaN. Give at least one measured value.")
    y = basis._encoded(x, least=1)
    informative = np.flatnonzero(np.isfinite(y).any(axis=1))
    if not informative.size:
        raise ValueError(
            f"No sample of {name} has enough values to tell the basis's {basis.n} coordinates. "
            f"Give one with at least {basis.n} values, spread over the states."
        )
    return y[: informative[-1] + 1]


def _real_array(past: ArrayLike) -> Array:
    """Convert `past` to float64, with NaN for its masked values."""
    message = (
        "past is not an array of real numbers. Give rows of one length, with NaN for a "
        "missing value; pad the shorter pasts of a batch with rows of NaN at the end."
    )
    try:
        if not np.iscomplexobj(past):  # A cast would drop the imaginary part.
            return np.ma.filled(np.ma.asarray(past, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        raise ValueError(message) from None
    raise ValueError(message)
