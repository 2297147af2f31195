"""One model with hidden states: how it starts, gains a state, and is trained.

Its first states are the measured ones. The others are columns of missing values, which multiple
shooting estimates as it does any gap.
"""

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
from quadkeras.systems.driven import System, layout_of, midway_field, system_from
from quadkeras.systems.filtering import likeliest
from quadkeras.systems.observation import Observation
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class HiddenRules:
    """How a model with hidden states is started and trained.

    Attributes:
        window: the least length of a shooting window.
        slacks: how far a window may end from the next start, from loose to tight. Runs with inputs
            do not slip out of phase, and need only the last.
        new_rates: a new state's decay rate lies between these shares of the fastest one.
        new_size: a new state's first size, which is how much it disturbs the fit.
        feedthrough_ridge: the largest ridge on the feedthrough, which is that of a linear model.
        least_ridge: the ridge on every coefficient.
    """

    window: int = 16
    slacks: tuple[float, ...] = (1.0, 0.03, 1e-3)
    new_rates: tuple[float, float] = (0.01, 1.0)
    new_size: float = 0.1
    feedthrough_ridge: float = 0.1
    least_ridge: float = 1e-2
    steps: Steps = Steps(most=20, damping=1e-5, factor=5.0, gain=5e-3, patience=2)
    # What a model misses of a real record is no outlier, but just what it must learn.
    weighting: Weighting = Weighting(outlier=1e6)


_RULES = HiddenRules()


@dataclass(frozen=True, eq=False)
class HiddenModel:
    """A model in scaled units, with what further training needs.

    Attributes:
        starts: the states at the starts of its windows, if it has been trained on the present runs.
        ridge: on its nonlinear terms, as a share of the squared error. Infinite if it is linear.
    """

    system: System
    observation: Observation
    starts: Array | None = None
    ridge: float = np.inf

    @property
    def is_linear(self) -> bool:
        return self.ridge == np.inf


def from_linear(task: Task, linear: Linear) -> HiddenModel:
    """Return the model of the task's class that is nearest to a subspace start."""
    system = nearest_in_class(task, linear.system(task.training.runs[0]))
    measured, n = linear.C.shape
    observation = Observation(
        feedthrough=linear.D,
        delay=linear.delay,
        mean=np.zeros(n),
        covariance=np.eye(n),
        noise=np.ones(measured),
        drift=np.zeros(n),
    )
    return HiddenModel(system, observation)


def with_new_state(task: Task, model: HiddenModel, rng: np.random.Generator) -> HiddenModel:
    """Add a state that decays, and follows a random quadratic function of the others.

    A state that nothing drives is a saddle point of the cost, so it must not start as one.
    """
    observation = model.observation
    n = model.system.n + 1
    rates = abs(np.linalg.eigvals(midway_field(model.system).jacobian(observation.mean)))
    fastest = min(max(rates.max(), 1.0), 1 / typical_step(task.training.runs))
    rate = fastest * np.exp(rng.uniform(*np.log(_RULES.new_rates)))
    system = embedded(model.system, n, rate)

    # It is driven by the terms that hold an old state, but neither the new one nor a parameter.
    layout = layout_of(system)
    only_old_states = np.append(np.ones(n - 1), 0.0)
    lacks_new_state = layout.features(only_old_states, np.ones(len(layout.drive_scales))) != 0
    has_a_state = layout.degrees[0] != 0
    lacks_parameters = np.arange(layout.size) < layout.width
    driving = lacks_new_state & has_a_state & lacks_parameters
    table = system.coefficients.copy()
    size = _RULES.new_size * np.sqrt(rate * fastest)
    table[-1, driving] = size * rng.normal(size=driving.sum()) / n
    system = nearest_in_class(task, system_from(table, layout, Q=system.Q, center=system.center))

    mean = np.append(observation.mean, 0.0)
    covariance = np.pad(observation.covariance, (0, 1))
    covariance[-1, -1] = _RULES.new_size**2
    observation = replace(observation, mean=mean, covariance=covariance, drift=np.zeros(n))
    return HiddenModel(system, observation)


def train(
    task: Task,
    runs: Runs,
    model: HiddenModel,
    *,
    is_new: bool,
    steps: Steps = _RULES.steps,
    accuracy: float = 1e-2,
) -> HiddenModel:
    """Train a model by multiple shooting.

    Args:
        task: gives the class, which every step stays in.
        runs: the measurements.
        model: the start, with the ridge and the dead times to keep.
        is_new: whether it may be far from the data, so that its windows need loose ties at first.
        steps: the estimator's, for each slack.
        accuracy: that of RK4's steps.

    Returns:
        The trained model, with the statistics of its estimated states.
    """
    observation = model.observation
    runs = [run.delayed(observation.delay).padded(model.system.n) for run in runs]
    free_terms = np.ones(model.system.coefficients.shape, bool)
    if model.is_linear:
        free_terms[:, layout_of(model.system).nonlinear_terms] = False
    # The hidden coordinates are free, so their part of Q and of the centre stays as it is.
    solver = task.solver(replace(FREE, states=observation.measured), free_terms, moves=1)
    may_slip = is_new and not runs[0].layout.inputs
    for slack in _RULES.slacks if may_slip else _RULES.slacks[-1:]:
        objective = _objective(runs, model, slack, accuracy)
        estimator = Estimator(objective, model.system, solver, steps)
        system = task.train(estimator, observation=model.observation)
        observation = _fitted_observation(objective, model.observation)
        model = HiddenModel(system, observation, objective.starts, model.ridge)
    return model


def _objective(runs: Runs, model: HiddenModel, slack: float, accuracy: float) -> Objective:
    """Build the cost of tied windows over `runs`, with the model's ridge and its window starts."""
    system = model.system
    observation = model.observation
    if model.starts is None:
        typical_states = observation.mean[None]
    else:
        typical_states = model.starts[spread(len(model.starts), 100)]
    windows, tied = tile(runs, accurate_step(system, typical_states, accuracy), _RULES.window)
    objective = Objective(windows, tied, observation.measured, prior=prior_of(observation))
    objective.weighting = _RULES.weighting
    objective.feedthrough = observation.feedthrough
    if model.starts is None:
        _estimate_starts(objective, model)
    else:
        objective.starts = model.starts
    objective.slack = slack

    # A linear model's nonlinear terms are not fitted, so the cap concerns only its feedthrough.
    ridge = objective.known.sum() * min(model.ridge, _RULES.feedthrough_ridge)
    on_each_equation = ridge * layout_of(system).nonlinear_terms + _RULES.least_ridge
    on_feedthrough = np.full(observation.feedthrough.size, ridge)
    objective.ridge = np.append(np.tile(on_each_equation, system.n), on_feedthrough)
    return objective


def _estimate_starts(objective: Objective, model: HiddenModel) -> None:
    """Fit the starts of the objective's windows, with the model's coefficients held fixed."""
    windows = objective.given
    measured_starts = windows.starts[:, : model.observation.measured]
    objective.starts = likeliest(model.observation, measured_starts, windows.inputs[:, 0])
    starts_alone = Direct(lambda *_: model.system, keep=False)
    steps = replace(_RULES.steps, most=2)
    for slack in _RULES.slacks if windows.inputs.size else _RULES.slacks[:2]:
        objective.slack = slack
        Estimator(objective, model.system, starts_alone, steps).run()


def _fitted_observation(objective: Objective, before: Observation) -> Observation:
    """Collect the feedthrough, the noise and the states' statistics that a fit has reached."""
    starts = objective.starts
    count, n = starts.shape
    covariance = np.atleast_2d(np.cov(starts.T)) if count > n + 1 else before.covariance
    return Observation(
        feedthrough=objective.feedthrough,
        delay=before.delay,
        mean=starts.mean(axis=0),
        covariance=covariance,
        noise=objective.noise[: before.measured],
        drift=np.zeros(n),
    )


def nearest_in_class(task: Task, system: System) -> System:
    """Return the system of the task's class whose coefficients are nearest, with the same `Q`."""
    frame = replace(Frame.hinted(system), rate=WEAK_RATE)
    table = system.coefficients
    return nearest(np.eye(table.size), table, layout_of(system), task.constraints, frame, FIXED)
