"""The search for a model with states that nobody measured: its order, start, ridge and dead times.

A smooth system becomes quadratic in enough states, so such a model learns its own lifting. The
order is the number of all its states. Each order starts from a linear model, and from the most
accurate model of the order before.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from quadkeras.algorithms.estimator.steps import Steps
from quadkeras.algorithms.hidden_models import HiddenModel, from_linear, train, with_new_state
from quadkeras.algorithms.multiple_shooting import affordable_samples
from quadkeras.algorithms.search import CandidateSearch
from quadkeras.algorithms.task import Choices, Fit, Task
from quadkeras.fitting.nearest import FREE
from quadkeras.fitting.runs import Runs, typical_step
from quadkeras.fitting.subspace import Linear, linear_start
from quadkeras.fitting.thinning import thinned
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class OrderRules:
    """How the search goes.

    Attributes:
        samples: the most that it fits. The chosen model is then fitted to all.
        seeds: of each order, the random ways to add a state.
        finalists: how many starts go on to weaker ridges, if within `close` of the best.
        ridges: on the quadratic terms, strongest first, each as a share of the squared error.
        ridge_gain: the next ridge is tried only if the last has cut the error to this share.
        too_few: an order is passed over if one more state cuts a linear model's error this much.
        gain: a further state, or another dead time, must cut the error to this share.
        always_tried: a state that gains too little ends the search only from this many hidden
            states on, and not if one more cuts a linear model's error to the share `promising`.
        penalty: the logarithm of the factor on a quadratic model's error, if one unit of time is
            held out.
        final_steps: those of the chosen model, which is worth taking to its optimum.
    """

    samples: int = 4096
    seeds: int = 3
    finalists: int = 2
    close: float = 1.5
    ridges: tuple[float, ...] = (0.1, 0.01, 1e-3, 1e-4)
    ridge_gain: float = 0.98
    too_few: float = 3.0
    gain: float = 0.9
    always_tried: int = 2
    promising: float = 0.7
    penalty: float = 0.5
    final_steps: Steps = Steps(most=40, damping=1e-5, factor=5.0, gain=1e-3, patience=2)


_RULES = OrderRules()

# Makes a model to train. It is called inside the search, since it may fail numerically.
_Start = Callable[[], HiddenModel]


@dataclass(frozen=True, eq=False)
class _Scored:
    """A trained model, and the same as a fit that the validator has scored."""

    model: HiddenModel
    fit: Fit


@dataclass(frozen=True, eq=False)
class _Order:
    """The result for one number of `hidden` states.

    Attributes:
        leader: the model with the least penalised error, which competes with other orders.
        most_accurate: the one with the least error, from which the next order starts.
    """

    hidden: int
    leader: _Scored
    most_accurate: _Scored


def search_orders(task: Task, least: int, most: int) -> Fit:
    """Return the best model with `least` to `most` hidden states."""
    measured = task.training.layout.n
    rng = np.random.default_rng(task.seed)
    runs = thinned(task.training.runs, _RULES.samples)
    with_delays = _may_have_delays(runs, measured + min(most, 2))

    @cache
    def linear(hidden: int) -> Linear | None:
        return _linear_start(runs, measured + hidden, with_delays)

    def candidates() -> Iterator[int]:
        for hidden in range(most + 1):
            is_first = not search.results
            if is_first and hidden < most and _is_too_few(linear(hidden), linear(hidden + 1)):
                continue
            yield hidden
            order = search.record[-1].result
            if order is not None and least <= hidden < most and is_last(order):
                return

    def is_last(order: _Order) -> bool:
        if task.error(search.best.leader.fit) <= task.settings.near_floor * task.noise:
            return True
        if order is search.best or order.hidden < _RULES.always_tried:
            return False
        # States often pay only in pairs, as an oscillation's do.
        return not _is_promising(linear(order.hidden), linear(order.hidden + 1))

    def fit_order(hidden: int) -> _Order | None:
        smaller = search.results[-1].most_accurate.model if search.results else None
        models = _models_of_order(task, runs, linear(hidden), smaller, rng)
        if not models:
            return None
        models += _with_other_delays(task, runs, _most_accurate(task, models))
        leader = min(models, key=partial(_penalised_error, task))
        task.report(f"{hidden} hidden", leader.fit)
        return _Order(hidden, leader, _most_accurate(task, models))

    def improves(new: _Order, best: _Order) -> bool:
        # An order below the least serves only as the start of the next.
        return best.hidden < least or _is_worth_more_states(task, new.leader, best.leader)

    search: CandidateSearch[int, _Order] = CandidateSearch(
        fit_order, task.search.deadline, improves=improves
    )
    search.run(candidates())
    if not search.results or search.best.hidden < least:
        raise ArithmeticError(f"no model with {least} hidden states could be started")
    return search.best.leader.fit


# What linear models say about the order.


def _linear_start(runs: Runs, n: int, with_delays: bool) -> Linear | None:
    try:
        return linear_start(runs, n, with_delays)
    except (ArithmeticError, np.linalg.LinAlgError):
        return None


def _may_have_delays(runs: Runs, n: int) -> bool:
    """Say whether to look for dead times, which a linear model of `n` states may rule out.

    A low order takes a lag for a dead time. A true one still helps beside further states.
    """
    if not runs[0].layout.inputs:
        return True
    probe = _linear_start(runs, n, with_delays=True)
    return probe is None or bool(probe.delay.any())


def _is_too_few(own: Linear | None, larger: Linear | None) -> bool:
    """Say whether an order's linear model is so far behind the next that it is no use."""
    return own is not None and larger is not None and own.error > _RULES.too_few * larger.error


def _is_promising(own: Linear | None, larger: Linear | None) -> bool:
    """Say whether one more state clearly helps a linear model."""
    return own is not None and larger is not None and larger.error < _RULES.promising * own.error


# Comparing models.


def _most_accurate(task: Task, models: Sequence[_Scored]) -> _Scored:
    return min(models, key=lambda scored: task.error(scored.fit))


def _penalised_error(task: Task, scored: _Scored) -> float:
    """Return the error, with a penalty on quadratic terms."""
    error = task.error(scored.fit)
    return error if scored.model.is_linear else error * np.exp(_log_penalty(task))


def _log_penalty(task: Task) -> float:
    """Return the logarithm of the factor on a quadratic model's error.

    Quadratic terms extrapolate worse, which a short held-out part cannot show. So the shorter it
    is, the higher the penalty.
    """
    held_time = sum(run.t[-1] - run.t[0] for run in task.search.validator.held)
    return min(_RULES.penalty / np.sqrt(held_time + 1e-300), 1.0)


def _is_worth_more_states(task: Task, larger: _Scored, best: _Scored) -> bool:
    """Say whether a `larger` model gains enough on the `best` so far."""
    share = _RULES.gain
    if not best.model.is_linear:
        share = min(share, np.exp(-_log_penalty(task)))
    return _penalised_error(task, larger) < share * _penalised_error(task, best)


# The searches within one order.


def _models_of_order(
    task: Task,
    runs: Runs,
    linear: Linear | None,
    smaller: HiddenModel | None,
    rng: np.random.Generator,
) -> list[_Scored]:
    """Train the `linear` model, and quadratic ones that start from it and from a `smaller` one."""
    starts: list[_Start] = []
    if smaller is not None:
        starts += [partial(with_new_state, task, smaller, rng)] * _RULES.seeds
    linear_models = []
    if linear is not None:
        linear_models = _from_starts(task, runs, [partial(from_linear, task, linear)], np.inf)
        starts += [partial(replace, scored.model) for scored in linear_models]
    quadratic_models = _from_starts(task, runs, starts, _RULES.ridges[0])

    models = linear_models + quadratic_models
    ranked = sorted(quadratic_models, key=lambda scored: task.error(scored.fit))
    for finalist in ranked[: _RULES.finalists]:
        if task.error(finalist.fit) <= _RULES.close * task.error(ranked[0].fit):
            models += _with_weaker_ridges(task, runs, finalist)
    return models


def _from_starts(task: Task, runs: Runs, starts: Sequence[_Start], ridge: float) -> list[_Scored]:
    """Train a model from each of the `starts`. Those that fail are left out."""

    def train_start(start: _Start) -> _Scored:
        return _trained(task, runs, replace(start(), ridge=ridge), is_new=True)

    search = CandidateSearch(train_start, task.search.deadline)
    search.run(starts)
    return search.results


def _with_weaker_ridges(task: Task, runs: Runs, start: _Scored) -> list[_Scored]:
    """Train on at each weaker ridge in turn, up to the first that does not pay."""

    def train_at(ridge: float) -> _Scored:
        return _trained(task, runs, replace(search.best.model, ridge=ridge), is_new=False)

    search: CandidateSearch[float, _Scored] = CandidateSearch(
        train_at,
        task.search.deadline,
        start=start,
        improves=partial(_cuts_error, task, _RULES.ridge_gain),
        patience=1,
    )
    search.run(_RULES.ridges[1:])
    return search.results


def _with_other_delays(task: Task, runs: Runs, start: _Scored) -> list[_Scored]:
    """Move each dead time by a sample at a time, and return the models for which that paid.

    The linear start can overlook a short dead time, if it misses much of the data.
    """
    sample = typical_step(runs) * task.training.scaling.time

    def moved_delays(change: Array) -> Iterator[Array]:
        while True:
            delay = search.best.model.observation.delay + change
            if delay.min() <= -sample / 2:
                return
            yield np.where(delay < sample / 2, 0.0, delay)

    def train_with(delay: Array) -> _Scored:
        model = search.best.model
        observation = replace(model.observation, delay=delay)
        return _trained(task, runs, replace(model, observation=observation), is_new=False)

    search: CandidateSearch[Array, _Scored] = CandidateSearch(
        train_with,
        task.search.deadline,
        start=start,
        improves=partial(_cuts_error, task, _RULES.gain),
        patience=1,
    )
    for one_input in np.eye(len(start.model.observation.delay)):
        search.run(moved_delays(sample * one_input))
        search.run(moved_delays(-sample * one_input))
    return search.improvements


def _cuts_error(task: Task, share: float, new: _Scored, best: _Scored) -> bool:
    return task.error(new.fit) <= share * task.error(best.fit)


def _trained(task: Task, runs: Runs, model: HiddenModel, is_new: bool) -> _Scored:
    task.now(f"{model.system.n} states, ridge {model.ridge:g}")
    model = train(task, runs, model, is_new=is_new)
    return _Scored(model, _as_fit(task, model))


def _as_fit(task: Task, model: HiddenModel) -> Fit:
    """Score a model. Its `redo` is `retrained`."""
    return task.scored(
        model.system,
        partial(retrained, model=model),
        freedom=FREE,
        observation=model.observation,
        choices=Choices(None if model.is_linear else model.ridge),
    )


def retrained(task: Task, model: HiddenModel) -> Fit:
    """Train a model to its optimum, on as many of the task's samples as one step can take."""
    observation = model.observation
    samples = affordable_samples(observation.measured, model.system.coefficients.size)
    runs = thinned(task.training.runs, samples)
    # A fit learns RK4's error too, so that must be far below what it leaves of the data.
    accuracy = float(np.clip(observation.noise.min() / 10, 1e-5, 1e-2))
    start = replace(model, starts=None)
    final = train(task, runs, start, is_new=False, steps=_RULES.final_steps, accuracy=accuracy)
    return _as_fit(task, final)
