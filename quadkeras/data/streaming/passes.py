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
# The strips whose results one task adds up.
_STRIPS_A_TASK = 8
# The bytes that one machine's tasks may hold at a time, and the most tasks that it then runs.
_WORKING_BYTES = 600_000_000
_MOST_TASKS = 8


@dataclass(frozen=True, eq=False)
class Strip:
    """A block of the matrix that all runs make when they are laid end to end.

    Attributes:
        rows: its rows in that matrix.
        pieces: the same rows, as pairs of a run's index and rows of that run.
        columns: its columns.
    """

    rows: slice
    pieces: Sequence[tuple[int, range]]
    columns: Index

    @property
    def size(self) -> int:
        """The number of its values."""
        return (self.rows.stop - self.rows.start) * len(self.columns)

    def plan(self, runs: Matrices, columns: Index | None = None) -> Plan:
        """Return the plan that gets its values from `runs`, or those of other `columns`."""
        if columns is None:
            columns = self.columns
        parts = [plans.plan(runs[index], rows, columns) for index, rows in self.pieces]
        return parts[0] if len(parts) == 1 else [_end_to_end, *parts]


def _end_to_end(*parts: Array) -> Array:
    return np.concatenate(parts)


def any_lazy(runs: Matrices) -> bool:
    """Return whether some of the `runs` are not in memory."""
    return any(isinstance(x, View) for x in runs)


def strips(runs: Matrices, axis: int | None = None, least: int = 1) -> list[Strip]:
    """Cut runs into strips that are small enough to work on.

    Args:
        runs: matrices with the same columns.
        axis: 0 for strips of whole rows, and 1 for whole columns. By default the `best_axis`.
        least: the least thickness to aim for, if the runs are in memory.

    Returns:
        Strips that hold each value once.
    """
    if axis is None:
        axis = best_axis(runs)
    thickness, _ = _thickness(runs, axis)
    if not any_lazy(runs):
        thickness = max(thickness, least)
    if axis:
        return _column_strips(runs, thickness)
    return _row_strips(runs, thickness, least)


def _column_strips(runs: Matrices, thickness: int) -> list[Strip]:
    """Return strips of `thickness` columns that are stored close together."""
    width = runs[0].shape[1]
    check_room(48 * width, f"Listing {width:,} states", "Use fewer.")
    all_rows = slice(0, sum(map(len, runs)))
    whole_runs = [(index, range(len(x))) for index, x in enumerate(runs)]
    stored_order = np.argsort(plans.places(runs[0], np.arange(width)), kind="stable")
    return [
        Strip(all_rows, whole_runs, np.sort(stored_order[first : first + thickness]))
        for first in range(0, width, thickness)
    ]


def _row_strips(runs: Matrices, thickness: int, least: int) -> list[Strip]:
    """Return strips of about `thickness` rows. A short piece of a run is joined with the next."""
    all_columns = range(runs[0].shape[1])
    found = []
    pieces = []
    start = 0
    stop = 0
    for index, x in enumerate(runs):
        enough_rows = thickness / 2
        if not isinstance(x, View):
            # Only short runs are worth the copy that joins them.
            enough_rows = min(enough_rows, max(least, 256))
        for first in range(0, len(x), thickness):
            rows = range(first, min(first + thickness, len(x)))
            pieces.append((index, rows))
            stop += len(rows)
            if stop - start >= enough_rows:
                found.append(Strip(slice(start, stop), pieces, all_columns))
                start = stop
                pieces = []
    if pieces:
        found.append(Strip(slice(start, stop), pieces, all_columns))
    return found


def best_axis(runs: Matrices, width: int | None = None) -> int:
    """Choose the axis along which to cut runs into strips.

    Args:
        runs: matrices with the same columns.
        width: the number of columns to reckon with, if not theirs.

    Returns:
        The longer axis, unless cutting it would unpack the same chunks many times.
    """
    row_count = sum(map(len, runs))
    column_count = width or runs[0].shape[1]
    longer = 1 if column_count > row_count else 0
    shorter = 1 - longer
    _, reads_along_longer = _thickness(runs, longer)
    _, reads_along_shorter = _thickness(runs, shorter)
    if reads_along_longer > 3 * reads_along_shorter and min(row_count, column_count) > _SHORT:
        return shorter
    return longer


def _thickness(runs: Matrices, axis: int) -> tuple[int, float]:
    """Return a strip's thickness along `axis`, and how many strips then read each chunk."""
    length = sum(map(len, runs)) if axis else runs[0].shape[1]
    grains = [min(x._source.grain[axis], x.shape[axis]) for x in runs if isinstance(x, View)]
    grain = max(grains, default=1)
    values_a_strip = plans.STRIP if grains else _CACHED
    usual = max(values_a_strip // length, 1)
    thickest = _STRETCH * usual
    if grain > thickest:
        return thickest, grain / thickest
    chunks_a_strip = max(usual // grain, 1)
    return chunks_a_strip * grain, 1.0


def each(runs: Matrices, parts: Sequence[Strip], job: Callable[[Strip], Plan]) -> Iterator[Any]:
    """Compute something for each strip.

    Args:
        runs: the matrices that the plans read.
        parts: their strips.
        job: gives a strip's plan.

    Returns:
        An iterator over the plans' results, in the strips' order.
    """
    return _results(runs, parts, map(job, parts), 0)


def total(
    runs: Matrices,
    parts: Sequence[Strip],
    job: Callable[[Strip], Plan],
    add: Callable[[Any, Any], Any],
    held: int = 0,
) -> Any:
    """Compute something for each strip, and add it up in an order that no scheduler changes.

    Args:
        runs: the matrices that the plans read.
        parts: their strips.
        job: gives a strip's plan.
        add: combines two results.
        held: the bytes of one result.

    Returns:
        The sum.
    """
    # Dask would make all of a task's arrays before it starts, while files are read in turn.
    in_dask = any(x._source.in_dask for x in runs if isinstance(x, View))
    group_size = 1 if in_dask else _STRIPS_A_TASK
    groups = [parts[first : first + group_size] for first in range(0, len(parts), group_size)]

    def plan_of_sum(group: Sequence[Strip]) -> Plan:
        return reduce(lambda left, right: [add, left, right], map(job, group))

    results = _results(runs, parts, map(plan_of_sum, groups), held)
    # Each result goes straight into the sum, so that none is held while the next is computed.
    running_sum = next(results)
    for _ in groups[1:]:
        running_sum = add(running_sum, next(results))
    return running_sum


def _results(
    runs: Matrices, parts: Sequence[Strip], work: Iterable[Plan], held: int
) -> Iterator[Any]:
    """Yield the result of each plan in `work`; by Dask, if it is there and a run is lazy."""
    if not (any_lazy(runs) and find_spec("dask")):
        yield from map(evaluate, work)
        return
    import dask

    # Given all tasks at once, a scheduler may read far ahead of the sums. So they go in batches.
    task_bytes = 2 * held + 24 * max(strip.size for strip in parts)
    batch_size = 2 * _cluster_threads() or dask.config.get("num_workers", None)
    if not batch_size:
        batch_size = min(max(_WORKING_BYTES // task_bytes, 1), _MOST_TASKS)
    tasks = map(dask.delayed(evaluate, pure=False), work)
    while True:
        batch = list(islice(tasks, batch_size))
        if not batch:
            return
        with warnings.catch_warnings():
            # Vectors travel in the graph, since scattered ones would die with their worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            results = list(dask.compute(*batch))
        while results:  # Popping lets go of each one.
            yield results.pop(0)


def _cluster_threads() -> int:
    """Return the threads of the active Dask cluster, or 0 if there is none."""
    if "distributed" in sys.modules:
        with suppress(ValueError):  # there is no client
            client = sys.modules["distributed"].get_client()
            return max(sum(client.nthreads().values()), 1)
    return 0
