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
        k: the number of inputs.
        blur: times that differ by less than this are one time, computed in two ways.
        timed: whether `with_time` has made the time its last input. That is never held.
    """

    timed = False

    def __init__(self, value: Any, times: ArrayLike, interpolation: str = "linear") -> None:
        self.hold = checked_interpolation(interpolation) == "hold"
        self.function: Callable[[float], Any] | None = None
        run_times = finite("times", times)
        self.times = run_times
        self.values: Array
        if isinstance(value, Signal):
            vars(self).update(vars(value))
        elif callable(value):
            self.function = value
            self.hold = False
            self.values = _evaluated(value, run_times)
        elif _is_pair(value):
            own_times, samples = value
            self.times = _checked_clock(own_times)
            self.values = _samples(samples, len(self.times))
        else:
            self.values = _samples(value, len(self.times))
        self.times = _read_only_copy(self.times)
        self.values = _read_only_copy(self.values)
        self.k: int = self.values.shape[1]

        shortest_step = np.diff(self.times).min() if len(self.times) > 1 else 0.0
        rounding = 1e-15 * abs(self.times).max() + 1e-9 * shortest_step
        self.blur = float(min(rounding, shortest_step / 4))
        self._check_covers(run_times)

    def __call__(self, t: ArrayLike, left: bool = False) -> Array:
        """Evaluate the inputs.

        Args:
            t: times, of any shape.
            left: whether to take the value before a jump, rather than the one after.

        Returns:
            The inputs, `(*t.shape, k)`.
        """
        t = finite("t", t)
        if not t.size:
            return np.empty((*t.shape, self.k))

        if self.function is not None:
            distinct, inverse = np.unique(t, return_inverse=True)
            if left:  # but the function need not exist before the run begins
                just_before = np.nextafter(distinct, -np.inf)
                distinct = np.where(distinct == self.times[0], distinct, just_before)
            return _evaluated(self.function, distinct)[inverse].reshape(*t.shape, self.k)

        self._check_covers(t)
        if self.hold:
            nudge = -self.blur if left else self.blur
            next_sample = np.searchsorted(self.times, t + nudge)
            held = self.values.take(np.maximum(next_sample - 1, 0), axis=0)
            if self.timed:
                held[..., -1] = t
            return held
        return np.stack([np.interp(t, self.times, column) for column in self.values.T], axis=-1)

    def _check_covers(self, t: Array) -> None:
        """Refuse times outside the samples. A function has no such limit."""
        first, last = self.times[[0, -1]]
        slack = self.blur + 1e-12 * (last - first)
        if self.function is None and (t.min() < first - slack or t.max() > last + slack):
            raise ValueError(
                f"The inputs are sampled from time {first:.12g} to {last:.12g}, but are needed "
                f"from {t.min():.12g} to {t.max():.12g}. Add samples that cover both ends."
            )

    def __repr__(self) -> str:
        form = "a function" if self.function else f"{len(self.times)} samples"
        held = ", held" if self.hold else ""
        return f"Signal(k={self.k}, {form}{held})"


def with_time(signal: Signal | None, times: Array) -> Signal:
    """Return a run's inputs, if it has any, followed by the time itself. It has these `times`."""
    if signal is None:
        ends = np.unique(times[[0, -1]])
        timed = Signal(ends, ends)
    elif signal.timed:
        return signal
    elif signal.function:
        function = signal.function
        timed = Signal(lambda t: np.append(function(t), t), signal.times)
    else:
        values = np.column_stack([signal.values, signal.times])
        timed = Signal(values, signal.times, "hold" if signal.hold else "linear")
    timed.timed = True
    return timed


def as_signals(value: Any, times: Sequence[Array], interpolation: str) -> tuple[Signal, ...]:
    """Make a `Signal` for each run.

    Args:
        value: inputs that all runs share, in any form that `Signal` takes; or a list with those of
            each run.
        times: each run's times.
        interpolation: as for `Signal`.

    Returns:
        The signals. Runs that have the first one's very inputs and times share its signal.
    """
    values = _value_of_each_run(value, times)
    signals: list[Signal] = []
    for index, (run_value, run_times) in enumerate(zip(values, times, strict=True)):
        if index > 0 and run_value is values[0] and run_times is times[0]:
            signals.append(signals[0])
            continue
        try:
            signals.append(Signal(run_value, run_times, interpolation))
        except ValueError as error:
            prefix = f"Run {index}: " if len(times) > 1 else ""
            raise ValueError(f"{prefix}{error}") from error
        if signals[-1].k != signals[0].k:
            raise ValueError(
                f"Run {index} has {signals[-1].k} input(s) and run 0 has {signals[0].k}. "
                "Give every run the same inputs."
            )
    return tuple(signals)


def _value_of_each_run(value: Any, times: Sequence[Array]) -> list[Any]:
    """Tell whether `value` has an entry for each run or is shared, and return each run's part."""
    runs = len(times)
    shared = [value] * runs
    if not isinstance(value, list | tuple | np.ndarray) or not _length(value) or _is_pair(value):
        return shared

    lengths = {len(t) for t in times}
    first = value[0]
    first_could_be_a_run = callable(first) or _is_pair(first) or _length(first) in lengths
    could_be_samples = len(value) in lengths
    if len(value) == runs and (first_could_be_a_run or not could_be_samples):
        is_matrix = isinstance(value, np.ndarray) and value.ndim == 2
        if is_matrix and runs > 1 and lengths == {runs}:
            raise ValueError(
                f"Inputs of shape {np.shape(value)} could have a row for each run or for each "
                "time. Give a list with one array a run."
            )
        return list(value)
    if callable(first) or (first_could_be_a_run and runs > 1 and not could_be_samples):
        raise ValueError(
            f"Got inputs for {len(value)} run(s), but there are {runs}. Give a list with, for "
            f"each run, {_FORMS}. One function returns all of a run's inputs."
        )
    return shared


def checked_interpolation(interpolation: str) -> str:
    """Return `interpolation`, if it is `"linear"` or `"hold"`."""
    if interpolation not in ("linear", "hold"):
        raise ValueError(f"interpolation is {interpolation!r}. Choose 'linear' or 'hold'.")
    return interpolation


def finite(name: str, value: Any) -> Array:
    """Return `value` as an array of finite float64 numbers. An error calls it `name`."""
    try:
        kind = np.asarray(value).dtype.kind
        is_complex_or_time = kind in "cmM"
        array = None if is_complex_or_time else np.asarray(value, dtype=np.float64)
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
    """Return the length of a sequence or an array, and 0 for anything else."""
    return len(value) if isinstance(value, list | tuple) or np.ndim(value) else 0


def _is_pair(value: Any) -> bool:
    """Return whether `value` is a tuple `(times, values)`: its first entry is a flat sequence."""
    if not (isinstance(value, tuple) and len(value) == 2 and _length(value[0])):
        return False
    first_time = next(iter(value[0]))
    return _length(first_time) == 0


def _checked_clock(times: Any) -> Array:
    """Return the times of a tuple `(times, values)`, if they increase."""
    times = finite("The inputs' clock", times)
    if not (times.size and (np.diff(times) > 0).all()):
        raise ValueError(
            "A tuple of inputs is read as (times, values), but these times do not "
            "increase. Sort them and drop repeats. For several runs, give a list."
        )
    return times


def _samples(value: Any, count: int) -> Array:
    """Return sampled inputs as a `(count, k)` array."""
    if value is None:
        raise ValueError(f"The inputs are missing. Give {_FORMS}.")
    values = finite("inputs", value)
    if values.ndim not in (1, 2) or len(values) != count or not values.size:
        is_transposed = values.ndim == 2 and values.shape[1] == count
        fix = "Transpose them (`.T`): a row is a time." if is_transposed else f"Give {_FORMS}."
        raise ValueError(
            f"The inputs have shape {values.shape}, but there are {count} times. {fix}"
        )
    return values.reshape(count, -1)


def _evaluated(function: Callable[[float], Any], times: Array) -> Array:
    """Return the values `(times, k)` of an input function."""
    # One time a call, since a function with an `if` or a sum misreads an array.
    rows = [np.ravel(function(t)) for t in times.tolist()]
    values = finite("The input function's result", rows)
    if not values.size:
        raise ValueError("The input function returns nothing. Return a number, or one an input.")
    return values


def _read_only_copy(array: Array) -> Array:
    copy = array.copy()
    copy.flags.writeable = False
    return copy
