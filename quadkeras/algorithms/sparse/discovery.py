"""Finding the terms: multiple shooting, selection by statistics, and a proof.

A fit of all allowed terms gives a quadratic model of χ², on which terms are selected. A refit of
those terms gives a better model of χ², and so on until the selection stays the same.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from quadkeras.algorithms.estimator.linearised import Direct, Linearised
from quadkeras.algorithms.estimator.objective import SLACKS, Objective, Weighting
from quadkeras.algorithms.estimator.steps import Estimator
from quadkeras.algorithms.multiple_shooting import shooting_objective, shooting_steps
from quadkeras.algorithms.sparse.terms import Proven, Terms
from quadkeras.fitting import selection
from quadkeras.fitting.diagnosis import constant_sum
from quadkeras.fitting.replay import remembered
from quadkeras.fitting.runs import Runs
from quadkeras.fitting.selection import Quadratic, placed
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.utils.typing import Array

_LOOSE, _TIGHTER, _TIGHTEST = SLACKS


@dataclass(frozen=True)
class DiscoveryRules:
    """How selection and refits take turns.

    Attributes:
        rounds: the most turns.
        same_noise: an equivalent model may leave this many times the noise.
        setback: a round that leaves this many times the noise may be undone.
        wider: once the terms are chosen, the prior on their sizes is widened this much, so that it
            biases nothing.
    """

    rounds: int = 4
    same_noise: float = 1.1
    setback: float = 1.5
    wider: float = 30.0


_RULES = DiscoveryRules()


@dataclass(frozen=True, eq=False)
class Discovery:
    """A sparse model in scaled units.

    Attributes:
        covariance: of its nonzero coefficients, in their flattened order.
        noise: each state's deviation.
        refit: fits the same terms to other runs.
        replaceable: the flattened terms that others could stand in for.
        is_white: whether its errors look like noise.
    """

    proven: Proven
    covariance: Array
    noise: Array
    refit: Callable[[Runs], System]
    replaceable: list[int] = field(default_factory=list)
    is_white: bool = True


class _Round(NamedTuple):
    """The terms to `keep` after a round of selection, their fit, and the objective at that fit."""

    keep: Array
    system: System
    objective: Objective


def discover(terms: Terms, runs: Runs, start: System) -> Discovery:
    """Find the `terms` that `runs` support, from a dense `start`, and prove the result."""
    search = terms.task.search
    allowed = terms.allowed
    objective = shooting_objective(runs, start)
    objective.weighting = terms.first_weighting(runs)
    measurements = int(objective.known.sum())
    price = selection.term_price(measurements)

    search.now("multiple shooting on all terms")
    system = _fit_all_terms(terms, objective, start)
    keep, system, objective = _select_and_refit(terms, objective, system, price)
    if constant_sum(runs) is not None:
        system = _sparsest_equivalent(terms, objective, system)
        keep = system.coefficients != 0
    objective.ridge /= _RULES.wider**2
    system = _refit(terms, objective, system.coefficients[keep], keep)

    model = _chi_squared(terms, objective, system)
    chosen = system.coefficients[allowed] != 0
    replaceable = selection.stand_ins(model, chosen, terms.required[allowed], price)
    columns = np.flatnonzero(allowed)
    is_white = objective.is_white(system)

    search.progress.now("proving")
    proven = terms.prove(system, model, price)
    nonzero = np.flatnonzero(proven.system.coefficients)
    return Discovery(
        proven,
        covariance=Linearised(objective, proven.system, nonzero).covariance(),
        noise=objective.noise,
        refit=partial(_refit_to_runs, terms, proven.system, objective.slack),
        replaceable=[int(columns[k]) for k in replaceable],
        is_white=is_white,
    )


def _fit_all_terms(terms: Terms, objective: Objective, start: System) -> System:
    """Fit all allowed terms, with the windows tied as tightly as leaves the errors white."""
    allowed = terms.allowed
    system = _refit(terms, objective, start.coefficients[allowed], allowed)
    if not objective.is_white(system):
        return system
    # Without its energy balance, a fit drifts along what an invariant hides from the data.
    balance, balanced = terms.hypotheses(_chi_squared(terms, objective, system))[0]
    if balance is not None:
        objective.starts = objective.given.starts
        system = _refit(terms, objective, balanced.estimate, allowed, balance)

    loose_starts = objective.starts
    objective.slack = _TIGHTER
    tighter = _refit(terms, objective, system.coefficients[allowed], allowed, balance)
    if objective.is_white(tighter):
        return tighter
    objective.starts = loose_starts
    objective.slack = _LOOSE
    objective.reweigh(system, int(allowed.sum()))
    return system


def _select_and_refit(terms: Terms, objective: Objective, system: System, price: float) -> _Round:
    """Select terms and refit them in turn, until the selection stays the same."""
    search = terms.task.search
    keep = None
    for _ in range(_RULES.rounds):
        search.drafts.append(system)
        model = _chi_squared(terms, objective, system)
        chosen = _remembered_choice(terms, model, price)
        objective.weighting = Weighting()
        if keep is not None and np.array_equal(chosen, keep[terms.allowed]):
            break
        before = None if keep is None else _Round(keep, system, copy(objective))
        keep = placed(chosen, terms.allowed)
        search.progress.done(f"selected {chosen.sum()} of {len(chosen)} terms")
        system = _refit(terms, objective, model.on(chosen).estimate, keep)
        if objective.slack == _TIGHTER:
            objective.slack = _TIGHTEST
            system = _refit(terms, objective, system.coefficients[keep], keep)
        if before is not None and _is_setback(before, _Round(keep, system, objective), price):
            return before
    assert keep is not None
    return _Round(keep, system, objective)


def _chi_squared(terms: Terms, objective: Objective, system: System) -> Quadratic:
    """Return the quadratic model of χ² about `system`, over all allowed terms."""
    return Linearised(objective, system, np.flatnonzero(terms.allowed)).quadratic()


def _remembered_choice(terms: Terms, model: Quadratic, price: float) -> Array:
    """Choose the terms, or read the choice from a checkpoint."""
    (chosen,) = remembered(lambda: [terms.choose(model, price)], "selection", model.estimate)
    return chosen


def _is_setback(before: _Round, after: _Round, price: float) -> bool:
    """Say whether a round has raised the errors by more than its fewer terms are worth.

    The next would take those errors for noise, and so drop still more.
    """
    terms_before = np.count_nonzero(before.system.coefficients)
    terms_after = np.count_nonzero(after.system.coefficients)
    variance_ratio = np.sum(after.objective.noise**2) / np.sum(before.objective.noise**2)
    if variance_ratio <= _RULES.setback**2:
        return False
    rise_in_chi_squared = after.objective.known.sum() * np.log(variance_ratio)
    return bool(rise_in_chi_squared > price * (terms_before - terms_after))


def _sparsest_equivalent(terms: Terms, objective: Objective, system: System) -> System:
    """Return the equivalent of `system` with the fewest terms, if its refit leaves no more noise.

    Where the states have a constant sum, different sets of terms give the same slopes on the data.
    """
    drives = objective.given.drives[:, -1, 0, 0]
    features = layout_of(system).features(objective.starts, drives)
    table = selection.sparsest(system.coefficients, features, terms.allowed, terms.required)
    if np.count_nonzero(table) == np.count_nonzero(system.coefficients):
        return system
    keep = table != 0
    trial = copy(objective)
    sparser = _refit(terms, trial, table[keep], keep)
    if (trial.noise > _RULES.same_noise * objective.noise).any():
        return system
    objective.starts = trial.starts
    return sparser


def _refit(
    terms: Terms, objective: Objective, values: Array, keep: Array, balance: str | None = None
) -> System:
    """Fit the terms in `keep` from their `values`, under an energy `balance` if one is named."""
    layout = terms.task.training.layout
    if not keep.any():
        return system_from(np.zeros(keep.shape), layout)

    def minimise(model: Quadratic, *_: object) -> System:
        if balance is not None:
            model = selection.balanced(model, np.flatnonzero(keep), layout, balance)
        return terms.likeliest(model, keep)

    start = terms.likeliest(Quadratic(values, np.eye(len(values))), keep)
    estimator = Estimator(objective, start, Direct(minimise, keep), shooting_steps(len(values)))
    return terms.task.train(estimator)


def _refit_to_runs(terms: Terms, system: System, slack: float, runs: Runs) -> System:
    """Fit the terms of `system` to other `runs`, with loose ties and then with its own `slack`."""
    objective = shooting_objective(runs, system)
    keep = system.coefficients != 0
    objective.slack = _LOOSE
    system = _refit(terms, objective, system.coefficients[keep], keep)
    if slack != _LOOSE:
        objective.slack = slack
        system = _refit(terms, objective, system.coefficients[keep], keep)
    return system
