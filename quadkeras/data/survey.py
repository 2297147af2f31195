"""Checks of the runs' values that make no second copy of them.

Lazy runs are too large to check when they are given. They are taken to be finite until a pass over
them meets a NaN or an infinity. Then `survey` reads them once, and notes what is missing.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from typing import Any, TypeVar

import numpy as np

from quadkeras.data import checks
from quadkeras.data.runs import RunSet
from quadkeras.data.streaming.lazy import Lazy
from quadkeras.data.streaming.passes import Matrices, any_lazy, each, strips
from quadkeras.data.streaming.plans import compact
from quadkeras.utils.memory import check_room
from quadkeras.utils.typing import Array

Data = TypeVar("Data", bound=RunSet)
Result = TypeVar("Result")

# The search for a complete sample reads at most this many values at a time.
_MOST_VALUES_READ = 1 << 22


class Unchecked(Exception):
    """A pass has met a value that is not finite in lazy runs that `survey` has not seen."""


def survey(runs: Matrices, what: str = "states") -> None:
    """Check lazy runs as `Trajectories` checks others, and note their missing values on them.

    This takes a pass, so it is made only once another pass has seen something suspect.
    """
    try:
        scans = [_scan(run, what + label) for run, label in checks.labelled(runs)]
        if what == "states":
            checks.check_motion([extremes for extremes, _ in scans])
    except ValueError as error:
        # Name the file, if there is just one and the message lacks it.
        sources = list({run._source.name for run in runs if isinstance(run, Lazy)})
        if len(sources) != 1 or sources[0] in str(error):
            raise
        raise ValueError(f"{sources[0]}: {error}") from error

    for run, (extremes, nan_counts) in zip(runs, scans, strict=True):
        if isinstance(run, Lazy):
            always_missing = np.isnan(extremes[0])
            vars(run)["_holes"] = (always_missing, nan_counts)


def surveying(data: Data, work: Callable[[Data], Result]) -> Result:
    """Return `work(data)`. If that raises `Unchecked`, survey the lazy runs and try again."""
    with suppress(Unchecked):
        return work(data)
    survey(data.states)
    return work(data)


def is_checked(runs: Matrices) -> bool:
    """Return whether the values of all runs have been checked."""
    return all("_holes" in vars(run) for run in runs if isinstance(run, Lazy))


def holes(runs: Matrices) -> tuple[Array, list[Array]]:
    """Find the missing values. Lazy runs seem to have none until they are surveyed.

    Returns:
        The mask `(N,)`, which is true for the states that are missing from every sample; and for
        each run `(T,)`, the number of gaps in each sample. A gap is a NaN outside the mask.
    """
    masks, nan_counts = zip(*map(_missing_in_run, runs), strict=True)
    mask = np.logical_and.reduce(masks)
    return mask, [counts - mask.sum() for counts in nan_counts]


def _missing_in_run(run: Array | Lazy) -> tuple[Array, Array]:
    """Return which states the run never measures, and each sample's number of NaNs."""
    nothing_missing = (np.zeros(run.shape[1], bool), np.zeros(len(run), int))
    if isinstance(run, Lazy):
        return vars(run).get("_holes", nothing_missing)
    # `max` is NaN if any value is, and `fmax` only if all are.
    if not np.isnan(run.max()):
        return nothing_missing
    return np.isnan(np.fmax.reduce(run)), np.isnan(run).sum(axis=1)


def check_unmasked(runs: Matrices) -> None:
    """Refuse a state that is always missing, which only a POD can leave out."""
    mask, _ = holes(runs)
    if mask.any():
        raise ValueError(
            f"Every value of state {mask.argmax()} (counting from 0) is missing (NaN). Drop that "
            "column with skip_columns= (--skip-columns); or for a masked field, reduce the states "
            "with basis=POD(rank) (--rank)."
        )


def first_complete(x: Array | Lazy, encode: Callable[[Array], Array] = np.asarray) -> int | None:
    """Return the index of the first sample that `encode` makes wholly finite, or None.

    The blocks that are read double in length, so little is read beyond that sample.
    """
    most_rows = max(_MOST_VALUES_READ // x.shape[1], 1)
    start = 0
    while start < len(x):
        stop = start + min(start + 1, most_rows)
        block = np.asarray(x[start:stop])
        is_complete = np.isfinite(encode(block)).all(axis=1)
        if is_complete.any():
            return start + int(is_complete.argmax())
        start = stop
    return None


def loaded(data: Data) -> Data:
    """Return `data` with all of its runs in memory, and checked."""
    runs = (*data.states, *(data.derivatives or ()))
    if not any_lazy(runs):
        return data
    check_room(
        sum(run.nbytes for run in runs if isinstance(run, Lazy)),
        "Without a POD all samples are held at once, which",
        "Use fewer samples, or reduce the states with basis=POD(rank) (--rank).",
    )
    data = copy(data)
    data.states = _read_and_check(data.states, "states")
    checks.check_motion(data.states)
    if data.derivatives:
        data.derivatives = _read_and_check(data.derivatives, "derivatives")
    return data


def _read_and_check(runs: Matrices, what: str) -> tuple[Array, ...]:
    arrays = tuple(np.asarray(run) for run in runs)
    for array, label in checks.labelled(arrays):
        array.flags.writeable = False
        checks.check_finite(array, what + label)
    return arrays


def _scan(run: Any, what: str) -> tuple[Array, Array]:
    """Read a run strip by strip, and refuse it if it holds an infinity.

    Returns:
        The lowest and the highest value of each state `(2, N)`, and each sample's number of NaNs.
    """
    extremes = np.full((2, run.shape[1]), np.nan)
    nan_counts = np.zeros(len(run), int)
    inf_counts = np.zeros(len(run), int)

    parts = strips([run])
    summaries = each([run], parts, lambda strip: [_summarise, strip.plan([run])])
    for strip, (low, high, nans, infinities) in zip(parts, summaries, strict=True):
        columns = compact(strip.columns)
        extremes[0, columns] = np.fmin(extremes[0, columns], low)
        extremes[1, columns] = np.fmax(extremes[1, columns], high)
        nan_counts[strip.rows] += nans
        inf_counts[strip.rows] += infinities
    checks.check_finite(run, what, inf_counts)
    return extremes, nan_counts


def _summarise(block: Array) -> tuple[Array, ...]:
    """Return each column's lowest and highest value, and each row's NaNs and infinities."""
    nans = np.isnan(block).sum(axis=1)
    infinities = np.isinf(block).sum(axis=1)
    return np.fmin.reduce(block), np.fmax.reduce(block), nans, infinities
