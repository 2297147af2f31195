"""Resuming a fit by running it again, with its costly steps read from a checkpoint.

This is memoisation on disk. A fit is deterministic, so the second run takes the same decisions and
ends at the same model. A step's key is a digest of what it was given, so one that would now come
out differently is done anew.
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

# In hexadecimal digits: 128 bits.
_DIGEST_LENGTH = 32


@dataclass(frozen=True)
class _Memory:
    """The checkpoint in use, and how often this run of the fit has met each step's digest."""

    checkpoint: Checkpoint
    visits: Counter[str] = field(default_factory=Counter)


_ACTIVE: ContextVar[_Memory | None] = ContextVar("memory", default=None)


@contextmanager
def remembering(checkpoint: Checkpoint | None) -> Iterator[None]:
    """Within the block, keep steps in `checkpoint`, and take from it those that it holds.

    With None, nothing is kept, even if an outer block has a checkpoint.
    """
    token = _ACTIVE.set(None if checkpoint is None else _Memory(checkpoint))
    try:
        yield
    finally:
        _ACTIVE.reset(token)
        if checkpoint is not None:
            checkpoint.flush()


def place(*given: Any) -> tuple[Checkpoint, str] | None:
    """Return the active checkpoint and a step's key in it; None if there is no checkpoint.

    Each call gives a new key, so that a fit never reads what it has just written.

    Args:
        given: the values that identify the step, as `digest` takes them.
    """
    memory = _ACTIVE.get()
    if memory is None:
        return None
    step = digest(*given)
    memory.visits[step] += 1
    return memory.checkpoint, f"{step}.{memory.visits[step]}"


def remembered(compute: Callable[[], Sequence[ArrayLike]], *given: Any) -> list[Array]:
    """Return a step's result from the checkpoint, or else compute it and store it there.

    Args:
        compute: does the step, and returns arrays or numbers.
        given: the values that identify the step, as `digest` takes them.

    Returns:
        The results as arrays in C order, whether computed or loaded.
    """
    location = place(*given)
    if location is None:
        return _as_arrays(compute())
    checkpoint, key = location
    arrays = checkpoint.load(key)
    if arrays is None:
        arrays = _as_arrays(compute())
        checkpoint.store(key, arrays)
    return arrays


def remembered_system(compute: Callable[[], System], layout: Layout, *given: Any) -> System:
    """Do as `remembered` does, for a step whose result is a system of this `layout`."""
    if _ACTIVE.get() is None:
        return compute()
    arrays = remembered(lambda: packed(compute()), *given)
    return unpacked(arrays, layout)


def packed(system: System) -> list[Array]:
    """Return a system's coefficients, `Q` and centre. A missing one is an empty array."""
    Q = np.empty(0) if system.Q is None else system.Q
    center = np.empty(0) if system.center is None else system.center
    return [system.coefficients, Q, center]


def unpacked(arrays: Sequence[Array], layout: Layout) -> System:
    """Return the system that `packed` made these arrays of."""
    coefficients, Q, center = arrays
    return system_from(
        coefficients, layout, Q=Q if Q.size else None, center=center if center.size else None
    )


def digest(*values: Any) -> str:
    """Return a hash of arrays, systems, and values whose `repr` says all about them."""
    hasher = hashlib.sha256()
    for value in values:
        if isinstance(value, System):
            description = repr(digest(*packed(value)))
        elif isinstance(value, np.ndarray):
            hasher.update(np.ascontiguousarray(value).data)
            description = repr(value.shape)
        else:
            description = repr(value)
        hasher.update(f"{description};".encode())
    return hasher.hexdigest()[:_DIGEST_LENGTH]


def digest_of_run(run: Run) -> str:
    """Return a hash of a run's data, inputs and parameters."""
    values = [run.x, run.t, run.slopes, run.lost]
    if run.drive is not None:  # A function of time is known only by its values.
        values.append(run.drive.over(run.clock[:-1], run.clock[1:]))
    return digest(*values)


def _as_arrays(values: Sequence[ArrayLike]) -> list[Array]:
    return [np.asarray(value, order="C") for value in values]
