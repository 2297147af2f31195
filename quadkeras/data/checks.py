"""Check a user's states, times and names, and say what is wrong with them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from quadkeras.data.converting import numbers, split, to_runs
from quadkeras.data.streaming.lazy import Lazy
from quadkeras.utils.memory import check_room
from quadkeras.utils.typing import Array

_TRANSPOSE = (
    "Time goes down the rows and states across the columns: transpose it (`.T`), or give "
    "time_axis=1."
)
# Listing the times of a run takes three float64 arrays of its length.
_BYTES_PER_TIME = 24
# NaNs are counted in this many blocks, so that no mask is as large as the run.
_COUNTING_BLOCKS = 32


def as_states(value: Any, what: str = "states", axis: int | None = None) -> tuple[Array, ...]:
    """Return one `(T, N)` array a run. A one-dimensional array is a single state.

    Args:
        value: the user's arrays. Large stored ones stay lazy, and their values unchecked.
        what: their name in a message.
        axis: if given, each array is one run, with time along this axis.
    """
    runs = []
    for run, label in labelled(to_runs(value, what, axis)):
        if run.ndim not in (1, 2) or 0 in run.shape:
            raise ValueError(
                f"The {what}{label} have shape {run.shape}. Give a (times, states) array, or a "
                "list of them. Flatten a field by giving its time_axis=."
            )
        if not isinstance(run, Lazy):
            run = run.reshape(len(run), -1)
            check_finite(run, what + label)
        runs.append(run)
    return tuple(runs)


def check_finite(run: Array, what: str, rows: Any = None) -> None:
    """Refuse a run that holds an infinity. For a lazy run, `rows` is nonzero where one lies."""
    if rows is None:
        # The extremes tell it without a mask of the run's size.
        extremes = [np.fmin.reduce(run, axis=None), np.fmax.reduce(run, axis=None)]
        if not np.isinf(extremes).any():
            return
        rows = np.isinf(run).any(axis=1)
    infinite_rows = np.flatnonzero(rows)
    if len(infinite_rows):
        row = infinite_rows[0]
        raise ValueError(
            f"The {what} hold an infinity at sample {row}, state {np.isinf(run[row]).argmax()} "
            "(counting from 0). Cut the run before it diverges, or mark the value as missing with "
            "NaN."
        )


def missing(run: Array) -> int:
    """Return the number of NaNs in a run in memory. A lazy run is not read, and gives 0."""
    # The maximum is NaN if any value is.
    if isinstance(run, Lazy) or not np.isnan(run.max(initial=0.0)):
        return 0
    return sum(int(np.isnan(block).sum()) for block in np.array_split(run, _COUNTING_BLOCKS))


def as_times(value: Any, states: Sequence[Array]) -> tuple[Array, ...]:
    """Return one strictly increasing `(T,)` array a run, from a step, an array or a list."""
    if value is None:
        raise ValueError("The times are missing. Give the step between samples, or their times.")
    given = split(value, 1, "times")
    is_column_vector = len(given) > 1 and all(times.shape == (1,) for times in given)
    if len(states) == 1 and is_column_vector:
        given = [numbers(np.concatenate(given), "times")]
    if len(given) not in (1, len(states)):
        raise ValueError(
            f"Got {len(given)} arrays of times for {len(states)} run(s). Give one step or one "
            "array for all runs, or a list with one array a run."
        )
    if len(given) == 1:
        given = given * len(states)
    return tuple(map(_run_times, given, states, _labels(len(states))))


def _run_times(times: Array, run: Array, label: str) -> Array:
    """Return the checked times of one run, from a step or an array."""
    if times.ndim == 0:
        step = times
        if not 0 < step < np.inf:
            raise ValueError(f"The time step is {step}. Give a positive, finite number.")
        check_room(_BYTES_PER_TIME * len(run), f"Listing {len(run):,} times", "Use fewer samples.")
        times = numbers(step * np.arange(len(run)), "times")
    if times.shape != run.shape[:1]:
        fix = _TRANSPOSE if times.shape == run.shape[1:] else "Give one time a row."
        raise ValueError(
            f"The states{label} have shape {run.shape}, but the times have {times.shape}. {fix}"
        )
    if len(run) < 2:
        raise ValueError(
            f"The states{label} have only one sample. Give at least two a run, one a row."
        )
    _check_increasing(times, label)
    return times


def _check_increasing(times: Array, label: str) -> None:
    """Refuse times that are not finite, or do not strictly increase."""
    if not np.isfinite(times).all():
        k = np.flatnonzero(~np.isfinite(times))[0]
        raise ValueError(
            f"The time of sample {k}{label} (counting from 0) is {times[k]}. Give every sample a "
            "finite time, or drop that sample."
        )
    bad_steps = np.flatnonzero(np.diff(times) <= 0)
    if not len(bad_steps):
        return
    k = bad_steps[0] + 1
    if times[k] == times[k - 1]:
        raise ValueError(
            f"The time {times[k]:.12g} repeats at sample {k}{label} (counting from 0). Drop "
            "the repeated sample, or store the times with more digits."
        )
    raise ValueError(
        f"The times go back from {times[k - 1]:.12g} to {times[k]:.12g} at sample {k}{label} "
        "(counting from 0). Sort the samples by time, or give each run separately."
    )


def check_alike(states: Sequence[Array]) -> None:
    """Refuse runs whose numbers of states differ."""
    for index, run in enumerate(states):
        first = states[0]
        if run.shape[1] == first.shape[1]:
            continue
        message = (
            f"Run {index} has shape {run.shape} and run 0 has {first.shape}, but every run "
            "needs the same states as its columns."
        )
        if len(run) in first.shape or run.shape[1] == len(first):
            message += f" One may be transposed. {_TRANSPOSE}"
        raise ValueError(message)


def check_motion(states: Sequence[Array]) -> None:
    """Refuse data from which no dynamics can be learned: constant ones, or a run of only NaN."""
    # The ends of each run mostly settle it, which spares two slow passes over a long table.
    if all((abs(run[-1] - run[0]) > 0).any() for run in states):
        return
    highs = np.array([np.fmax.reduce(run) for run in states])
    lows = np.array([np.fmin.reduce(run) for run in states])
    empty_runs = np.flatnonzero(np.isnan(highs).all(axis=1))
    if len(empty_runs):
        raise ValueError(
            f"Every value of run {empty_runs[0]} is missing (NaN). Leave that run out."
        )
    if not (highs > lows).any():
        cause = "constant in time" if np.nanmax(abs(highs)) > 0 else "all zero"
        raise ValueError(
            f"The states are {cause}, so they show no dynamics. Give runs that start away from "
            "equilibrium, and check that the right columns were read."
        )


def as_derivatives(value: Any, states: Sequence[Array], axis: int | None) -> tuple[Array, ...]:
    """Return one array of derivatives a run, checked to have the shape of its states."""
    derivatives = as_states(value, "derivatives", axis)
    if len(derivatives) != len(states):
        raise ValueError(
            f"Got derivatives for {len(derivatives)} run(s) and states for {len(states)}. "
            "Give one array of derivatives a run."
        )
    for label, slope, run in zip(_labels(len(states)), derivatives, states, strict=True):
        if slope.shape != run.shape:
            fix = _TRANSPOSE if slope.T.shape == run.shape else "Give one derivative a value."
            raise ValueError(
                f"The derivatives{label} have shape {slope.shape}, but the states have "
                f"{run.shape}. {fix}"
            )
    return derivatives


def as_names(value: Sequence[str], n: int, what: str = "state") -> tuple[str, ...]:
    """Return one distinct name for each of `n` states, inputs or parameters."""
    names = (value,) if isinstance(value, str) else tuple(map(str, value))
    if len(names) != n:
        raise ValueError(f"Got {len(names)} name(s) for {n} {what}s. Give a list, one name each.")
    if len(set(names)) < len(names):
        name, count = Counter(names).most_common(1)[0]
        raise ValueError(f"{count} {what}s are named {name!r}. Give each its own name.")
    return names


def labelled(runs: Sequence[Any]) -> Iterator[tuple[Any, str]]:
    """Pair each run with the words that name it in a message, such as `" of run 2"`."""
    return zip(runs, _labels(len(runs)), strict=True)


def _labels(count: int) -> list[str]:
    if count <= 1:
        return [""]
    return [f" of run {index}" for index in range(count)]
