"""`solve`: from a problem to a solution."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from quadkeras.algorithms import Algorithm, ConvexStart, MultipleShooting, RollOut
from quadkeras.algorithms.deadline import Deadline, OutOfTime
from quadkeras.algorithms.task import Search, Task
from quadkeras.api.assembling import assemble
from quadkeras.api.preparing import Prepared, prepare
from quadkeras.api.problem import Problem
from quadkeras.api.searching import candidates, dense, refitted, so_far, with_hidden
from quadkeras.api.solution import Solution
from quadkeras.api.sparse import solve_sparse
from quadkeras.fitting.checkpoint import Checkpoint, check_checkpoint
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.replay import digest, digest_of_run, remembering
from quadkeras.fitting.settings import Settings
from quadkeras.fitting.training import TrainingData
from quadkeras.fitting.validator import Validator
from quadkeras.layers import Unconstrained
from quadkeras.layers.backend import keras
from quadkeras.utils.arguments import one_of, positive, whole
from quadkeras.utils.files import PathLike
from quadkeras.utils.progress import showing
from quadkeras.utils.threads import blas_threads

_INTERRUPTED = "The fit was interrupted. This is the best model that it had found so far."
_FAILED = (
    "The search ended early, since a step of it failed numerically ({}). This is the best model "
    "that it had found. Rescaling states or times that span many orders of magnitude may help."
)


def solve(
    problem: Problem,
    algorithm: Algorithm | None = None,
    *,
    seed: int = 0,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    callbacks: Sequence[keras.callbacks.Callback] = (),
    precision: str = "float64",
    time_limit: float | None = None,
) -> Solution:
    """Fit a quadratic model, and prove what it guarantees.

    Part of the data is held out to make every choice, and to measure the error. The chosen fit is
    then repeated on all the data, and kept if it is no worse. Ctrl-C ends the fit early, with a
    warning and the best model so far.

    Example:
        >>> solution = solve(Problem(data))
        >>> solution.simulate(data.states[0][0], data.times[0])

    Args:
        problem: what to fit.
        algorithm: by default `ConvexStart() >> MultipleShooting() >> RollOut()`, from
            `quadkeras.algorithms`. For a sparse problem it only supplies the dense start.
        seed: the same seed gives the same model.
        progress: whether to show progress on standard error.
        checkpoint: a file that keeps the work so far. After a kill or Ctrl-C, the same call goes on
            from there, to the same model.
        callbacks: Keras callbacks, which reach every `model.fit` that is run.
        precision: `"float32"` runs Adam in that precision. The model that is returned, and its
            proof, are float64 all the same.
        time_limit: the seconds after which the search ends, as with Ctrl-C. It goes on until there
            is a first model. Compiling, the proof and the verdict come on top.
    """
    _check(problem, algorithm, callbacks)
    seed, precision = whole("seed", seed, 0), one_of("precision", precision, ("float64", "float32"))
    deadline = Deadline(np.inf if time_limit is None else positive("time_limit", time_limit))
    if checkpoint is not None:
        check_checkpoint(checkpoint)
    chain = algorithm or ConvexStart() >> MultipleShooting() >> RollOut()
    threads = Settings.of(problem._layout).threads
    # A candidate may overflow. The validator sees that, so NumPy need not say it.
    with showing(progress) as shown, blas_threads(threads), np.errstate(all="ignore"):
        options: dict[str, Any] = {"callbacks": [*callbacks, deadline], "precision": precision}
        search = partial(Search, seed=seed, progress=shown, deadline=deadline, **options)
        with surviving() as failed:
            return _solve(problem, chain, algorithm, search, checkpoint)
    raise ValueError(
        f"No model could be fitted, since every attempt failed numerically ({failed[0]}). Look for "
        "states that copy each other, or whose values or time steps span many orders of magnitude, "
        "and leave out or rescale those."
    ) from failed[0]


def _check(problem: Any, algorithm: Any, callbacks: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a Problem, but got {problem!r}. Use solve(Problem(data)).")
    if not (algorithm is None or isinstance(algorithm, Algorithm)):
        raise TypeError(
            f"The algorithm is {algorithm!r}. Give one from quadkeras.algorithms, such as Adam()."
        )
    if algorithm is not None and problem.hidden:
        raise ValueError(
            "Hidden states are fitted by the default algorithm alone. Leave the algorithm out, or "
            "train `solution.model` further with `model.fit`."
        )
    listed = isinstance(callbacks, list | tuple)
    if not (listed and all(isinstance(each, keras.callbacks.Callback) for each in callbacks)):
        raise TypeError(f"callbacks is {callbacks!r}. Give a list of Keras callbacks.")


def _solve(
    problem: Problem,
    chain: Algorithm,
    given: Algorithm | None,
    search: Callable[[Validator], Search],
    path: PathLike | None,
) -> Solution:
    def begin(hidden: bool) -> tuple[Prepared, Task]:
        holds_out = problem._stability == "auto" or chain._chooses
        data = prepare(problem, chain._prunes, chain._trains_on_all, holds_out, hidden)
        training = TrainingData(data.kept, data.scaling)
        task = Task(search(data.validator), training, Unconstrained)
        task.search.deadline.has_model = lambda: so_far(problem, task) is not None
        return data, task

    (data, task), outcome = begin(bool(problem.hidden)), None
    if data.is_thinned:
        task.search.progress.done(
            f"training on {sum(map(len, data.runs)):,} samples from all over the data"
        )
    try:
        with remembering(_opened(path, problem, chain, task, data)), surviving() as failed:
            if problem.hidden and (outcome := with_hidden(problem, task)) is None:
                data, task = begin(False)
            if problem.sparse:
                outcome = solve_sparse(problem, given, task, data)
            else:
                outcome = outcome or dense(problem, chain, task, given is None)
                outcome = refitted(outcome, data, given is None)
        task.search.deadline.has_model = None
        if outcome is None:
            outcome = so_far(problem, task)
            if outcome is None:
                raise failed[0]
            outcome.warnings.insert(0, _FAILED.format(failed[0]))
        return assemble(problem, data, outcome)
    except KeyboardInterrupt as stop:
        task.search.deadline.has_model = None
        if (outcome := outcome or so_far(problem, task)) is None:
            raise
        note = _cut(problem, task, stop) if isinstance(stop, OutOfTime) else _INTERRUPTED
        warnings.warn(note, stacklevel=3)
        outcome.warnings.insert(0, note)
        outcome.record["interrupted"] = True
        return assemble(problem, data, outcome)


def _cut(problem: Problem, task: Task, stop: OutOfTime) -> str:
    """What the time limit left undone."""
    left = ["the rest of the training"]
    if not problem.sparse:
        untried = [t.name for t in candidates(problem, task) if t.name not in task.search.leaders]
        left += [f"the classes {', '.join(untried)}"] * bool(untried and not problem.hidden)
        left += ["the refit on all the data"] * bool(task.search.validator.held)
    return (
        f"The time limit ended the fit at '{stop}', and cut {'; '.join(left)}. This is the best "
        "model that it had found so far. Allow more time for a better one."
    )


def _opened(
    path: PathLike | None, problem: Problem, algorithm: Algorithm, task: Task, data: Prepared
) -> Checkpoint | None:
    if path is None:
        return None
    given = [task.seed, task.search.precision, problem._stability, problem.hidden, problem._layout]
    given += [data.scaling.weights, *(problem._terms if problem.sparse else ())]
    given += [
        value for stage in algorithm._stages for value in (type(stage), *vars(stage).values())
    ]
    checkpoint = Checkpoint(path, digest(*given, *map(digest_of_run, data.runs)))
    if checkpoint.stored:
        task.search.progress.done(f"resuming from {path}")
    elif checkpoint.others:
        task.search.progress.done(
            f"{path} is from other data, settings or hardware: starting afresh"
        )
    return checkpoint
