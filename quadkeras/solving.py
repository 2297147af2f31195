"""`solve`: from a problem to a solution."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from quadkeras import assessment
from quadkeras.algorithms import Algorithm, ConvexStart, MultipleShooting, RollOut
from quadkeras.algorithms.choosing import choose
from quadkeras.algorithms.task import Fit, Material, Task
from quadkeras.arguments import whole
from quadkeras.fitting import holdout
from quadkeras.fitting.judge import Judge
from quadkeras.fitting.runs import Runs, typical_step
from quadkeras.fitting.shooting import accurate_step
from quadkeras.layers import CLASSES, Operators, Unconstrained
from quadkeras.models import QuadraticModel
from quadkeras.preparing import prepare
from quadkeras.problem import Problem, preferred
from quadkeras.progress import showing
from quadkeras.solution import Solution
from quadkeras.sparse import solve_sparse
from quadkeras.systems.driven import System, layout_of, midway, system_from, transform_any
from quadkeras.systems.transform import transform

# Below this many states the matrices are so small that threads only wait for each other.
_THREADED_STATES = 25


def solve(
    problem: Problem, algorithm: Algorithm | None = None, *, seed: int = 0, progress: bool = True
) -> Solution:
    """Fit a quadratic model, and prove what it guarantees.

    Part of the data is held out to make every choice, and to measure the error. The chosen fit is
    then repeated on all the data, and kept if it is no worse.

    Example:
        >>> solution = solve(Problem(data))
        >>> solution.simulate(data.states[0][0], data.times[0])

    Args:
        problem: what to fit.
        algorithm: by default `ConvexStart() >> MultipleShooting() >> RollOut()`, from
            `quadkeras.algorithms`. For a sparse problem it only supplies the dense start.
        seed: the same seed gives the same model.
        progress: whether to show progress on standard error.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a Problem, but got {problem!r}. Use solve(Problem(data)).")
    if not (algorithm is None or isinstance(algorithm, Algorithm)):
        raise TypeError(
            f"The algorithm is {algorithm!r}. Give one from quadkeras.algorithms, such as Adam()."
        )
    seed = whole("seed", seed, 0)
    runs, scaling = prepare(problem, prunes=algorithm is not None and algorithm._prunes)
    holds_out = problem.stability == "auto" or algorithm is None or algorithm._chooses
    kept, held = holdout.split(runs) if holds_out else (runs, [])
    material = Material(kept, Judge(held or runs, scaling.weights), scaling)
    threads = 1 if len(scaling.scale) < _THREADED_STATES else None

    with showing(progress) as shown, threadpool_limits(threads, "blas"):
        task = Task(material, Unconstrained, seed, shown)
        method = solve_sparse if problem.sparse else _solve_dense
        task, fit, found = method(problem, algorithm, task, runs, bool(held))
        solution = Solution(_model(problem, task, fit, runs))
        assessment.record(solution, found, problem, [scaling.undo(run.guess) for run in runs])
    return solution


def _solve_dense(
    problem: Problem, algorithm: Algorithm | None, task: Task, runs: Runs, held_out: bool
) -> tuple[Task, Fit, dict[str, Any]]:
    names = preferred(problem._layout) if problem.stability == "auto" else (problem.stability,)
    task, fit, errors = choose(
        [replace(task, kind=CLASSES[name]) for name in names],
        algorithm or ConvexStart() >> MultipleShooting() >> RollOut(),
    )
    found = assessment.assess(task, fit, errors, held_out=held_out)
    if held_out:
        task.progress.done("refitting on all the data")
        task = replace(task, material=Material(runs, task.material.judge, task.material.scaling))
        fit = task.best(fit.redo(task), fit)
    return task, fit, found


def _model(problem: Problem, task: Task, fit: Fit, runs: Runs) -> QuadraticModel:
    """The whole pipeline, from the user's states and back, as one Keras model."""
    basis, scaling = problem._basis, task.material.scaling
    system = fit.system if scaling.unmix is None else transform_any(fit.system, scaling.mix)
    exact = problem.sparse or scaling.unmix is not None
    layer = _exact_layer(task, system, fit.mask) if exact else task.layer(system, fit.mask)
    hint = None
    if layer.stability != task.kind.stability:
        moved = transform(midway(system), scaling.scale, scaling.offset)
        hint = moved.Q, moved.center
    return task.model(
        layer,
        basis=basis,
        names=problem._names,
        substeps=int(np.ceil(typical_step(runs) / accurate_step(fit.system, runs, 1e-2))),
        drive_names=problem._drive_names,
        interpolation=problem.data.interpolation,
        hint=hint,
        stability=task.kind.stability,
    )


def _exact_layer(task: Task, system: System, mask: Any) -> Operators:
    """The class's layer if it can hold `system` as it is, and else a plain one.

    A class's layer prunes only with a diagonal `Q`, and takes no very ill-conditioned one. The
    proof comes from the operators, so it loses nothing.
    """
    table, layout = system.coefficients, layout_of(system)
    Q = system.Q if mask is None or system.Q is None else np.diag(np.diag(system.Q))
    with suppress(ValueError):
        layer = task.layer(system_from(table, layout, Q=Q, center=system.center), mask)
        held = layer.system().coefficients
        same_terms = mask is None or ((held != 0) == mask).all()
        if same_terms and np.linalg.norm(held - table) <= 1e-9 * np.linalg.norm(table):
            return layer
    return replace(task, kind=Unconstrained).layer(system_from(table, layout), mask)
