"""What a search hands on, to be made a solution."""

from dataclasses import dataclass, field
from typing import Any

from quadkeras.algorithms.task import Fit, Task


@dataclass(frozen=True)
class Outcome:
    """What a search ends with.

    Attributes:
        fit: the one to return.
        tested: the same fit without the held-out parts; None if there is none.
        class_errors: the validator's, of each class that was tried.
        warnings: those that only the search knows of, as are its `notes` and `record`.
        explained: whether one of them gives the cause of a poor fit.
    """

    task: Task
    fit: Fit
    tested: Fit | None
    class_errors: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    record: dict[str, Any] = field(default_factory=dict)
    explained: bool = False
