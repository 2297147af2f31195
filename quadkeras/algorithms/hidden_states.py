"""Models with states that nobody measured: the search for their order, ridge and seed.

A smooth system becomes quadratic in enough states, so such a model learns its own lifting. Its
first states are the measured ones. The others are columns of missing values, which multiple
shooting estimates as it does any gap.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product

import numpy as np

from quadkeras.algorithms.drafts import Draft, from_linear, trained, widened
from quadkeras.algorithms.estimator.steps import Steps
from quadkeras.algorithms.multiple_shooting import affordable
from quadkeras.algorithms.task import Fit, Task
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.nearest import FREE
from quadkeras.fitting.runs import Runs, typical_step
from quadkeras.fitting.subspace import Linear, linear_start
from quadkeras.fitting.thinning import thinned

Candidate = tuple[Fit, Draft]


@dataclass(frozen=True)
class Growth:
    """How the search goes.

    Attributes:
        samples: the most that it fits. The chosen model is then fitted to all.
        seeds: of each order, the random ways to add a state.
        finalists: how many of those go on to weaker ridges, if within `close` of the best.
        ridges: on the quadratic terms, strongest first, each as a share of the squared error.
        too_few: an order is passed over if one more state cuts a linear model's error this much.
        worth: a further state must cut the error to this share.
        tried: if it does not, the search ends, once it has this many hidden states and unless one
            more cuts a linear model's error to the share `promising`.
        doubt: the logarithm of the price on quadratic terms, if one unit of time is held out.
        last: the steps of the chosen model, which is worth taking to its optimum.
    """

    samples: int = 4096
    seeds: int = 3
    finalists: int = 2
    close: float = 1.5
    ridges: tuple[float, ...] = (0.1, 0.01, 1e-3, 1e-4)
    too_few: float = 3.0
    worth: float = 0.9
    tried: int = 2
    promising: float = 0.7
    doubt: float = 0.5
    last: Steps = Steps(most=40, damping=1e-5, factor=5.0, gain=1e-3, patience=2)


_RULES = Growth()


def grow(task: Task, least: int, most: int) -> Fit:
    """The best model with `least` to `most` hidden states. Each order starts from the last."""
    measured, rng = task.training.layout.n, np.random.default_rng(task.seed)
    runs = thinned(task.training.runs, _RULES.samples)
    # A low order takes a lag for a dead time. A true one still helps beside further states.
    probe = _linear(runs, True, measured + min(most, 2)) if task.training.layout.inputs else None
    linear = cache(partial(_linear, runs, probe is None or bool(probe.delay.any())))
    best, last = None, None
    for n in range(measured, measured + most + 1):
        own, larger = linear(n), linear(n + 1) if last is None and n < measured + most else None
        if own and larger and own.error > _RULES.too_few * larger.error:
            continue
        if not (found := list(_of_order(task, runs, own, last, rng))):
            continue
        found += _shifted(task, runs, min(found, key=lambda pair: task.error(pair[0])))
        leader = min(found, key=partial(_priced, task))
        last = min(found, key=lambda pair: task.error(pair[0]))[1]
        task.report(f"{n - measured} hidden", leader[0])
        if n < measured + least:
            continue
        gains = best is None or _priced(task, leader) < _worth(task, best[1]) * _priced(task, best)
        best = leader if gains or best is None else best
        if n == measured + most or task.error(best[0]) <= task.settings.near_floor * task.noise:
            break
        # States often pay only in pairs, as an oscillation's do.
        larger = None if gains else linear(n + 1)
        pair = own and larger and larger.error < _RULES.promising * own.error
        if not (gains or pair or n - measured < _RULES.tried):
            break
    if best is None:
        raise ArithmeticError(f"no model with {least} hidden states could be started")
    return best[0]


def _priced(task: Task, candidate: Candidate) -> float:
    """The error, with a price on quadratic terms.

    They extrapolate worse, which a short held-out part cannot show. So it has a higher price.
    """
    fit, draft = candidate
    return task.error(fit) * (1.0 if draft.is_linear else np.exp(_doubt(task)))


def _worth(task: Task, draft: Draft) -> float:
    """The share of the error of `draft` that a further state must reach."""
    return _RULES.worth if draft.is_linear else min(_RULES.worth, np.exp(-_doubt(task)))


def _doubt(task: Task) -> float:
    span = sum(run.t[-1] - run.t[0] for run in task.search.validator.held)
    return min(_RULES.doubt / np.sqrt(span + 1e-300), 1.0)


def _of_order(
    task: Task, runs: Runs, linear: Linear | None, smaller: Draft | None, rng: np.random.Generator
) -> Iterator[Candidate]:
    """The `linear` model, and quadratic ones that start from it and from a `smaller` model."""
    starts = [partial(widened, task, smaller, rng)] * _RULES.seeds if smaller else []
    if linear is not None:
        for fit, draft in _attempt(task, runs, partial(from_linear, task, linear), [np.inf]):
            yield fit, draft
            starts.append(partial(replace, draft))
    tried = [pair for start in starts for pair in _attempt(task, runs, start, _RULES.ridges[:1])]
    yield from tried
    tried.sort(key=lambda pair: task.error(pair[0]))
    for fit, draft in tried[: _RULES.finalists]:
        if task.error(fit) <= _RULES.close * task.error(tried[0][0]):
            yield from _attempt(task, runs, partial(replace, draft), _RULES.ridges[1:], fit)


def _shifted(task: Task, runs: Runs, candidate: Candidate) -> Iterator[Candidate]:
    """With each dead time moved by a sample, for as long as that pays.

    A linear model that misses much of the data cannot see a short one.
    """
    (fit, draft), step = candidate, typical_step(runs) * task.training.scaling.time
    for axis, way in product(np.eye(len(draft.observation.delay)), (step, -step)):
        while (delay := draft.observation.delay + way * axis).min() > -step / 2:
            seen = replace(draft.observation, delay=np.where(delay < step / 2, 0.0, delay))
            start = partial(replace, draft, observation=seen)
            moved = next(_attempt(task, runs, start, [draft.ridge], fit), None)
            if moved is None or task.error(moved[0]) > _RULES.worth * task.error(fit):
                break
            yield moved
            fit, draft = moved


def _attempt(
    task: Task,
    runs: Runs,
    start: Callable[[], Draft],
    ridges: Sequence[float],
    before: Fit | None = None,
) -> Iterator[Candidate]:
    """The model at each of the `ridges` in turn, for as long as they make it better."""
    with surviving():
        draft = start()
        for ridge in ridges:
            task.now(f"{draft.system.n} states, ridge {ridge:g}")
            draft = trained(task, runs, replace(draft, ridge=ridge), loosely=before is None)
            yield (fit := _scored(task, draft)), draft
            if before is not None and task.error(fit) > 0.98 * task.error(before):
                return
            before = fit


def _scored(task: Task, draft: Draft) -> Fit:
    def redo(more: Task) -> Fit:
        size = affordable(draft.observation.measured, draft.system.coefficients.size)
        runs = thinned(more.training.runs, size)
        # A fit learns RK4's error too, so that must be far below what it leaves of the data.
        accuracy = float(np.clip(draft.observation.noise.min() / 10, 1e-5, 1e-2))
        anew = replace(draft, starts=None)
        return _scored(more, trained(more, runs, anew, False, _RULES.last, accuracy))

    return task.scored(draft.system, redo, freedom=FREE, observation=draft.observation)


def _linear(runs: Runs, late: bool, n: int) -> Linear | None:
    try:
        return linear_start(runs, n, late)
    except (ArithmeticError, np.linalg.LinAlgError):
        return None
