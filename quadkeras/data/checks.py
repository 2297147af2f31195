"""Turn what a user gives into arrays, one a run, or say what is wrong with it."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from quadkeras.typing import Array

_TRANSPOSE = "Time goes down the rows and states across the columns: transpose it (`.T`)."


def as_states(value: Any, what: str = "states") -> tuple[Array, ...]:
    """One `(T, N)` array a run. A one-dimensional array is a single state."""
    parts = _split(value, 2, what)
    runs = []
    for label, run in zip(_labels(len(parts)), parts, strict=True):
        if run.ndim not in (1, 2) or 0 in run.shape:
            raise ValueError(
                f"The {what}{label} have shape {run.shape}. Give a (times, states) array, or a "
                "list of them. Flatten a field with `.reshape(len(field), -1)`."
            )
        run = run.reshape(len(run), -1)
        if np.isinf(run).any():
            sample, state = np.argwhere(np.isinf(run))[0]
            raise ValueError(
                f"The {what}{label} hold an infinity at sample {sample}, state {state} (counting "
                "from 0). Cut the run before it diverges, or mark the value as missing with NaN."
            )
        runs.append(run)
    return tuple(runs)


def as_times(value: Any, states: Sequence[Array]) -> tuple[Array, ...]:
    """One strictly increasing `(T,)` array a run, from a step, one array or a list of arrays."""
    if value is None:
        raise ValueError("The times are missing. Give the step between samples, or their times.")
    parts = _split(value, 1, "times")
    if len(states) == 1 and len(parts) > 1 and all(part.shape == (1,) for part in parts):
        parts = [_numbers(np.concatenate(parts), "times")]  # a column vector
    if len(parts) not in (1, len(states)):
        raise ValueError(
            f"Got {len(parts)} arrays of times for {len(states)} run(s). Give one step or one "
            "array for all runs, or a list with one array a run."
        )
    parts *= len(states) // len(parts)
    return tuple(map(_run_times, parts, states, _labels(len(states))))


def _run_times(times: Array, run: Array, label: str) -> Array:
    if times.ndim == 0:
        if not 0 < times < np.inf:
            raise ValueError(f"The time step is {times}. Give a positive, finite number.")
        times = _numbers(times * np.arange(len(run)), "times")
    if times.shape != run.shape[:1]:
        fix = _TRANSPOSE if times.shape == run.shape[1:] else "Give one time a row."
        raise ValueError(
            f"The states{label} have shape {run.shape}, but the times have {times.shape}. {fix}"
        )
    if len(run) < 2:
        raise ValueError(
            f"The states{label} have only one sample. Give at least two a run, one a row."
        )
    if not np.isfinite(times).all():
        k = np.flatnonzero(~np.isfinite(times))[0]
        raise ValueError(
            f"The time of sample {k}{label} (counting from 0) is {times[k]}. Give every sample a "
            "finite time, or drop that sample."
        )
    if (np.diff(times) <= 0).any():
        k = np.flatnonzero(np.diff(times) <= 0)[0] + 1
        if times[k] == times[k - 1]:
            raise ValueError(
                f"The time {times[k]:.12g} repeats at sample {k}{label} (counting from 0). Drop "
                "the repeated sample, or store the times with more digits."
            )
        raise ValueError(
            f"The times go back from {times[k - 1]:.12g} to {times[k]:.12g} at sample {k}{label} "
            "(counting from 0). Sort the samples by time, or give each run separately."
        )
    return times


def check_alike(states: Sequence[Array]) -> None:
    """Refuse runs whose numbers of states differ."""
    for index, run in enumerate(states):
        if run.shape[1] != states[0].shape[1]:
            transposed = len(run) in states[0].shape or run.shape[1] == len(states[0])
            raise ValueError(
                f"Run {index} has shape {run.shape} and run 0 has {states[0].shape}, but every run "
                "needs the same states as its columns."
                + (f" One may be transposed. {_TRANSPOSE}" if transposed else "")
            )


def check_motion(states: Sequence[Array]) -> None:
    """Refuse data from which no dynamics can be learned."""
    highs = np.array([np.fmax.reduce(run) for run in states])
    lows = np.array([np.fmin.reduce(run) for run in states])
    if np.isnan(highs).all(axis=1).any():
        run = np.flatnonzero(np.isnan(highs).all(axis=1))[0]
        raise ValueError(f"Every value of run {run} is missing (NaN). Leave that run out.")
    if np.isnan(highs).all(axis=0).any():
        state = np.flatnonzero(np.isnan(highs).all(axis=0))[0]
        raise ValueError(
            f"Every value of state {state} (counting from 0) is missing (NaN). Drop that column."
        )
    if not (highs > lows).any():
        cause = "constant in time" if np.nanmax(abs(highs)) > 0 else "all zero"
        raise ValueError(
            f"The states are {cause}, so they show no dynamics. Give runs that start away from "
            "equilibrium, and check that the right columns were read."
        )


def as_derivatives(value: Any, states: Sequence[Array]) -> tuple[Array, ...]:
    """Derivatives shaped like the states."""
    derivatives = as_states(value, "derivatives")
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
    """One distinct name for each of `n` states, inputs or parameters."""
    names = (value,) if isinstance(value, str) else tuple(map(str, value))
    if len(names) != n:
        raise ValueError(f"Got {len(names)} name(s) for {n} {what}s. Give a list, one name each.")
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise ValueError(f"{count} {what}s are named {name!r}. Give each its own name.")
    return names


def _split(value: Any, ndim: int, what: str) -> list[Array]:
    """The runs in `value`, where a single run has at most `ndim` dimensions."""
    if isinstance(value, list | tuple) and any(_depth(item) >= ndim for item in value):
        return [_numbers(item, what) for item in value]
    array = _numbers(value, what)
    return list(array) if array.ndim == ndim + 1 and len(array) else [array]


def _depth(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 0)
    return np.ndim(value)


def _numbers(value: Any, what: str) -> Array:
    """A read-only float64 copy, so that later changes to the user's array change nothing."""
    try:
        kind = np.asarray(value).dtype.kind
        if kind in "iufO":
            array = np.array(value, dtype=np.float64, order="C")
            if np.ma.isMaskedArray(value):
                array[np.ma.getmaskarray(value)] = np.nan
            array.flags.writeable = False
            return array
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The {what} are not a rectangular array of numbers. Give rows of equal length, with "
            "NaN for a missing value, and a list of such arrays for several runs."
        ) from error
    fix = {
        "c": "are complex. Give the real and imaginary parts as separate states",
        "M": "are dates. Give numbers, such as seconds since the start",
        "m": "are durations. Give numbers, such as seconds",
    }.get(kind, "are not numbers. Give an array of numbers, or load a file with `read(path)`")
    raise ValueError(f"The {what} {fix}.")


def _labels(runs: int) -> list[str]:
    return [f" of run {index}" for index in range(runs)] if runs > 1 else [""]
