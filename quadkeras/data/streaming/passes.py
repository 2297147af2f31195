"""Passes over runs, a strip at a time. Those over lazy runs go to Dask's active scheduler."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from importlib.util import find_spec
from itertools import islice
from typing import Any

import numpy as np

from quadkeras.data.streaming import plans
from quadkeras.data.streaming.plans import Index, Plan, View, evaluate
from quadkeras.utils.memory import check_room
from quadkeras.utils.typing import Array

Matrices = Sequence[Any]  # arrays, or views of them
# The values in a strip of an array in memory.
_CACHED = 1 << 19
# To hold whole chunks, a strip may be this many times thicker than usual.
_STRETCH = 4
# A sketch of a side this short would be no smaller than the data.
_SHORT = 256
# The strips whose results a task adds up, and the bytes that one machine's tasks may hold.
_STRIPS_A_TASK, _WORKING_BYTES = 8, 600_000_000


@dataclass(frozen=True, eq=False)
class Strip:
    """Some `rows` of all runs laid end to end, which are `pieces` of single runs."""

    rows: slice
    pieces: Sequence[tuple[int, range]]
    columns: Index

    @property
    def size(self) -> int:
        return (self.rows.stop - self.rows.start) * len(self.columns)

    def plan(self, runs: Matrices, columns: Index | None = None) -> Plan:
        """How to get the values, or those of other columns."""
        columns = self.columns if columns is None else columns
        parts = [plans.plan(runs[k], rows, columns) for k, rows in self.pieces]
        return parts[0] if len(parts) == 1 else [_end_to_end, *parts]


def _end_to_end(*parts: Array) -> Array:
    return np.concatenate(parts)


def any_lazy(runs: Matrices) -> bool:
    """Whether some of the values are not in memory."""
    return any(isinstance(x, View) for x in runs)


def strips(runs: Matrices, axis: int | None = None, least: int = 1) -> list[Strip]:
    """Strips of whole rows (axis 0) or whole columns, at `least` so thick if they are in memory."""
    axis = best_axis(runs) if axis is None else axis
    step, width = _thickness(runs, axis)[0], runs[0].shape[1]
    step = step if any_lazy(runs) else max(step, least)
    if axis:
        check_room(48 * width, f"Listing {width:,} states", "Use fewer.")
        whole = [(k, range(len(x))) for k, x in enumerate(runs)]
        order = np.argsort(plans.places(runs[0], np.arange(width)), kind="stable")
        rows = slice(0, sum(map(len, runs)))
        return [Strip(rows, whole, np.sort(order[k : k + step])) for k in range(0, width, step)]
    found, start, end, pieces = [], 0, 0, []
    for k, x in enumerate(runs):
        for first in range(0, len(x), step):
            pieces.append((k, range(first, min(first + step, len(x)))))
            end += len(pieces[-1][1])
            # Only short runs are worth the copy that joins them.
            if end - start >= (step / 2 if any_lazy([x]) else min(step / 2, max(least, 256))):
                found.append(Strip(slice(start, end), pieces, range(width)))
                start, pieces = end, []
    return found + [Strip(slice(start, end), pieces, range(width))] * bool(pieces)


def best_axis(runs: Matrices, width: int | None = None) -> int:
    """The longer side, unless cutting it would unpack the same chunks many times."""
    shape = sum(map(len, runs)), width or runs[0].shape[1]
    axis = int(shape[1] > shape[0])
    repeats = [_thickness(runs, k)[1] for k in (axis, 1 - axis)]
    return 1 - axis if repeats[0] > 3 * repeats[1] and min(shape) > _SHORT else axis


def _thickness(runs: Matrices, axis: int) -> tuple[int, float]:
    """A strip's, and how many strips share a chunk."""
    length = sum(map(len, runs)) if axis else runs[0].shape[1]
    grains = [min(x._source.grain[axis], x.shape[axis]) for x in runs if isinstance(x, View)]
    step, grain = max((plans.STRIP if grains else _CACHED) // length, 1), max(grains, default=1)
    if grain > _STRETCH * step:
        return _STRETCH * step, grain / (_STRETCH * step)
    return max(step // grain, 1) * grain, 1.0


def each(runs: Matrices, parts: Sequence[Strip], job: Callable[[Strip], Plan]) -> Iterator[Any]:
    """The result of the plan `job(strip)` for each strip, in order."""
    return _results(runs, parts, map(job, parts), 0)


def total(
    runs: Matrices,
    parts: Sequence[Strip],
    job: Callable[[Strip], Plan],
    add: Callable[[Any, Any], Any],
    held: int = 0,
) -> Any:
    """Those results, of `held` bytes each, added up in an order that no scheduler changes."""
    sources = [x._source for x in runs if isinstance(x, View)]
    # Dask would make all of a task's arrays before it starts, while files are read in turn.
    count = 1 if any(source.in_dask for source in sources) else _STRIPS_A_TASK
    groups = (parts[k : k + count] for k in range(0, len(parts), count))
    sums = (reduce(lambda a, b: [add, a, b], map(job, group)) for group in groups)
    results = _results(runs, parts, sums, held)
    found = next(results)
    for _ in range(count, len(parts), count):
        found = add(found, next(results))
    return found


def _results(
    runs: Matrices, parts: Sequence[Strip], work: Iterable[Plan], held: int
) -> Iterator[Any]:
    if not (any_lazy(runs) and find_spec("dask")):
        yield from map(evaluate, work)
        return
    import dask

    # Given all tasks at once, a scheduler may read far ahead of the sums.
    size = 2 * held + 24 * max(strip.size for strip in parts)
    count = 2 * _cluster_threads() or dask.config.get("num_workers", None)
    count = count or min(max(_WORKING_BYTES // size, 1), 8)
    tasks = map(dask.delayed(evaluate, pure=False), work)
    while wave := list(islice(tasks, count)):
        with warnings.catch_warnings():
            # Vectors travel in the graph, since scattered ones would die with their worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            found = list(dask.compute(*wave))
        while found:
            yield found.pop(0)


def _cluster_threads() -> int:
    if "distributed" in sys.modules:
        with suppress(ValueError):  # there is no client
            return max(sum(sys.modules["distributed"].get_client().nthreads().values()), 1)
    return 0
