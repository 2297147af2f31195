"""The samples from which a forecast begins."""

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.coordinates import Basis
from quadkeras.systems.simulate import one_clock
from quadkeras.utils.typing import Array


def start_length(samples: int, n: int) -> int:
    """How many of a run's first samples give its start, where some of `n` states are hidden."""
    return max(min(samples // 5, 50), 2 * n)


def checked_past(past: ArrayLike, times: ArrayLike, width: int) -> tuple[Array, Array]:
    """`past` as `(w, width)` or `(batch, w, width)`, and `times`."""
    clock = one_clock(times)
    if (np.diff(clock) <= 0).any():
        raise ValueError("times must increase. Sort them and drop repeats.")
    try:
        if np.iscomplexobj(past):
            raise TypeError
        x = np.ma.filled(np.ma.asarray(past, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        raise ValueError(
            "past is not an array of real numbers. Give rows of one length, with NaN for a "
            "missing value; pad the shorter pasts of a batch with rows of NaN at the end."
        ) from None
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
    """The basis's coordinates of samples with gaps, up to the last sample that tells any.

    With a POD they are least squares on the entries that are present.
    """
    if np.isnan(x).all():
        raise ValueError(f"{name} holds only NaN. Give at least one measured value.")
    y = basis._encoded(x, least=1)
    if not (told := np.flatnonzero(np.isfinite(y).any(axis=1))).size:
        raise ValueError(
            f"No sample of {name} has enough values to tell the basis's {basis.n} coordinates. "
            f"Give one with at least {basis.n} values, spread over the states."
        )
    return y[: told[-1] + 1]
