"""`solve`: from a problem to a solution."""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from quadkeras.algorithms import Algorithm
from quadkeras.algorithms.deadline import Deadline, OutOfTime
from quadkeras.algorithms.default import DEFAULT
from quadkeras.algorithms.forms.search import FormSearch
from quadkeras.algorithms.rank_choice import choose_rank
from quadkeras.algorithms.task import Task
from quadkeras.api.assembling import assemble
from quadkeras.api.automatic import best_solution
from quadkeras.api.beginning import Options, begin
from quadkeras.api.forms import FormFit
from quadkeras.api.noise import with_noise
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.api.quadratic_first import as_quadratic, is_wider, quadratic_stands, terms_of
from quadkeras.api.rigs import Choice, cross_validated, rig_outcome, with_choice
from quadkeras.api.searching import (
    candidates,
    dense,
    is_outdone,
    outcome_of,
    randomly_forced,
    refitted,
    so_far,
    with_hidden,
)
from quadkeras.api.solution import Solution
from quadkeras.api.sparse import solve_sparse, sparse_with_noise
from quadkeras.fitting.checkpoint import Checkpoint, check_checkpoint
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.replay import digest, digest_of_run, remembering
from quadkeras.fitting.settings import Settings
from quadkeras.layers.backend import keras
from quadkeras.utils.arguments import one_of, positive, whole
from quadkeras.utils.files import PathLike
from quadkeras.utils.progress import showing
from quadkeras.utils.threads import blas_threads

_INTERRUPTED = "The fit was interrupted. This is the best model that it had found so far."
_NO_TRAINING = (
    "The callbacks were never called, since this fit needed no training and so no model.fit. "
    "To keep the model, call solution.save."
)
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
    """Fit a model, and prove what it guarantees.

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
        callbacks: Keras callbacks, which reach every `model.fit` that is run. They see a model in
            your units with its present weights, and may set those or stop that fit.
        precision: `"float32"` runs Adam in that precision. The model that is returned, and its
            proof, are float64 all the same.
        time_limit: the seconds after which the search ends, as with Ctrl-C. It goes on until there
            is a first model. Compiling, the proof and the verdict come on top.

    Returns:
        The model with its proof, its errors and its warnings.
    """
    _check(problem, algorithm, callbacks)
    seed = whole("seed", seed, 0)
    precision = one_of("precision", precision, ("float64", "float32"))
    deadline = Deadline(np.inf if time_limit is None else positive("time_limit", time_limit))
    if checkpoint is not None:
        check_checkpoint(checkpoint)
    chain = algorithm or DEFAULT
    fits_begun: list[Any] = []
    if callbacks:
        callbacks = [*callbacks, keras.callbacks.LambdaCallback(on_train_begin=fits_begun.append)]
    threads = Settings.of(problem._layout).threads
    # A candidate may overflow. The validator sees that, so NumPy need not say it.
    with showing(progress) as shown, blas_threads(threads), np.errstate(all="ignore"):
        options = Options(algorithm, chain, seed, shown, checkpoint, callbacks, precision, deadline)
        with surviving() as failed:
            solution = (_solve_automatic if problem._alternatives else _solve_one)(problem, options)
    if failed:
        raise ValueError(
            f"No model could be fitted, since every attempt failed numerically ({failed[0]}). "
            "Look for states that copy each other, or whose values or time steps span many orders "
            "of magnitude, and leave out or rescale those."
        ) from failed[0]
    if callbacks and not fits_begun:  # else a missing checkpoint file would be found much later
        warnings.warn(_NO_TRAINING, stacklevel=2)
    return solution


def _check(problem: Any, algorithm: Any, callbacks: Any) -> None:
    """Refuse arguments of the wrong kind."""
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
    if algorithm is not None and problem._plan is not None:
        raise ValueError(
            "Known equations and chosen terms have a search of their own. Leave the algorithm out, "
            "or train `solution.model` further with `model.fit`."
        )
    is_list = isinstance(callbacks, list | tuple)
    if not (is_list and all(isinstance(each, keras.callbacks.Callback) for each in callbacks)):
        raise TypeError(f"callbacks is {callbacks!r}. Give a list of Keras callbacks.")


def _solve_automatic(problem: Problem, options: Options) -> Solution:
    """Solve one or both of the alternatives of `Problem.auto`, and return the better."""
    arguments, problems = zip(*problem._alternatives, strict=True)

    def solve_second() -> Solution | None:
        # A checkpoint holds one search, and the first model is not worth losing.
        with surviving(), suppress(KeyboardInterrupt, ValueError):
            return _solve_one(problems[1], replace(options, checkpoint=None))
        return None

    return best_solution(problem._data, arguments, _solve_one(problems[0], options), solve_second)


def _solve_one(problem: Problem, options: Options) -> Solution:
    if problem._chooses_rank:
        return _solve_with_best_rank(problem, options)
    return (_solve if problem._plan is None else _solve_form)(problem, options)


def _solve_with_best_rank(problem: Problem, options: Options) -> Solution:
    """Choose the rank of `POD("auto")` by quick fits, and solve the problem at that rank."""
    basis = problem._basis
    assert basis is not None and basis.singular_values is not None
    data, task = begin(problem, options, hidden=False)
    order = np.argsort(-basis.singular_values, kind="stable")
    rank = choose_rank(task, order, problem._fewest_modes, data.is_forced)
    solution = _solve(problem._with_rank(rank), options)
    note = f"Held-out forecasts chose a rank of {rank}, of up to {basis.n}."
    solution.model.metadata["notes"].append(note)
    return solution


def _solve(problem: Problem, options: Options, *, may_hide: bool = True) -> Solution:
    """Search for a model. If that fails or is cut short, return the best one so far.

    Without `may_hide`, the problem's hidden states are left out.
    """
    hides = may_hide and bool(problem.hidden)
    data, task = begin(problem, options, hidden=hides)
    if data.is_thinned:
        samples = sum(map(len, data.runs))
        options.progress.done(f"training on {samples:,} samples from all over the data")
    is_default = options.algorithm is None
    outcome = None
    choice = None
    contenders = []
    try:
        with _remembering(problem, options, data), surviving() as failed:
            if data.is_forced:
                outcome = randomly_forced(task)
            elif hides:
                contenders = with_hidden(problem, task)
                outcome = outcome_of(next(iter(contenders), None))
                choice = cross_validated(problem, data, contenders)
                if choice and choice.winner:
                    return rig_solution(problem, options, choice)
                if choice:
                    outcome = outcome_of(choice.contender)
                if outcome is None:  # the measured states are enough, and are scaled differently
                    task.search.models.release()
                    data, task = begin(problem, options, hidden=False)
            if problem.sparse:
                discovered = solve_sparse(problem, options.algorithm, task, data)
                outcome = discovered.outcome  # It stands if the next step is interrupted.
                outcome = sparse_with_noise(problem, data, discovered)
            else:
                if outcome is None:
                    outcome = dense(problem, options.chain, task, is_default)
                outcome = refitted(outcome, data, is_default)
                classes = [outcome.task] if hides else candidates(problem, outcome.task)
                outcome = with_noise(problem, data, outcome, classes, may_refit=is_default)
                if choice:
                    outcome = with_choice(outcome, choice, data)
                elif is_outdone(outcome, contenders):
                    # The checkpoint that is open here goes on serving.
                    return _solve(problem, replace(options, checkpoint=None), may_hide=False)
        options.deadline.has_model = None
        if outcome is None:
            outcome = so_far(problem, task)
            if outcome is None:
                raise failed[0]
            outcome.warnings.insert(0, _FAILED.format(failed[0]))
        elif choice and choice.winner:  # The better model could not be finished.
            outcome.warnings.insert(0, _FAILED.format(failed[0]))
        return assemble(problem, data, outcome)
    except KeyboardInterrupt as stop:
        options.deadline.has_model = None
        outcome = outcome or so_far(problem, task)
        if outcome is None:
            raise
        _note_interruption(problem, task, outcome.warnings, outcome.record, stop)
        return assemble(problem, data, outcome)
    finally:
        task.search.models.release()


def rig_solution(problem: Problem, options: Options, choice: Choice) -> Solution:
    """Finish the model that has displaced the quadratic search's."""
    data, task = begin(problem, options, hidden=True, own_axes=True)
    options.deadline.has_model = None
    return assemble(problem, *rig_outcome(problem, choice, data, task))


def _solve_form(problem: Problem, options: Options) -> Solution:
    """Do as `_solve`, for known equations or for terms that the algorithms do not fit."""
    assert problem._plan is not None
    data, task = begin(problem, options, hidden=False)
    deadline = options.deadline
    search = FormSearch(
        problem._plan, data.runs, data.scaling, options.seed, options.progress, deadline
    )
    quadratic = None
    try:
        with _remembering(problem, options, data):
            quadratic = _quadratic_solution(problem, options)
            if quadratic is not None and "interrupted" in quadratic.model.metadata:
                return quadratic
            deadline.has_model = lambda: quadratic is not None or search.best is not None
            attempt = search.with_terms(None if quadratic is None else terms_of(quadratic.system))
            if quadratic is not None and quadratic_stands(quadratic, search, attempt):
                return quadratic
            fit = FormFit.of(problem, data, task, search, search.finished(attempt))
            fit = fit.with_supported_terms()
            outcome = fit.outcome()
    except KeyboardInterrupt as stop:
        if quadratic is not None and not (search.best and is_wider(search, search.best.form.terms)):
            metadata = quadratic.model.metadata
            _note_interruption(problem, task, metadata["warnings"], metadata, stop)
            return quadratic
        if search.best is None:
            raise
        fit = FormFit.of(problem, data, task, search, search.best)
        outcome = fit.outcome_so_far()
        _note_interruption(problem, task, outcome.warnings, outcome.record, stop)
    deadline.has_model = None
    return assemble(problem, fit.data, outcome)


def _quadratic_solution(problem: Problem, options: Options) -> Solution | None:
    """Return what `sparse=True` finds, if the problem has `terms="auto"` and allows that search."""
    quadratic = as_quadratic(problem)
    if quadratic is None:
        return None
    with surviving():
        return _solve(quadratic, replace(options, checkpoint=None))
    return None


def _note_interruption(
    problem: Problem, task: Task, notes: list[str], record: dict[str, Any], stop: KeyboardInterrupt
) -> None:
    """Warn that Ctrl-C or the time limit has ended the search, and keep that in its record."""
    note = _time_limit_note(problem, task, stop) if isinstance(stop, OutOfTime) else _INTERRUPTED
    warnings.warn(note, stacklevel=4)
    notes.insert(0, note)
    record["interrupted"] = True


def _time_limit_note(problem: Problem, task: Task, stop: OutOfTime) -> str:
    """Return the warning that says what the time limit left undone."""
    undone = ["the rest of the training"]
    if not problem.sparse and problem._plan is None:
        classes = [each.name for each in candidates(problem, task)]
        untried = [name for name in classes if name not in task.search.leaders]
        if untried and not problem.hidden:
            undone.append(f"the classes {', '.join(untried)}")
        if task.search.validator.held:
            undone.append("the refit on all the data")
    return (
        f"The time limit ended the fit at '{stop}', and cut {'; '.join(undone)}. This is the best "
        "model that it had found so far. Allow more time for a better one."
    )


def _remembering(problem: Problem, options: Options, data: Prepared) -> AbstractContextManager[Any]:
    """Keep the work in any checkpoint, under a digest of all that the fit depends on."""
    path = options.checkpoint
    if path is None:
        return nullcontext()
    given = [
        options.seed,
        options.precision,
        problem._stability,
        problem.hidden,
        problem._layout,
        data.scaling.weights,
    ]
    if problem._plan is not None:
        given.append(repr((problem._request, problem._names, problem._drive_names)))
    elif problem.sparse:
        given += problem._terms
    for stage in options.chain._stages:
        given += [type(stage), *vars(stage).values()]
    given += map(digest_of_run, data.runs)
    checkpoint = Checkpoint(path, digest(*given))
    if checkpoint.stored:
        options.progress.done(f"resuming from {path}")
    elif checkpoint.others:
        options.progress.done(f"{path} is from other data, settings or hardware: starting afresh")
    return remembering(checkpoint)
