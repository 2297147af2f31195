"""Which searches a dense problem takes, and how their results become an `Outcome`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quadkeras.algorithms import Algorithm, ConvexStart, MultipleShooting
from quadkeras.algorithms.class_selection import ClassSelection
from quadkeras.algorithms.hidden_states import search_orders
from quadkeras.algorithms.lower_ranks import search_ranks
from quadkeras.algorithms.multiple_shooting import refined_by_shooting
from quadkeras.algorithms.positive import search_bounds
from quadkeras.algorithms.search import first_good
from quadkeras.algorithms.task import Fit, Task
from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.api.sparse import sparse_so_far
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.inverse_model import inverse_model
from quadkeras.fitting.regression import Regression
from quadkeras.fitting.training import TrainingData
from quadkeras.layers import CLASSES, GloballyStable, Trapping
from quadkeras.systems.constraints import preferred

_FORCED = (
    "Random forcing keeps these data in motion, and neither products nor earlier samples foretell "
    "them better. So the model is linear, and `simulate` gives the expected course, which decays."
)


def candidates(problem: Problem, task: Task) -> list[Task]:
    """Return `task` for each class that the problem allows, in the order of preference."""
    names: tuple[str, ...] = (problem._stability,)
    if problem._stability == "auto":
        names = preferred(problem._layout, guarded=problem.stability == "bounded")
    return [replace(task, kind=CLASSES[name]) for name in names]


def dense(problem: Problem, algorithm: Algorithm, task: Task, is_default: bool) -> Outcome:
    """Fit a dense model of the measured states, and choose its class.

    Args:
        problem: gives the classes and the basis.
        algorithm: what fits each class.
        task: the data to fit. Its own class is ignored.
        is_default: whether the user has left the algorithm to us. Only then may a poor fit fall
            back on fewer of the basis's modes.

    Returns:
        The chosen fit, which has not seen the held-out data.
    """
    classes = candidates(problem, task)
    if problem._is_positive:
        winner, fit = search_bounds(classes[0], algorithm)
        return Outcome(winner, fit, fit, {winner.name: winner.error(fit)})

    selection = ClassSelection(classes)
    winner, fit = selection.run(algorithm)
    errors = {each.name: selection.error(each) for each in selection.fits}
    if not (is_default and _can_drop_modes(problem)):
        return Outcome(winner, fit, fit, errors)

    best = search_ranks(winner, fit, classes, algorithm)
    modes = fit.system.n
    notes = []
    if best.rank < modes:
        errors[best.task.name] = best.task.error(best.fit)
        notes.append(leading_modes_note(best.rank, modes))
    return Outcome(best.task, best.fit, best.fit, errors, notes=notes)


def leading_modes_note(rank: int, modes: int) -> str:
    """Word that a model uses only `rank` of its basis's `modes`."""
    return f"Only the first {rank} of the {modes} modes move, since that forecasts better."


def randomly_forced(task: Task) -> Outcome:
    """Fit the linear inverse model, which is globally stable."""

    def fit_to(more: Task) -> Fit:
        return more.scored(inverse_model(more.training.runs), fit_to)

    task = replace(task, kind=GloballyStable)
    fit = fit_to(task)
    task.report("linear inverse model", fit)
    return Outcome(task, fit, fit, notes=[_FORCED])


def _can_drop_modes(problem: Problem) -> bool:
    """Say whether the states are the modes of a reduced basis, all with the same weight."""
    basis = problem._basis
    return bool(basis is not None and basis.reduces and np.ptp(basis.weights) == 0)


class Contender(NamedTuple):
    """A quadratic model that the search for hidden states has found.

    Attributes:
        has_hidden_form: whether it may have hidden states, a dead time and a feedthrough. If not,
            it is only a quick fit of the measured states, which stands for the default fit.
    """

    task: Task
    fit: Fit
    has_hidden_form: bool


def with_hidden(problem: Problem, task: Task) -> list[Contender]:
    """Fit quadratic models with hidden states and without, and return them, the better first.

    Hidden states that do clearly worse are left out. There is no contender if the measured states
    leave nothing to explain.
    """
    least, most = problem._hidden_range
    if most == 0:
        return []
    plain = None
    plain_task = replace(task, search=task.search.afresh())
    if least == 0:
        plain = _without_hidden(plain_task)
        if plain is not None and _is_complete(plain_task, plain):
            return []
    # Its coordinates are free, and the trapping class is the widest with a proof for every start.
    kind = Trapping if problem._stability == "auto" else CLASSES[problem._stability]
    task = replace(task, kind=kind)
    fit = search_orders(task, least, most)
    hidden = Contender(task, fit, has_hidden_form=True)
    if plain is None:
        return [hidden]
    measured = Contender(plain_task, plain, has_hidden_form=False)
    if task.settings.tolerance * plain.score[0] < min(fit.score[0], 1.0):
        return [measured]
    return [hidden, measured]


def outcome_of(contender: Contender | None) -> Outcome | None:
    """Return the outcome of a `contender`, or None if the default fit is to take its place."""
    if contender is None or not contender.has_hidden_form:
        return None
    return Outcome(contender.task, contender.fit, contender.fit)


def is_outdone(outcome: Outcome, contenders: Sequence[Contender]) -> bool:
    """Say whether the measured states alone forecast better than a finished hidden-state model.

    This is asked last, since the fit of the noise may still mend a model that the search left poor.
    """
    if len(contenders) < 2:
        return False
    # It then explains the data, and may only need a longer past than the validator gives it.
    if outcome.findings == []:
        return False
    _, measured = contenders
    # Under chaos, both are out of phase at any longer horizon.
    level = min(outcome.task.search.level, measured.task.search.level)
    return measured.fit.error_at(level) < min(outcome.fit.error_at(level), 1.0)


def _without_hidden(task: Task) -> Fit | None:
    """Make a quick fit of the measured states alone, or return None if that fails."""
    with surviving():
        _, fit = ClassSelection([task]).run(ConvexStart() >> MultipleShooting())
        return fit
    return None


def _is_complete(task: Task, fit: Fit) -> bool:
    """Say whether `fit` leaves nothing for hidden states to explain."""
    settings = task.settings
    negligible = np.hypot(settings.near_floor * task.floor, settings.complete)
    return fit.settled or task.error(fit) <= negligible


def refitted(outcome: Outcome, data: Prepared, is_default: bool) -> Outcome:
    """Repeat the chosen fit on all the data, and keep that if it is no worse.

    With the default algorithm, few noisy data then get a last round of multiple shooting.
    """
    if not (data.held or data.is_thinned):
        return outcome
    task = outcome.task

    def regression() -> Regression:
        if data.is_thinned:
            return data.regression()
        return Regression.of(data.held, task.training.regression)

    task.search.progress.done("refitting on all the data")
    with surviving():
        on_all = replace(task, training=TrainingData(data.runs, data.scaling, regression))
        fit = outcome.fit.redo(on_all)
        if data.is_forced:  # Which of the two forecasts better is chance.
            return replace(outcome, fit=fit)
        fit = on_all.best(fit, outcome.fit)
        if is_default:
            fit = refined_by_shooting(on_all, fit)
        return replace(outcome, fit=fit)
    return outcome


def so_far(problem: Problem, task: Task) -> Outcome | None:
    """Return the best model of an interrupted fit, or None if it has none yet."""
    if problem.sparse:
        return sparse_so_far(task)
    leaders = task.search.leaders
    fitted = [each for each in candidates(problem, task) if each.name in leaders]
    if not fitted:
        return None
    winner = first_good(
        fitted, lambda each: each.error(leaders[each.name]), task.settings.tolerance
    )
    fit = leaders[winner.name]
    return Outcome(winner, fit, fit)
