"""The driver of every search over candidates, be they classes, orders, ridges or terms.

A search is described by its candidates, a function that evaluates one, a rule that says which
result is best, and a rule for stopping. The driver does the rest: it watches the time limit,
survives numerical failures, and keeps a record of what was tried.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Generic, TypeVar

from quadkeras.algorithms.deadline import Deadline
from quadkeras.fitting.failures import surviving

Candidate = TypeVar("Candidate")
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Evaluation(Generic[Candidate, Result]):
    """What came of one candidate.

    Attributes:
        result: None if the candidate failed or was rejected.
        error: the numerical failure, if there was one.
    """

    candidate: Candidate
    result: Result | None
    error: Exception | None


@dataclass(eq=False)
class CandidateSearch(Generic[Candidate, Result]):
    """Evaluates candidates in turn, and keeps the best result.

    Give `score` to rank all results, or `improves` to compare each new one with the best so far.
    With neither, the first result is the best.

    Example:
        >>> search = CandidateSearch(fit_with_ridge, deadline, score=task.error, patience=2)
        >>> search.run([1e-2, 1e-4, 1e-6, 1e-8])
        >>> fit = search.best

    Args:
        evaluate: gives a candidate's result, or None to reject the candidate. If it fails
            numerically, the search goes on. Any other error ends it.
        deadline: checked before each candidate. None for a search that must not be cut short.
        score: of a result; lower is better. It is called afresh for each comparison, since a
            fit's error changes when a later fit lengthens the horizon of the comparison.
        tolerance: the first result whose score is within this factor of the least is the best.
            So candidates should come in the order of preference.
        improves: whether a new result, the first argument, displaces the best so far.
        start: a result from elsewhere, which counts as the first.
        is_enough: whether a new result is so good that no further candidate is tried.
        patience: a run ends after this many candidates in a row that do not give a new best.

    Attributes:
        record: every candidate that was tried, in order.
        improvements: under `improves`, each result that displaced the best so far, or was first.
    """

    evaluate: Callable[[Candidate], Result | None]
    deadline: Deadline | None
    _: KW_ONLY
    score: Callable[[Result], float] | None = None
    tolerance: float = 1.0
    improves: Callable[[Result, Result], bool] | None = None
    start: Result | None = None
    is_enough: Callable[[Result], bool] | None = None
    patience: int | None = None
    record: list[Evaluation[Candidate, Result]] = field(default_factory=list, init=False)
    improvements: list[Result] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        if self.score is not None and self.improves is not None:
            raise ValueError("A search has one rule for its best result. Give score or improves.")

    def run(self, candidates: Iterable[Candidate]) -> None:
        """Evaluate `candidates` until they run out or a stopping rule applies.

        Each is asked for only when the last has been recorded, so a generator may read `best` or
        `record` to decide what comes next. A further run adds to the same record, with its
        patience renewed.
        """
        without_gain = 0
        for candidate in candidates:
            if self.deadline is not None:
                self.deadline.check()
            result = self._try(candidate)
            if result is not None and self.is_enough is not None and self.is_enough(result):
                return
            if self.patience is None:
                continue
            gained = result is not None and result is self.best
            without_gain = 0 if gained else without_gain + 1
            if without_gain >= self.patience:
                return

    @property
    def results(self) -> list[Result]:
        """The results of the candidates so far, in order. `start` is not among them."""
        return [each.result for each in self.record if each.result is not None]

    @property
    def errors(self) -> list[Exception]:
        """The numerical failures so far, in order."""
        return [each.error for each in self.record if each.error is not None]

    @property
    def best(self) -> Result:
        """The best result so far.

        If there is none, this raises the last numerical failure, or else an `ArithmeticError`. So
        a search that is in vain counts as one failed candidate of a search that contains it.
        """
        if self.improvements:
            return self.improvements[-1]
        results = self.results if self.start is None else [self.start, *self.results]
        if not results:
            if self.errors:
                raise self.errors[-1]
            raise ArithmeticError("no candidate gave a result")
        if self.score is None:
            return results[0]
        return first_good(results, self.score, self.tolerance)

    def _try(self, candidate: Candidate) -> Result | None:
        """Evaluate one candidate, and record what came of it."""
        result = None
        with surviving() as failed:
            result = self.evaluate(candidate)
        if result is not None and self.improves is not None:
            is_first = self.start is None and not self.improvements
            if is_first or self.improves(result, self.best):
                self.improvements.append(result)
        self.record.append(Evaluation(candidate, result, failed[0] if failed else None))
        return result


def first_result(
    candidates: Iterable[Candidate],
    evaluate: Callable[[Candidate], Result | None],
    deadline: Deadline | None,
) -> Result | None:
    """Return the result of the first candidate that has one, or None if all are rejected.

    If none has a result and some failed numerically, the last failure is raised.
    """
    search = CandidateSearch(evaluate, deadline, is_enough=lambda _: True)
    search.run(candidates)
    return search.best if search.results or search.errors else None


def first_good(
    options: Sequence[Result], score: Callable[[Result], float], tolerance: float
) -> Result:
    """Return the first of the `options` whose score is within `tolerance` times the least."""
    lowest = min(options, key=score)
    limit = tolerance * score(lowest)
    return next((option for option in options if score(option) <= limit), lowest)
