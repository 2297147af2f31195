"""`solve`: from a problem to a solution."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from quadkeras import assessment
from quadkeras.algorithms import Algorithm, ConvexStart, RollOut
from quadkeras.algorithms.choosing import choose
from quadkeras.algorithms.task import Material, Task
from quadkeras.arguments import whole
from quadkeras.fitting import holdout
from quadkeras.fitting.judge import Judge
from quadkeras.fitting.runs import Run, typical_step
from quadkeras.fitting.scaling import Scaling
from quadkeras.fitting.shooting import accurate_step
from quadkeras.layers import CLASSES
from quadkeras.problem import PREFERENCE, Problem
from quadkeras.progress import showing
from quadkeras.solution import Solution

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
        algorithm: by default `ConvexStart() >> RollOut()`, from `quadkeras.algorithms`.
        seed: the same seed gives the same model.
        progress: whether to show progress on standard error.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a Problem, but got {problem!r}. Use solve(Problem(data)).")
    algorithm = ConvexStart() >> RollOut() if algorithm is None else algorithm
    if not isinstance(algorithm, Algorithm):
        raise TypeError(
            f"The algorithm is {algorithm!r}. Give one from quadkeras.algorithms, such as Adam()."
        )
    seed = whole("seed", seed, 0)
    basis = problem._basis
    runs = list(_reduced(problem))
    scaling = Scaling.of(
        runs,
        same_units=basis is not None and basis.reduces,
        shift=not algorithm._prunes,
        reach=1.0 if basis is None else basis.weights,
    )
    runs = [scaling.apply(run) for run in runs]
    auto = problem.stability == "auto"
    kept, held = holdout.split(runs) if auto or algorithm._chooses else (runs, [])
    material = Material(kept, Judge(held or runs, scaling.weights), scaling)
    threads = 1 if len(scaling.scale) < _THREADED_STATES else None

    with showing(progress) as shown, threadpool_limits(threads, "blas"):
        names = PREFERENCE if auto else (problem.stability,)
        tasks = [Task(material, CLASSES[name], seed, shown) for name in names]
        task, fit, errors = choose(tasks, algorithm)
        found = assessment.assess(task, fit, errors, held_out=bool(held))
        if held:
            shown.done("refitting on all the data")
            task = replace(task, material=Material(runs, material.judge, scaling))
            fit = task.best(fit.redo(task), fit)

    model = task.model(
        task.layer(fit.system, fit.mask),
        basis=basis,
        names=problem.data.names if basis is None else basis.names,
        substeps=int(np.ceil(typical_step(runs) / accurate_step(fit.system, runs, 1e-2))),
    )
    assessment.record(model, found, problem.data, [scaling.undo(run.x) for run in runs])
    return Solution(model)


def _reduced(problem: Problem) -> Iterator[Run]:
    """The runs in the system's coordinates."""
    data, basis = problem.data, problem._basis
    slopes = data.derivatives or [None] * len(data)
    for x, t, slope in zip(data.states, data.times, slopes, strict=True):
        norms = np.nansum(x**2, axis=1)
        if basis is None:
            yield Run(x, t, slope, None, norms)
        else:
            z = basis.encode(x)
            lost = np.nan_to_num(((x - basis.decode(z)) ** 2).sum(axis=1))
            yield Run(z, t, None if slope is None else basis.encode_slopes(x, slope), lost, norms)
