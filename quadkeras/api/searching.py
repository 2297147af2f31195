"""The searches that a dense problem may take, each to an `Outcome`."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from quadkeras.algorithms import Algorithm, ConvexStart, MultipleShooting
from quadkeras.algorithms.class_selection import ClassSelection, first_good
from quadkeras.algorithms.hidden_states import grow
from quadkeras.algorithms.lower_ranks import with_lower_ranks
from quadkeras.algorithms.multiple_shooting import likeliest_of
from quadkeras.algorithms.positive import with_bound
from quadkeras.algorithms.task import Fit, Task
from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.api.sparse import sparse_so_far
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.regression import Regression
from quadkeras.fitting.training import TrainingData
from quadkeras.layers import CLASSES, Trapping
from quadkeras.systems.constraints import preferred


def candidates(problem: Problem, task: Task) -> list[Task]:
    names = preferred(problem._layout) if problem._stability == "auto" else (problem._stability,)
    return [replace(task, kind=CLASSES[name]) for name in names]


def dense(problem: Problem, algorithm: Algorithm, task: Task, is_default: bool) -> Outcome:
    if problem._is_positive:
        task, fit = with_bound(candidates(problem, task)[0], algorithm)
        return Outcome(task, fit, fit, {task.name: task.error(fit)})
    selection = ClassSelection(candidates(problem, task))
    task, fit = selection.run(algorithm)
    outcome = Outcome(task, fit, fit, {one.name: selection.error(one) for one in selection.fits})
    basis = problem._basis
    if is_default and basis is not None and basis.reduces and np.ptp(basis.weights) == 0:
        task, fit, rank = with_lower_ranks(task, fit, candidates(problem, task), algorithm)
        if rank < basis.n:
            outcome = Outcome(task, fit, fit, {**outcome.class_errors, task.name: task.error(fit)})
            outcome.notes.append(
                f"Only the first {rank} of the {basis.n} modes move, since that forecasts better."
            )
    return outcome


def with_hidden(problem: Problem, task: Task) -> Outcome | None:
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
            or free.error(plain)
            <= np.hypot(free.settings.near_floor * free.floor, free.settings.complete)
        ):
            return None
    # Its coordinates are free, and the trapping class is the widest with a proof for every start.
    kind = Trapping if problem._stability == "auto" else CLASSES[problem._stability]
    fit = grow(task := replace(task, kind=kind), least, most)
    if plain and task.settings.tolerance * plain.score[0] < min(fit.score[0], 1.0):
        return None
    return Outcome(task, fit, fit)


def refitted(outcome: Outcome, data: Prepared, is_default: bool) -> Outcome:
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


def so_far(problem: Problem, task: Task) -> Outcome | None:
    """The best model of an interrupted fit, if it has one."""
    if problem.sparse:
        return sparse_so_far(task)
    leaders = task.search.leaders
    tasks = [one for one in candidates(problem, task) if one.name in leaders]
    if not tasks:
        return None
    task = first_good({one: one.error(leaders[one.name]) for one in tasks})
    return Outcome(task, leaders[task.name], leaders[task.name])
