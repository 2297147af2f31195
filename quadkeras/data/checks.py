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


def as_states(value: Any, what: str = "states", axis: int | None = None) -> tuple[Array, ...]:
    """One `(T, N)` array a run. A one-dimensional array is a single state.

    Large stored arrays stay lazy and unchecked. With an `axis` of time, each array is one run.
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
    """Refuse a run that holds an infinity. For a lazy one, give the `rows` that do."""
    if rows is None:
        if not np.isinf([np.fmin.reduce(run, axis=None), np.fmax.reduce(run, axis=None)]).any():
            return
        rows = np.isinf(run).any(axis=1)
    for row in np.flatnonzero(rows):
        raise ValueError(
            f"The {what} hold an infinity at sample {row}, state {np.isinf(run[row]).argmax()} "
            "(counting from 0). Cut the run before it diverges, or mark the value as missing with "
            "NaN."
        )


def missing(run: Array) -> int:
    """The number of NaNs in a run in memory. A lazy one is not read for this."""
    if isinstance(run, Lazy) or not np.isnan(run.max(initial=0.0)):
        return 0
    return sum(int(np.isnan(part).sum()) for part in np.array_split(run, 32))


def as_times(value: Any, states: Sequence[Array]) -> tuple[Array, ...]:
    """One strictly increasing `(T,)` array a run, from a step, one array or a list of arrays."""
    if value is None:
        raise ValueError("The times are missing. Give the step between samples, or their times.")
    parts = split(value, 1, "times")
    if len(states) == 1 and len(parts) > 1 and all(part.shape == (1,) for part in parts):
        parts = [numbers(np.concatenate(parts), "times")]  # a column vector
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
        check_room(24 * len(run), f"Listing {len(run):,} times", "Use fewer samples.")
        times = numbers(times * np.arange(len(run)), "times")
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
    # The ends of each run mostly settle it, which spares two slow passes over a long table.
    if all((abs(run[-1] - run[0]) > 0).any() for run in states):
        return
    highs = np.array([np.fmax.reduce(run) for run in states])
    lows = np.array([np.fmin.reduce(run) for run in states])
    if np.isnan(highs).all(axis=1).any():
        run = np.flatnonzero(np.isnan(highs).all(axis=1))[0]
        raise ValueError(f"Every value of run {run} is missing (NaN). Leave that run out.")
    if not (highs > lows).any():
        cause = "constant in time" if np.nanmax(abs(highs)) > 0 else "all zero"
        raise ValueError(
            f"The states are {cause}, so they show no dynamics. Give runs that start away from "
            "equilibrium, and check that the right columns were read."
        )


def as_derivatives(value: Any, states: Sequence[Array], axis: int | None) -> tuple[Array, ...]:
    """Derivatives shaped like the states."""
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
    """One distinct name for each of `n` states, inputs or parameters."""
    names = (value,) if isinstance(value, str) else tuple(map(str, value))
    if len(names) != n:
        raise ValueError(f"Got {len(names)} name(s) for {n} {what}s. Give a list, one name each.")
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise ValueError(f"{count} {what}s are named {name!r}. Give each its own name.")
    return names


def labelled(runs: Sequence[Any]) -> Iterator[tuple[Any, str]]:
    """Each run, with the words that name it in a message."""
    return zip(runs, _labels(len(runs)), strict=True)


def _labels(runs: int) -> list[str]:
    return [f" of run {index}" for index in range(runs)] if runs > 1 else [""]
