"""A model with hidden states on its way: how it starts, gains a state, and is trained."""

from dataclasses import dataclass, replace

import numpy as np

from quadkeras.algorithms.estimator.kernels import accurate_step
from quadkeras.algorithms.estimator.linearised import Direct
from quadkeras.algorithms.estimator.objective import Objective, Weighting, prior_of
from quadkeras.algorithms.estimator.steps import Estimator, Steps
from quadkeras.algorithms.task import Task
from quadkeras.fitting.embedding import embedded
from quadkeras.fitting.frame import WEAK_RATE, Frame
from quadkeras.fitting.nearest import FIXED, FREE, nearest
from quadkeras.fitting.runs import Runs, spread, typical_step
from quadkeras.fitting.subspace import Linear
from quadkeras.fitting.windows import tile
from quadkeras.systems.driven import System, layout_of, midway, system_from
from quadkeras.systems.filtering import likeliest
from quadkeras.systems.observation import Observation
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class Drafting:
    """How drafts are made.

    Attributes:
        window: the least length of a tied window.
        slacks: of the ties. Runs with inputs do not slip out of phase, and need only the last.
        rates: a new state's decay rate lies between these shares of the fastest one.
        size: its first size, which is how much it disturbs the fit.
        direct: the ridge on the feedthrough of a linear model.
    """

    window: int = 16
    slacks: tuple[float, ...] = (1.0, 0.03, 1e-3)
    rates: tuple[float, float] = (0.01, 1.0)
    size: float = 0.1
    direct: float = 0.1
    steps: Steps = Steps(most=20, damping=1e-5, factor=5.0, gain=5e-3, patience=2)
    # What a model misses of a real record is no outlier, but just what it must learn.
    weighting: Weighting = Weighting(outlier=1e6)


_RULES = Drafting()


@dataclass(frozen=True, eq=False)
class Draft:
    """A model in scaled units.

    Attributes:
        starts: those of its windows, if it has been trained on the present runs.
        ridge: on its quadratic terms, as a share of the squared error.
    """

    system: System
    observation: Observation
    starts: Array | None = None
    ridge: float = np.inf

    @property
    def is_linear(self) -> bool:
        return self.ridge == np.inf


def from_linear(task: Task, linear: Linear) -> Draft:
    system, (r, n) = _in_class(task, linear.system(task.training.runs[0])), linear.C.shape
    statistics = np.zeros(n), np.eye(n), np.ones(r), np.zeros(n)
    return Draft(system, Observation(linear.D, linear.delay, *statistics))


def widened(task: Task, draft: Draft, rng: np.random.Generator) -> Draft:
    """With one more state, which follows a random quadratic function of the others.

    A state that nothing drives is a saddle of the cost, so it must not start as one.
    """
    seen, n = draft.observation, draft.system.n + 1
    rates = abs(np.linalg.eigvals(midway(draft.system).jacobian(seen.mean)))
    fastest = min(max(rates.max(), 1.0), 1 / typical_step(task.training.runs))
    rate = fastest * np.exp(rng.uniform(*np.log(_RULES.rates)))
    system = embedded(draft.system, n, rate)
    layout, table = layout_of(system), system.coefficients.copy()
    others = layout.features(np.append(np.ones(n - 1), 0.0), np.ones(len(layout.drive_scales)))
    drives = (others * layout.degrees[0] != 0) & (np.arange(layout.size) < layout.width)
    table[-1, drives] = _RULES.size * np.sqrt(rate * fastest) * rng.normal(size=drives.sum()) / n
    system = _in_class(task, system_from(table, layout, Q=system.Q, center=system.center))
    mean, covariance = np.append(seen.mean, 0.0), np.pad(seen.covariance, (0, 1))
    covariance[-1, -1] = _RULES.size**2
    return Draft(system, replace(seen, mean=mean, covariance=covariance, drift=np.zeros(n)))


def trained(
    task: Task,
    runs: Runs,
    draft: Draft,
    loosely: bool,
    steps: Steps = _RULES.steps,
    accuracy: float = 1e-2,
) -> Draft:
    """After multiple shooting on `runs`, perhaps `loosely` tied at first, at RK4's `accuracy`."""
    system, seen, starts, n = draft.system, draft.observation, draft.starts, draft.system.n
    runs = [run.delayed(seen.delay).padded(n) for run in runs]
    quadratic = layout_of(system).degrees.sum(axis=0) == 2
    keep = np.broadcast_to(~quadratic | (not draft.is_linear), system.coefficients.shape)
    # The hidden coordinates are free, so their part of Q and of the centre stays as it is.
    solver = task.solver(replace(FREE, states=seen.measured), keep, moves=1)
    for slack in _RULES.slacks[0 if loosely and not runs[0].layout.inputs else -1 :]:
        some = seen.mean[None] if starts is None else starts[spread(len(starts), 100)]
        windows, tied = tile(runs, accurate_step(system, some, accuracy), _RULES.window)
        objective = Objective(windows, tied, seen.measured, prior=prior_of(seen))
        objective.weighting = _RULES.weighting
        objective.feedthrough = seen.feedthrough
        objective.starts = _estimated(objective, system, seen) if starts is None else starts
        ridge = objective.known.sum() * min(draft.ridge, _RULES.direct)
        direct = np.full(seen.feedthrough.size, ridge)
        objective.slack = slack
        objective.ridge = np.append(np.tile(ridge * quadratic + 1e-2, n), direct)
        system = task.train(Estimator(objective, system, solver, steps), observation=seen)
        starts = objective.starts
        covariance = np.atleast_2d(np.cov(starts.T)) if len(starts) > n + 1 else seen.covariance
        statistics = starts.mean(axis=0), covariance, objective.noise[: seen.measured], np.zeros(n)
        seen = Observation(objective.feedthrough, seen.delay, *statistics)
    return Draft(system, seen, starts, draft.ridge)


def _estimated(objective: Objective, system: System, seen: Observation) -> Array:
    """The windows' starts for a given model."""
    windows = objective.given
    objective.starts = likeliest(seen, windows.starts[:, : seen.measured], windows.inputs[:, 0])
    starts_alone = Direct(lambda *_: system, keep=False)
    for objective.slack in _RULES.slacks[: 3 if windows.inputs.size else 2]:
        Estimator(objective, system, starts_alone, replace(_RULES.steps, most=2)).run()
    return objective.starts


def _in_class(task: Task, system: System) -> System:
    frame = replace(Frame.hinted(system), rate=WEAK_RATE)
    table, layout = system.coefficients, layout_of(system)
    return nearest(np.eye(table.size), table, layout, task.constraints, frame, FIXED)
