"""Finding the terms: multiple shooting, selection by statistics, and a proof."""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from quadkeras.algorithms.estimator.linearised import Linearised
from quadkeras.algorithms.estimator.model import Estimator
from quadkeras.algorithms.estimator.objective import SLACKS, Objective
from quadkeras.algorithms.multiple_shooting import shooting, steps_for
from quadkeras.algorithms.positive import bounded_if_cheap, is_scarce
from quadkeras.algorithms.task import Task
from quadkeras.certificates import Certificate, certify
from quadkeras.fitting import positive, selection
from quadkeras.fitting.diagnosis import constant_sum
from quadkeras.fitting.imposing import hinted, implying, impose
from quadkeras.fitting.replay import remembered
from quadkeras.fitting.runs import Runs
from quadkeras.fitting.selection import Quadratic
from quadkeras.layers import CLASSES, Unconstrained
from quadkeras.systems.constraints import preferred
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.systems.layout import Layout
from quadkeras.utils.typing import Array

_ROUNDS, _SAME_NOISE, _SETBACK = 4, 1.1, 1.5
# Once the terms are chosen, the prior on their sizes is widened until it biases nothing.
_WIDER_PRIOR = 30.0
# All terms together can follow the noise of a few samples, so it is first taken to be this large.
_UNSEEN_NOISE = 0.02


@dataclass(frozen=True, eq=False)
class Discovery:
    """A sparse model in scaled units.

    Attributes:
        covariance: of its nonzero coefficients, in their flattened order.
        noise: each state's deviation.
        cost: the rise in χ² that the class caused, in prices of a term.
        rivals: the flattened terms that others could replace.
        white: whether its errors look like noise.
        suits: the class of the model as it was before any was imposed.
        slack: that of the last multiple shooting.
    """

    system: System
    stability: str
    covariance: Array
    noise: Array
    cost: float
    rivals: list[int]
    white: bool
    suits: str
    slack: float


def discover(
    task: Task, runs: Runs, start: System, stability: str, allowed: Array, required: Array
) -> Discovery:
    """Find the terms of `runs` among the `allowed`, with the `required` ones, in a class."""
    objective, columns = shooting(task, runs, start), np.flatnonzero(allowed)
    progress, keep_draft = task.search.progress, task.search.drafts.append
    scale = task.training.scaling.scale
    price = 2 * np.log(max(int(objective.known.sum()), 8))
    free = stability == Unconstrained.stability or task.constraints.positive
    usual = objective.weighting
    if task.constraints.positive and is_scarce(runs):
        objective.weighting = replace(usual, least_noise=_UNSEEN_NOISE)
    task.search.now("multiple shooting on all terms")
    system, keep, must = _dense(task, objective, start, allowed, free), None, required[allowed]
    keep_draft(system)
    for _ in range(_ROUNDS):
        model = Linearised(objective, system, columns).quadratic()
        choose = partial(_chosen, task, model, allowed, must, price, free)
        (chosen,) = remembered(choose, "selection", model.estimate)
        objective.weighting = usual
        if keep is not None and np.array_equal(chosen, keep[allowed]):
            break
        before = None if keep is None else (copy(objective), system, keep)
        keep = _spread(chosen, allowed)
        progress.done(f"selected {chosen.sum()} of {len(chosen)} terms")
        start = _with(model.on(chosen).estimate, keep, system)
        system = refit(task, objective, start, keep)
        if objective.slack == SLACKS[1]:
            objective.slack = SLACKS[2]
            system = refit(task, objective, system, keep)
        if before and _is_setback(*before[:2], objective, system, price):
            objective, system, keep = before
            break
        keep_draft(system)
    assert keep is not None
    if constant_sum(runs) is not None:
        system = _sparsest(task, objective, system, allowed, required)
        keep = system.coefficients != 0
    objective.ridge /= _WIDER_PRIOR**2
    system = refit(task, objective, system, keep)
    keep = system.coefficients != 0
    model = Linearised(objective, system, columns).quadratic()
    rivals = selection.stand_ins(model, keep[allowed], must, price)
    white = objective.is_white(system)

    progress.now("proving")
    if task.constraints.positive:
        system = bounded_if_cheap(model.on(keep[allowed]), system, scale, price)
        suits, cost = stability, 0.0
        if not system.coefficients[required].all():
            raise ValueError(
                "The data want a required term to be negative, which would let a state go below "
                '0. Do not require it, or use stability="auto".'
            )
    else:
        proof = certify(system)
        suits = proof.kind if proof.kind in CLASSES else Unconstrained.stability
        system, stability, cost = _in_class(
            system, proof, model, allowed, required, stability, price
        )
    covariance = Linearised(objective, system, np.flatnonzero(system.coefficients)).covariance()
    rivals = [int(columns[k]) for k in rivals]
    return Discovery(
        system, stability, covariance, objective.noise, cost, rivals, white, suits, objective.slack
    )


def refit(
    task: Task, objective: Objective, start: System, keep: Array, balance: str | None = None
) -> System:
    """The likeliest values of the terms in `keep`, under an energy `balance` if one is named."""

    def descend(model: Quadratic, *_: object) -> System:
        if task.constraints.positive:
            return positive.nearest_positive(model, layout_of(start), task.constraints, keep)
        if balance is not None:
            model = selection.balanced(model, np.flatnonzero(keep), layout_of(start), balance)
        return _with(model.estimate, keep, start)

    start = _with(start.coefficients[keep], keep, start)
    if task.constraints.positive and keep.any():
        start = descend(Quadratic(start.coefficients[keep], np.eye(keep.sum())))
    estimator = Estimator(objective, start, descend, steps_for(int(keep.sum())), keep)
    return estimator.run(task.search.callbacks) if keep.any() else start


def _chosen(
    task: Task, model: Quadratic, allowed: Array, must: Array, price: float, free: bool
) -> list[Array]:
    """The best terms among the `allowed`, as a list of one."""
    layout, scale = task.training.layout, task.training.scaling.scale
    if task.constraints.positive:
        return [positive.select_signed(model, allowed, must, layout, scale, price)]
    options = _hypotheses(model, np.flatnonzero(allowed), layout, free)
    choices = [selection.select(option, must, price) for _, option in options]
    # Between terms that fit about equally well, those that admit a proof win.
    handicaps = [price / 2 * (balance is None) for balance, _ in options]
    scores = [selection.score(model, terms, price) for terms in choices]
    return [choices[int(np.argmin(np.add(scores, handicaps)))]]


def _is_setback(old: Objective, before: System, new: Objective, now: System, price: float) -> bool:
    """Whether a round has raised the errors by more than its fewer terms are worth.

    The next would take those errors for noise, and so drop still more.
    """
    saved = np.count_nonzero(before.coefficients) - np.count_nonzero(now.coefficients)
    rise = np.sum(new.noise**2) / np.sum(old.noise**2)
    return bool(rise > _SETBACK**2 and new.known.sum() * np.log(rise) > price * saved)


def _sparsest(
    task: Task, objective: Objective, system: System, allowed: Array, required: Array
) -> System:
    """The equivalent of `system` with the fewest terms, if its refit leaves no more noise."""
    features = layout_of(system).features(objective.starts, objective.given.drives[:, -1, 0, 0])
    table = selection.sparsest(system.coefficients, features, allowed, required)
    if np.count_nonzero(table) == np.count_nonzero(system.coefficients):
        return system
    trial = copy(objective)
    found = refit(task, trial, system_from(table, layout_of(system)), table != 0)
    if (trial.noise > _SAME_NOISE * objective.noise).any():
        return system
    objective.starts = trial.starts
    return found


def _dense(task: Task, objective: Objective, system: System, allowed: Array, free: bool) -> System:
    """A fit of all allowed terms, with ties as tight as leave its errors white."""
    columns = np.flatnonzero(allowed)
    system = refit(task, objective, system, allowed)
    if not objective.is_white(system):
        return system
    # Without its energy balance, a fit drifts along what an invariant hides from the data.
    model = Linearised(objective, system, columns).quadratic()
    balance, model = _hypotheses(model, columns, layout_of(system), free)[0]
    loose = objective.starts
    if balance is not None:
        objective.starts = objective.given.starts
        start = _with(model.estimate, allowed, system)
        system, loose = refit(task, objective, start, allowed, balance), objective.starts
    objective.slack = SLACKS[1]
    tighter = refit(task, objective, system, allowed, balance)
    if objective.is_white(tighter):
        return tighter
    objective.starts, objective.slack = loose, SLACKS[0]
    objective.reweigh(system, len(columns))
    return system


def _hypotheses(
    model: Quadratic, columns: Array, layout: Layout, free: bool
) -> list[tuple[str | None, Quadratic]]:
    """`model` under each energy balance that the data allow, strongest first, and under none."""
    balances = () if free else selection.BALANCES
    models = [(name, selection.balanced(model, columns, layout, name)) for name in balances]
    # Chance alone costs about 1 for each equality, and there are fewer of those than terms.
    plausible = [pair for pair in models if model.excess(pair[1].estimate) < len(columns) + 30]
    return [*plausible, (None, model)]


def _in_class(
    system: System,
    proof: Certificate,
    model: Quadratic,
    allowed: Array,
    required: Array,
    stability: str,
    price: float,
) -> tuple[System, str, float]:
    """`system` moved into the class, that class, and the cost in prices of a term.

    Under "auto", the class is the first one that costs no more than chance.
    """
    keep, auto = system.coefficients != 0, stability == "auto"
    least = selection.score(model, keep[allowed], price)
    if auto and proof.kind in ("global", "conserved", "marginal", "trapping"):
        return hinted(system, proof), proof.kind, 0.0
    damped = keep | allowed & np.eye(len(keep), keep.shape[1], 1, dtype=bool)
    for name in preferred(layout_of(system)) if auto else (stability,):
        constraints, found = CLASSES[name].constraints, []
        if constraints.damping == "free":
            return system, name, 0.0
        # The class may need terms that the data alone do not show.
        for terms in (keep,) if auto else (keep, damped, allowed):
            moved = impose(model.on(terms[allowed]), terms, constraints, implying(name), system)
            if moved is not None and moved.coefficients[required].all():
                table = moved.coefficients[allowed]
                cost = (model.excess(table) + price * np.count_nonzero(table) - least) / price
                found.append((cost, moved))
                if cost < 1:
                    break
        if found and (not auto or found[0][0] < 1):
            cost, moved = min(found, key=lambda option: option[0])
            return moved, name, cost
    raise ValueError(
        f"No {stability} model was found that has the required terms and lacks the forbidden ones. "
        'The class may need a term that you forbid. Relax the choice, or use stability="auto".'
    )


def _with(values: Array, where: Array, like: System) -> System:
    """A system laid out `like` another, with `values` as its only coefficients."""
    return system_from(_spread(values, where), layout_of(like))


def _spread(values: Array, where: Array) -> Array:
    """An array like `where` with `values` at its true entries, and zeros elsewhere."""
    table = np.zeros(where.shape, values.dtype)
    table[where] = values
    return table
