"""Finding the terms: multiple shooting, selection by statistics, and a proof."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from quadkeras.algorithms.estimator.linearised import Direct, Linearised
from quadkeras.algorithms.estimator.objective import SLACKS, Objective, Weighting
from quadkeras.algorithms.estimator.steps import Estimator
from quadkeras.algorithms.multiple_shooting import shooting, steps_for
from quadkeras.algorithms.sparse.terms import Proven, Terms
from quadkeras.fitting import selection
from quadkeras.fitting.diagnosis import constant_sum
from quadkeras.fitting.replay import remembered
from quadkeras.fitting.runs import Runs
from quadkeras.fitting.selection import Quadratic, placed
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class Selecting:
    """How selection and refits take turns.

    Attributes:
        same_noise: an equivalent model may leave this many times the noise.
        setback: a round that leaves this many times the noise may be undone.
        wider: once the terms are chosen, the prior on their sizes is widened to bias nothing.
    """

    rounds: int = 4
    same_noise: float = 1.1
    setback: float = 1.5
    wider: float = 30.0


_RULES = Selecting()


@dataclass(frozen=True, eq=False)
class Discovery:
    """A sparse model in scaled units.

    Attributes:
        covariance: of its nonzero coefficients, in their flattened order.
        noise: each state's deviation.
        refit: the same terms, fitted to other runs.
        rivals: the flattened terms that others could replace.
        white: whether its errors look like noise.
    """

    proven: Proven
    covariance: Array
    noise: Array
    refit: Callable[[Runs], System]
    rivals: list[int] = field(default_factory=list)
    white: bool = True


def discover(terms: Terms, runs: Runs, start: System) -> Discovery:
    """Find the `terms` that `runs` support."""
    search, allowed, columns = terms.task.search, terms.allowed, np.flatnonzero(terms.allowed)
    objective = shooting(runs, start)
    price = 2 * np.log(max(int(objective.known.sum()), 8))
    objective.weighting = terms.weighting(runs)
    search.now("multiple shooting on all terms")
    objective, system, keep = _selected(terms, objective, _dense(terms, objective, start), price)
    if constant_sum(runs) is not None:
        system = _sparsest(terms, objective, system)
        keep = system.coefficients != 0
    objective.ridge /= _RULES.wider**2
    system = _refit(terms, objective, system.coefficients[keep], keep)
    model = Linearised(objective, system, columns).quadratic()
    kept, must = system.coefficients[allowed] != 0, terms.required[allowed]
    rivals = [int(columns[k]) for k in selection.stand_ins(model, kept, must, price)]
    white = objective.is_white(system)

    search.progress.now("proving")
    system = (proven := terms.proven(system, model, price)).system
    covariance = Linearised(objective, system, np.flatnonzero(system.coefficients)).covariance()
    refit = partial(_again, terms, system, objective.slack)
    return Discovery(proven, covariance, objective.noise, refit, rivals, white)


def _dense(terms: Terms, objective: Objective, system: System) -> System:
    """A fit of all allowed terms, with ties as tight as leave its errors white."""
    allowed, columns = terms.allowed, np.flatnonzero(terms.allowed)
    system = _refit(terms, objective, system.coefficients[allowed], allowed)
    if not objective.is_white(system):
        return system
    # Without its energy balance, a fit drifts along what an invariant hides from the data.
    balance, model = terms.hypotheses(Linearised(objective, system, columns).quadratic())[0]
    if balance is not None:
        objective.starts = objective.given.starts
        system = _refit(terms, objective, model.estimate, allowed, balance)
    loose, objective.slack = objective.starts, SLACKS[1]
    tighter = _refit(terms, objective, system.coefficients[allowed], allowed, balance)
    if objective.is_white(tighter):
        return tighter
    objective.starts, objective.slack = loose, SLACKS[0]
    objective.reweigh(system, len(columns))
    return system


def _selected(
    terms: Terms, objective: Objective, system: System, price: float
) -> tuple[Objective, System, Array]:
    """Select and refit in turn, until the terms stay. Gives those too."""
    search, allowed, keep = terms.task.search, terms.allowed, np.empty(0, bool)
    for _ in range(_RULES.rounds):
        search.drafts.append(system)
        model = Linearised(objective, system, np.flatnonzero(allowed)).quadratic()
        chosen = _choice(terms, model, price)
        objective.weighting = Weighting()
        if np.array_equal(placed(chosen, allowed), keep):
            break
        before, keep = (copy(objective), system, keep), placed(chosen, allowed)
        search.progress.done(f"selected {chosen.sum()} of {len(chosen)} terms")
        system = _refit(terms, objective, model.on(chosen).estimate, keep)
        if objective.slack == SLACKS[1]:
            objective.slack = SLACKS[2]
            system = _refit(terms, objective, system.coefficients[keep], keep)
        if before[2].size and _is_setback(*before[:2], objective, system, price):
            return before
    return objective, system, keep


def _choice(terms: Terms, model: Quadratic, price: float) -> Array:
    return remembered(lambda: [terms.chosen(model, price)], "selection", model.estimate)[0]


def _refit(
    terms: Terms, objective: Objective, values: Array, keep: Array, balance: str | None = None
) -> System:
    """The likeliest terms in `keep`, from their `values`, under a `balance` if one is named."""
    layout = terms.task.training.layout

    def descend(model: Quadratic, *_: object) -> System:
        if balance is not None:
            model = selection.balanced(model, np.flatnonzero(keep), layout, balance)
        return terms.likeliest(model, keep)

    if not keep.any():
        return system_from(np.zeros(keep.shape), layout)
    start = terms.likeliest(Quadratic(values, np.eye(len(values))), keep)
    estimator = Estimator(objective, start, Direct(descend, keep), steps_for(len(values)))
    return terms.task.train(estimator)


def _again(terms: Terms, system: System, slack: float, runs: Runs) -> System:
    objective, keep = shooting(runs, system), system.coefficients != 0
    for objective.slack in sorted({SLACKS[0], slack}, reverse=True):
        system = _refit(terms, objective, system.coefficients[keep], keep)
    return system


def _is_setback(old: Objective, before: System, new: Objective, now: System, price: float) -> bool:
    """Whether a round has raised the errors by more than its fewer terms are worth.

    The next would take those errors for noise, and so drop still more.
    """
    saved = np.count_nonzero(before.coefficients) - np.count_nonzero(now.coefficients)
    rise = np.sum(new.noise**2) / np.sum(old.noise**2)
    return bool(rise > _RULES.setback**2 and new.known.sum() * np.log(rise) > price * saved)


def _sparsest(terms: Terms, objective: Objective, system: System) -> System:
    """The equivalent of `system` with the fewest terms, if its refit leaves no more noise."""
    features = layout_of(system).features(objective.starts, objective.given.drives[:, -1, 0, 0])
    table = selection.sparsest(system.coefficients, features, terms.allowed, terms.required)
    if np.count_nonzero(table) == np.count_nonzero(system.coefficients):
        return system
    trial = copy(objective)
    found = _refit(terms, trial, table[table != 0], table != 0)
    if (trial.noise > _RULES.same_noise * objective.noise).any():
        return system
    objective.starts = trial.starts
    return found
