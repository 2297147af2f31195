"""The checks that need a run's values, made without a second copy of them."""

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


class Unchecked(Exception):
    """A pass has met a value that is not finite in lazy runs that `survey` has not seen."""


def survey(runs: Matrices, what: str = "states") -> None:
    """Check lazy runs as `Trajectories` checks others, and note their missing values.

    This takes a pass, so it is made only once another pass has seen something suspect.
    """
    try:
        found = [_extremes(x, what + label) for x, label in checks.labelled(runs)]
        if what == "states":
            checks.check_motion([ends for ends, _ in found])
    except ValueError as error:
        names = {x._source.name for x in runs if isinstance(x, Lazy)}
        if len(names) != 1 or (name := names.pop()) in str(error):
            raise
        raise ValueError(f"{name}: {error}") from error
    for x, (ends, counts) in zip(runs, found, strict=True):
        if isinstance(x, Lazy):
            vars(x)["_holes"] = np.isnan(ends[0]), counts


def surveying(data: Data, work: Callable[[Data], Result]) -> Result:
    """`work(data)`. Lazy data are taken to be finite, and surveyed only if they are not."""
    with suppress(Unchecked):
        return work(data)
    survey(data.states)
    return work(data)


def is_checked(runs: Matrices) -> bool:
    """Whether the values of all runs have been checked."""
    return all("_holes" in vars(x) for x in runs if isinstance(x, Lazy))


def holes(runs: Matrices) -> tuple[Array, list[Array]]:
    """The mask, which is the states that are always missing; and each sample's number of gaps.

    A gap is a missing value outside the mask. Lazy runs have neither until they are surveyed.
    """
    masks, counts = zip(*map(_holes, runs), strict=True)
    mask = np.logical_and.reduce(masks)
    return mask, [each - mask.sum() for each in counts]


def check_unmasked(runs: Matrices) -> None:
    """Refuse a state that is always missing, which only a POD can leave out."""
    if (mask := holes(runs)[0]).any():
        raise ValueError(
            f"Every value of state {mask.argmax()} (counting from 0) is missing (NaN). Drop that "
            "column with skip_columns= (--skip-columns); or for a masked field, reduce the states "
            "with basis=POD(rank) (--rank)."
        )


def _holes(x: Array | Lazy) -> tuple[Array, Array]:
    none = np.zeros(x.shape[1], bool), np.zeros(len(x), int)
    if isinstance(x, Lazy):
        return vars(x).get("_holes", none)
    return (np.isnan(np.fmax.reduce(x)), np.isnan(x).sum(axis=1)) if np.isnan(x.max()) else none


def first_complete(x: Array | Lazy, encode: Callable[[Array], Array] = np.asarray) -> int | None:
    """The first sample that `encode` makes wholly finite. Little more than that is read."""
    start, most = 0, max((1 << 22) // x.shape[1], 1)
    while start < len(x):
        whole = np.isfinite(encode(np.asarray(x[start : start + min(start + 1, most)]))).all(axis=1)
        if whole.any():
            return start + int(whole.argmax())
        start += np.size(whole)
    return None


def loaded(data: Data) -> Data:
    """`data` in memory, and checked."""
    runs = (*data.states, *(data.derivatives or ()))
    if not any_lazy(runs):
        return data
    check_room(
        sum(x.nbytes for x in runs if isinstance(x, Lazy)),
        "Without a POD all samples are held at once, which",
        "Use fewer samples, or reduce the states with basis=POD(rank) (--rank).",
    )
    data = copy(data)
    data.states = _loaded(data.states, "states")
    checks.check_motion(data.states)
    data.derivatives = data.derivatives and _loaded(data.derivatives, "derivatives")
    return data


def _loaded(runs: Matrices, what: str) -> tuple[Array, ...]:
    arrays = tuple(map(np.asarray, runs))
    for x, label in checks.labelled(arrays):
        x.flags.writeable = False
        checks.check_finite(x, what + label)
    return arrays


def _extremes(x: Any, what: str) -> tuple[Array, Array]:
    """The lowest and the highest value of each state, and each sample's number of NaNs."""
    parts, ends, counts = strips([x]), np.full((2, x.shape[1]), np.nan), np.zeros((2, len(x)), int)
    results = each([x], parts, lambda strip: [_look, strip.plan([x])])
    for strip, (low, high, *found) in zip(parts, results, strict=True):
        own = compact(strip.columns)
        ends[:, own] = np.fmin(ends[0, own], low), np.fmax(ends[1, own], high)
        counts[:, strip.rows] += found
    checks.check_finite(x, what, counts[1])
    return ends, counts[0]


def _look(x: Array) -> tuple[Array, ...]:
    return np.fmin.reduce(x), np.fmax.reduce(x), np.isnan(x).sum(axis=1), np.isinf(x).sum(axis=1)
