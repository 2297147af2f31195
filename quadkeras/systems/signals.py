"""Inputs as functions of time, from samples or from a function."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.utils.typing import Array

_FORMS = "a (times, inputs) array, a tuple (times, values) or a function of time"


class Signal:
    """The `k` inputs of one run, at any time.

    Args:
        value: a `(T, k)` or `(T,)` array on `times`, a tuple `(times, values)` on other times, or a
            function of one time. A `Signal` is taken as it is.
        times: the run's times, which the samples must cover.
        interpolation: `"linear"`, or `"hold"` to keep each sample's value until the next sample.

    Attributes:
        times: `(S,)`, and `values` `(S, k)`: the samples. A function's are at the run's times.
        function: the function, or `None` for samples.
        hold: whether the samples are held. A function never is.
    """

    def __init__(self, value: Any, times: ArrayLike, interpolation: str = "linear") -> None:
        self.hold = checked_interpolation(interpolation) == "hold"
        self.function: Callable[[float], Any] | None = None
        self.times = asked = finite("times", times)
        self.values: Array
        if isinstance(value, Signal):
            vars(self).update(vars(value))
        elif callable(value):
            self.function, self.hold = value, False
            self.values = _evaluated(value, asked)
        else:
            if _is_pair(value):
                self.times, value = finite("The inputs' clock", value[0]), value[1]
                if not (self.times.size and (np.diff(self.times) > 0).all()):
                    raise ValueError(
                        "A tuple of inputs is read as (times, values), but these times do not "
                        "increase. Sort them and drop repeats. For several runs, give a list."
                    )
            self.values = _samples(value, len(self.times))
        self.times, self.values = self.times.copy(), self.values.copy()
        self.times.flags.writeable = self.values.flags.writeable = False
        self.k: int = self.values.shape[1]
        # Times that differ by less than this are one time, computed in two ways.
        steps = np.diff(self.times) if len(self.times) > 1 else np.zeros(1)
        self.blur = float(min(1e-15 * abs(self.times).max() + 1e-9 * steps.min(), steps.min() / 4))
        self._check_covers(asked)

    def __call__(self, t: ArrayLike, left: bool = False) -> Array:
        """The inputs `(..., k)` at times of any shape. At a jump, `left` takes the value before."""
        t = finite("t", t)
        if not t.size:
            return np.empty((*t.shape, self.k))
        if self.function is not None:
            distinct, where = np.unique(t, return_inverse=True)
            if left:
                distinct = np.where(
                    distinct == self.times[0], distinct, np.nextafter(distinct, -np.inf)
                )
            return _evaluated(self.function, distinct)[where].reshape(*t.shape, self.k)
        self._check_covers(t)
        if self.hold:
            after = np.searchsorted(self.times, t + (-self.blur if left else self.blur))
            return self.values[np.maximum(after - 1, 0)]
        return np.stack([np.interp(t, self.times, column) for column in self.values.T], axis=-1)

    def _check_covers(self, t: Array) -> None:
        first, last = self.times[[0, -1]]
        slack = self.blur + 1e-12 * (last - first)
        if self.function is None and (t.min() < first - slack or t.max() > last + slack):
            raise ValueError(
                f"The inputs are sampled from time {first:.12g} to {last:.12g}, but are needed "
                f"from {t.min():.12g} to {t.max():.12g}. Add samples that cover both ends."
            )

    def __repr__(self) -> str:
        form = "a function" if self.function else f"{len(self.times)} samples"
        return f"Signal(k={self.k}, {form}{', held' * self.hold})"


def as_signals(value: Any, times: Sequence[Array], interpolation: str) -> tuple[Signal, ...]:
    """One signal a run, from one that all runs share or a list with one a run."""
    runs, parts = len(times), [value] * len(times)
    if isinstance(value, list | tuple | np.ndarray) and _length(value) and not _is_pair(value):
        lengths = {len(t) for t in times}
        whole = callable(value[0]) or _is_pair(value[0]) or _length(value[0]) in lengths
        if len(value) == runs and (whole or runs not in lengths):
            if lengths == {runs} != {1} and isinstance(value, np.ndarray) and value.ndim == 2:
                raise ValueError(
                    f"Inputs of shape {value.shape} could have a row for each run or for each "
                    "time. Give a list with one array a run."
                )
            parts = list(value)
        elif callable(value[0]) or (whole and runs > 1 and len(value) not in lengths):
            raise ValueError(
                f"Got inputs for {len(value)} run(s), but there are {runs}. Give a list with, for "
                f"each run, {_FORMS}. One function returns all of a run's inputs."
            )
    signals: list[Signal] = []
    for index, (part, t) in enumerate(zip(parts, times, strict=True)):
        try:
            shared = index and part is parts[0] and t is times[0]
            signals.append(signals[0] if shared else Signal(part, t, interpolation))
        except ValueError as error:
            raise ValueError(f"Run {index}: {error}" if runs > 1 else str(error)) from error
        if signals[-1].k != signals[0].k:
            raise ValueError(
                f"Run {index} has {signals[-1].k} input(s) and run 0 has {signals[0].k}. "
                "Give every run the same inputs."
            )
    return tuple(signals)


def checked_interpolation(interpolation: str) -> str:
    if interpolation not in ("linear", "hold"):
        raise ValueError(f"interpolation is {interpolation!r}. Choose 'linear' or 'hold'.")
    return interpolation


def finite(name: str, value: Any) -> Array:
    """`value` as finite float64 numbers."""
    try:
        kind = np.asarray(value).dtype.kind
        array = np.asarray(value, dtype=np.float64) if kind not in "cmM" else None
    except (TypeError, ValueError):
        raise ValueError(f"{name} is not an array of numbers. Give rows of one length.") from None
    if kind == "c":
        raise ValueError(f"{name} is complex. Give real numbers.")
    if array is None:  # Casting would count in an arbitrary unit.
        raise ValueError(f"{name} holds dates or durations. Give numbers, in the model's unit.")
    if not np.isfinite(array).all() or np.ma.is_masked(value):
        raise ValueError(f"{name} holds NaN or infinity. Every entry must be a finite number.")
    return array


def _length(value: Any) -> int:
    """The length of a sequence or an array, and 0 for anything else."""
    return len(value) if isinstance(value, list | tuple) or np.ndim(value) else 0


def _is_pair(value: Any) -> bool:
    if not (isinstance(value, tuple) and len(value) == 2 and _length(value[0])):
        return False
    return not _length(next(iter(value[0])))


def _samples(value: Any, count: int) -> Array:
    if value is None:
        raise ValueError(f"The inputs are missing. Give {_FORMS}.")
    values = finite("inputs", value)
    if values.ndim not in (1, 2) or len(values) != count or not values.size:
        transposed = values.ndim == 2 and values.shape[1] == count
        raise ValueError(
            f"The inputs have shape {values.shape}, but there are {count} times. "
            + ("Transpose them (`.T`): a row is a time." if transposed else f"Give {_FORMS}.")
        )
    return values.reshape(count, -1)


def _evaluated(function: Callable[[float], Any], times: Array) -> Array:
    # One time a call, since a function with an `if` or a sum misreads an array.
    values = finite("The input function's result", [np.ravel(function(t)) for t in times.tolist()])
    if not values.size:
        raise ValueError("The input function returns nothing. Return a number, or one an input.")
    return values
