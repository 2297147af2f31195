"""Work on several cores: by the threads of BLAS, or by ours with BLAS held to one."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from importlib import import_module
from itertools import pairwise
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Python's lock would keep more threads than these waiting.
_MOST_THREADS = 4
# The products that a thread must have to pay for its start: a few milliseconds of them.
_LEAST_WORK = 5e6

# The counts of the `blas_threads` blocks that are open, and what undoes them all.
_held_to: list[int] = []
_restorer = ExitStack()
_LOCK = threading.Lock()


@contextmanager
def blas_threads(count: int | None) -> Iterator[None]:
    """Hold the matrix products to `count` threads. None leaves them as they are.

    The limit is the whole process's, and blocks in several threads may end in any order. So the
    least count holds while they overlap, and the last block to end restores what the first found.
    """
    if count is None:
        yield
        return
    with _LOCK:
        if not _held_to:
            _restorer.enter_context(_libraries().limit(limits=count))
        _held_to.append(count)
        _libraries().limit(limits=min(_held_to))
    try:
        yield
    finally:
        with _LOCK:
            _held_to.remove(count)
            if _held_to:
                _libraries().limit(limits=min(_held_to))
            else:
                _restorer.close()


def in_threads(job: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`job` of each item, in their order. It gains only where `job` releases Python's lock."""
    if len(items) < 2:
        return list(map(job, items))
    # A pool that was kept would hang a process that forks.
    as_here = partial(np.seterr, **np.geterr())
    with blas_threads(1), ThreadPoolExecutor(_threads(), initializer=as_here) as pool:
        return list(pool.map(job, items))


def shares(count: int, work: float) -> list[slice]:
    """A slice of `count` items for each thread that their `work`, in products, is worth."""
    threads = max(min(_threads(), count, int(work / _LEAST_WORK)), 1)
    return [slice(*ends) for ends in pairwise(count * k // threads for k in range(threads + 1))]


def _threads() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # It is how users keep a process to its share of a machine.
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    limits = [allowed or 1, _MOST_THREADS, *([int(asked)] if asked.isdecimal() else [])]
    return max(min(limits), 1)


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes as long as an easy fit's search."""
    import_module("scipy.linalg")  # it brings a BLAS of its own
    return ThreadpoolController().select(user_api="blas")
