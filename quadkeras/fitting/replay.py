"""Resuming a fit by running it again, with its costly steps read from a checkpoint.

A fit is deterministic, so the second run takes the same decisions and ends at the same model. A
step is known by what it was given, so one that would now come out differently is done anew.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.fitting.checkpoint import Checkpoint
from quadkeras.fitting.runs import Run
from quadkeras.systems.driven import System, system_from
from quadkeras.systems.layout import Layout
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class _Memory:
    checkpoint: Checkpoint
    visits: Counter[str] = field(default_factory=Counter)


_ACTIVE: ContextVar[_Memory | None] = ContextVar("memory", default=None)


@contextmanager
def remembering(checkpoint: Checkpoint | None) -> Iterator[None]:
    """Keep the steps of the block in `checkpoint`, and take from it those that it holds."""
    token = _ACTIVE.set(None if checkpoint is None else _Memory(checkpoint))
    try:
        yield
    finally:
        _ACTIVE.reset(token)
        if checkpoint is not None:
            checkpoint.flush()


def place(*given: Any) -> tuple[Checkpoint, str] | None:
    """Where the step that was `given` these values is kept, if there is a checkpoint."""
    if (memory := _ACTIVE.get()) is None:
        return None
    # Visits are counted so that a fit never reads what it has just written.
    memory.visits[step := digest(*given)] += 1
    return memory.checkpoint, f"{step}.{memory.visits[step]}"


def remembered(compute: Callable[[], Sequence[ArrayLike]], *given: Any) -> list[Array]:
    """The arrays that `compute` makes of the `given` values, or made in an earlier run."""
    where = place(*given)
    if where is not None and (found := where[0].load(where[1])) is not None:
        return found
    arrays = [np.asarray(value, order="C") for value in compute()]
    if where is not None:
        where[0].store(where[1], arrays)
    return arrays


def remembered_system(compute: Callable[[], System], layout: Layout, *given: Any) -> System:
    if _ACTIVE.get() is None:
        return compute()
    return unpacked(remembered(lambda: packed(compute()), *given), layout)


def packed(system: System) -> list[Array]:
    """A system as three arrays. A missing hint is an empty one."""
    hints = (np.empty(0) if hint is None else hint for hint in (system.Q, system.center))
    return [system.coefficients, *hints]


def unpacked(arrays: Sequence[Array], layout: Layout) -> System:
    Q, center = (hint if hint.size else None for hint in arrays[1:])
    return system_from(arrays[0], layout, Q=Q, center=center)


def digest(*values: Any) -> str:
    """Of arrays, systems, and values whose `repr` says all about them."""
    total = hashlib.sha256()
    for value in values:
        if isinstance(value, System):
            value = digest(*packed(value))
        if isinstance(value, np.ndarray):
            total.update(np.ascontiguousarray(value).data)
            value = value.shape
        total.update(f"{value!r};".encode())
    return total.hexdigest()[:32]


def digest_of_run(run: Run) -> str:
    drive, values = run.drive, [run.x, run.t, run.slopes, run.lost]
    if drive is not None:  # a function of time is known only by its values
        values.append(drive.over(run.clock[:-1], run.clock[1:]))
    return digest(*values)
