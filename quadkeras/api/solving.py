"""`solve`: from a problem to a solution."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from quadkeras.algorithms import Algorithm, ConvexStart, MultipleShooting, RollOut
from quadkeras.algorithms.class_selection import ClassSelection, first_good
from quadkeras.algorithms.deadline import Deadline, OutOfTime
from quadkeras.algorithms.hidden_states import grow
from quadkeras.algorithms.lower_ranks import with_lower_ranks
from quadkeras.algorithms.multiple_shooting import likeliest_of
from quadkeras.algorithms.positive import with_bound
from quadkeras.algorithms.task import Fit, Search, Task
from quadkeras.api.assembling import assemble
from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared, prepare
from quadkeras.api.problem import Problem
from quadkeras.api.sparse import solve_sparse, sparse_so_far
from quadkeras.fitting.checkpoint import Checkpoint, check_checkpoint
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.regression import Regression
from quadkeras.fitting.replay import digest, digest_of_run, remembering
from quadkeras.fitting.training import TrainingData
from quadkeras.layers import CLASSES, Trapping, Unconstrained
from quadkeras.layers.backend import keras
from quadkeras.results.solution import Solution
from quadkeras.systems.constraints import preferred
from quadkeras.utils.arguments import one_of, positive, whole
from quadkeras.utils.files import PathLike
from quadkeras.utils.progress import showing

# Below this many states the matrices are so small that threads only wait for each other.
_THREADED_STATES = 25
# A model of the measured states that errs by less than this needs no hidden ones.
_EXACT = 2e-3
_INTERRUPTED = "The fit was interrupted. This is the best model that it had found so far."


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
        precision: `"float32"` trains in that precision. The model that is returned, and its proof,
            are float64 all the same.
        time_limit: the seconds after which the search ends, as with Ctrl-C. It goes on until there
            is a first model, and the proof and the verdict come on top.
    """
    _check(problem, algorithm, callbacks)
    seed, precision = whole("seed", seed, 0), one_of("precision", precision, ("float64", "float32"))
    deadline = Deadline(np.inf if time_limit is None else positive("time_limit", time_limit))
    if checkpoint is not None:
        check_checkpoint(checkpoint)
    chain = algorithm or ConvexStart() >> MultipleShooting() >> RollOut()
    threads = 1 if problem._n < _THREADED_STATES else None
    # A candidate may overflow. The validator sees that, so NumPy need not say it.
    with showing(progress) as shown, threadpool_limits(threads, "blas"), np.errstate(all="ignore"):
        options = seed, shown, deadline, [*callbacks, deadline], precision
        with surviving() as failed:
            return _solve(problem, chain, algorithm, options, checkpoint)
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
    problem: Problem, chain: Algorithm, given: Algorithm | None, options: Any, path: PathLike | None
) -> Solution:
    def begin(hidden: bool) -> tuple[Prepared, Task]:
        holds_out = problem._stability == "auto" or chain._chooses
        data = prepare(problem, chain._prunes, chain._trains_on_all, holds_out, hidden)
        training = TrainingData(data.kept, data.scaling)
        task = Task(Search(data.validator, *options), training, Unconstrained)
        task.search.deadline.has_model = lambda: _so_far(problem, task) is not None
        return data, task

    (data, task), outcome = begin(bool(problem.hidden)), None
    if data.is_thinned:
        task.search.progress.done(
            f"training on {sum(map(len, data.runs)):,} samples from all over the data"
        )
    try:
        with remembering(_opened(path, problem, chain, task, data)):
            if problem.hidden and (outcome := _with_hidden(problem, task)) is None:
                data, task = begin(False)
            if problem.sparse:
                outcome = solve_sparse(problem, given, task, data)
            else:
                outcome = _refitted(
                    outcome or _dense(problem, chain, task, given is None), data, given is None
                )
        task.search.deadline.has_model = None
        return assemble(problem, data, outcome)
    except KeyboardInterrupt as stop:
        task.search.deadline.has_model = None
        if (outcome := outcome or _so_far(problem, task)) is None:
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
        untried = [t.name for t in _candidates(problem, task) if t.name not in task.search.leaders]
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


def _candidates(problem: Problem, task: Task) -> list[Task]:
    names = preferred(problem._layout) if problem._stability == "auto" else (problem._stability,)
    return [replace(task, kind=CLASSES[name]) for name in names]


def _dense(problem: Problem, algorithm: Algorithm, task: Task, is_default: bool) -> Outcome:
    if problem._is_positive:
        task, fit = with_bound(_candidates(problem, task)[0], algorithm)
        return Outcome(task, fit, fit, {task.name: task.error(fit)})
    selection = ClassSelection(_candidates(problem, task))
    task, fit = selection.run(algorithm)
    outcome = Outcome(task, fit, fit, {one.name: selection.error(one) for one in selection.fits})
    basis = problem._basis
    if is_default and basis is not None and basis.reduces and np.ptp(basis.weights) == 0:
        task, fit, rank = with_lower_ranks(
            task, fit, lambda lower: ClassSelection(_candidates(problem, lower)).run(algorithm)
        )
        if rank < basis.n:
            outcome = Outcome(task, fit, fit, {**outcome.class_errors, task.name: task.error(fit)})
            outcome.notes.append(
                f"Only the first {rank} of the {basis.n} modes move, since that forecasts better."
            )
    return outcome


def _with_hidden(problem: Problem, task: Task) -> Outcome | None:
    """None if the measured states are enough, and the inputs act on them at once."""
    (least, most), plain = problem._hidden_range, None
    if not least:
        if not most:
            return None
        free = replace(task, search=task.search.afresh())
        with suppress(ArithmeticError):
            plain = ClassSelection([free]).run(ConvexStart() >> MultipleShooting())[1]
        if plain and (
            plain.settled
            or free.error(plain) <= np.hypot(free.settings.near_floor * free.floor, _EXACT)
        ):
            return None
    # Its coordinates are free, and the trapping class is the widest with a proof for every start.
    kind = Trapping if problem._stability == "auto" else CLASSES[problem._stability]
    fit = grow(task := replace(task, kind=kind), least, most)
    if plain and task.settings.tolerance * plain.score[0] < min(fit.score[0], 1.0):
        return None
    return Outcome(task, fit, fit)


def _refitted(outcome: Outcome, data: Prepared, is_default: bool) -> Outcome:
    """With the chosen fit repeated on all the data, if that is no worse."""
    task, before = outcome.task, outcome.task.training
    if not (data.held or data.is_thinned):
        return outcome

    def regression() -> Regression:
        return data.regression() if data.is_thinned else Regression.of(data.held, before.regression)

    task.search.progress.done("refitting on all the data")
    with surviving():
        more = replace(task, training=TrainingData(data.runs, data.scaling, regression))
        fit: Fit = more.best(outcome.fit.redo(more), outcome.fit)
        return replace(outcome, fit=likeliest_of(more, fit) if is_default else fit)
    return outcome


def _so_far(problem: Problem, task: Task) -> Outcome | None:
    """The best model of an interrupted fit, if it has one."""
    if problem.sparse:
        return sparse_so_far(task)
    leaders = task.search.leaders
    tasks = [one for one in _candidates(problem, task) if one.name in leaders]
    if not tasks:
        return None
    task = first_good({one: one.error(leaders[one.name]) for one in tasks})
    return Outcome(task, leaders[task.name], leaders[task.name])
