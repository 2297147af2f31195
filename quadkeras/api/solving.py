"""`solve`: from a problem to a solution."""

import warnings
from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from quadkeras.algorithms import Algorithm, ConvexStart, MultipleShooting, RollOut
from quadkeras.algorithms.choosing import choose, first_good
from quadkeras.algorithms.task import Fit, Material, Task
from quadkeras.api import assessment
from quadkeras.api.assembling import assemble
from quadkeras.api.preparing import Prepared, prepare
from quadkeras.api.problem import Problem, preferred
from quadkeras.api.sparse import solve_sparse, sparse_so_far
from quadkeras.fitting import holdout
from quadkeras.fitting.checkpoint import Checkpoint, check_checkpoint
from quadkeras.fitting.judge import Judge
from quadkeras.fitting.memory import digest, digest_of_run, remembering
from quadkeras.fitting.regression import Regression
from quadkeras.fitting.runs import Runs
from quadkeras.layers import CLASSES, Unconstrained
from quadkeras.results.solution import Solution
from quadkeras.utils.arguments import whole
from quadkeras.utils.files import PathLike
from quadkeras.utils.progress import showing

# Below this many states the matrices are so small that threads only wait for each other.
_THREADED_STATES = 25
_INTERRUPTED = "The fit was interrupted. This is the best model that it had found so far."

Outcome = tuple[Task, Fit, dict[str, Any]]


def solve(
    problem: Problem,
    algorithm: Algorithm | None = None,
    *,
    seed: int = 0,
    progress: bool = True,
    checkpoint: PathLike | None = None,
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
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a Problem, but got {problem!r}. Use solve(Problem(data)).")
    if not (algorithm is None or isinstance(algorithm, Algorithm)):
        raise TypeError(
            f"The algorithm is {algorithm!r}. Give one from quadkeras.algorithms, such as Adam()."
        )
    seed = whole("seed", seed, 0)
    if checkpoint is not None:
        check_checkpoint(checkpoint)
    chain = algorithm or ConvexStart() >> MultipleShooting() >> RollOut()
    data = prepare(problem, chain._prunes, chain._trains_on_all)
    holds_out = problem.stability == "auto" or chain._chooses
    kept, held = holdout.split(data.runs) if holds_out else (data.runs, [])
    material = Material(kept, Judge(held or data.runs, data.scaling.weights), data.scaling)
    threads = 1 if material.layout.n < _THREADED_STATES else None

    with showing(progress) as shown, threadpool_limits(threads, "blas"):
        task, outcome = Task(material, Unconstrained, seed, shown), None
        if data.is_thinned:
            shown.done(f"training on {sum(map(len, data.runs)):,} samples from all over the data")
        try:
            with remembering(_opened(checkpoint, problem, chain, task, data.runs)):
                if problem.sparse:
                    outcome = solve_sparse(problem, algorithm, task, data.runs, bool(held))
                else:
                    outcome = _solve_dense(problem, chain, task, data, held)
            return assemble(problem, data, *outcome)
        except KeyboardInterrupt:
            if (outcome := outcome or _so_far(problem, task, bool(held))) is None:
                raise
            return assemble(problem, data, *outcome)


def _opened(
    path: PathLike | None, problem: Problem, algorithm: Algorithm, task: Task, runs: Runs
) -> Checkpoint | None:
    if path is None:
        return None
    given = [task.seed, problem.stability, problem._layout, task.material.scaling.weights]
    given += problem._terms if problem.sparse else ()
    given += [
        value for stage in algorithm._stages for value in (type(stage), *vars(stage).values())
    ]
    checkpoint = Checkpoint(path, digest(*given, *map(digest_of_run, runs)))
    if checkpoint.stored:
        task.progress.done(f"resuming from {path}")
    elif checkpoint.others:
        task.progress.done(f"{path} is from other data, settings or hardware: starting afresh")
    return checkpoint


def _candidates(problem: Problem, task: Task) -> list[Task]:
    names = preferred(problem._layout) if problem.stability == "auto" else (problem.stability,)
    return [replace(task, kind=CLASSES[name]) for name in names]


def _solve_dense(
    problem: Problem, algorithm: Algorithm, task: Task, data: Prepared, held: Runs
) -> Outcome:
    task, fit, errors = choose(_candidates(problem, task), algorithm)
    found, before = assessment.assess(task, fit, errors, held_out=bool(held)), task.material

    def regression() -> Regression:
        return data.regression() if data.is_thinned else Regression.of(held, before.regression)

    if held or data.is_thinned:
        task.progress.done("refitting on all the data")
        task = replace(task, material=Material(data.runs, before.judge, data.scaling, regression))
        fit = task.best(fit.redo(task), fit)
    return task, fit, found


def _so_far(problem: Problem, task: Task, held_out: bool) -> Outcome | None:
    """The best model of an interrupted fit, if it has one."""
    leaders = task.material.leaders
    tasks = [one for one in _candidates(problem, task) if one.kind.stability in leaders]
    if problem.sparse:
        outcome = sparse_so_far(task)
    elif tasks:
        task = first_good({one: one.error(leaders[one.kind.stability]) for one in tasks})
        fit = leaders[task.kind.stability]
        outcome = task, fit, assessment.measure(task, fit, held_out)
    else:
        outcome = None
    if outcome is not None:
        warnings.warn(_INTERRUPTED, stacklevel=3)
        outcome[2]["warnings"].insert(0, _INTERRUPTED)
        outcome[2]["interrupted"] = True
    return outcome
