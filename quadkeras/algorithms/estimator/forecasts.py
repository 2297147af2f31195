"""The forecasts by which the validator scores a model while it is chosen.

Where states must be estimated, the user's own smoother in `systems/filtering.py` does that. Only
its dynamics differ: here they are compiled steps, for all runs at once. Those are the estimator's
RK4 steps, or adaptive ones for a system that has functions or is too stiff.
"""

from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from quadkeras.algorithms.estimator.kernels import accurate_step, paths, sensitivities
from quadkeras.algorithms.estimator.objective import Weighting
from quadkeras.fitting.adaptive import AdaptiveField
from quadkeras.fitting.free_runs import simulate
from quadkeras.fitting.rosenbrock import Work
from quadkeras.fitting.runs import Runs, past_length, some_states, typical_step
from quadkeras.fitting.validator import Forecaster
from quadkeras.fitting.windows import Windows, assemble
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.filtering import Dynamics, StateSpace, iterated_smoother, likeliest
from quadkeras.systems.observation import Observation, deviations, measure
from quadkeras.utils.typing import Array

# The smoother's passes need no slack, since they begin from the smooth curve through the data.
_SLACKS = (0.0, 0.0, 0.0, 0.0)
# The most RK4 steps from one sample to the next.
_MOST_STEPS = 64
# Where this many would be needed, those are not even stable.
_TOO_STIFF = 4 * _MOST_STEPS
# The error allowed in an adaptive step, and the parts of an interval over which an input that is a
# function counts as linear.
_TOLERANCE = 1e-7
_FUNCTION_PARTS = 8


class Smoothed(NamedTuple):
    """The likeliest paths through a batch of runs. A shorter run stands still at its end.

    Attributes:
        states: `(samples, runs, n)`.
        residuals: `(samples, runs, r)`, the measurements less the paths'. NaN where missing.
        model: the smoother's.
    """

    states: Array
    residuals: Array
    model: StateSpace


class _Steps(NamedTuple):
    """How a `system` is advanced: by RK4 steps of at most `longest`, or else by `adaptive` ones."""

    system: System
    longest: float
    adaptive: AdaptiveField | None = None

    @classmethod
    def of(cls, system: System, observation: Observation, runs: Runs) -> "_Steps":
        layout = layout_of(system)
        interval = typical_step(runs)
        if not layout.functions:
            # Half the step of training, so that a fit which leans on its error is found out.
            step = accurate_step(system, likeliest(observation, some_states(runs)), 1e-3) / 2
            if interval < _TOO_STIFF * step:
                return cls(system, step)
        longest = interval / _FUNCTION_PARTS if runs[0].knots is None else np.inf
        return cls(system, longest, AdaptiveField.of(layout.library, system.coefficients[None]))

    def paths(self, windows: Windows) -> Array:
        """Return the states `(windows, legs, n)` at the end of each leg."""
        if self.adaptive is None:
            return paths(self.system, windows)
        a_leg = windows.steps.shape[2]
        return self._adaptively(windows, with_jacobians=False)[0][:, a_leg - 1 :: a_leg]

    def linearised(self, windows: Windows) -> tuple[Array, Array]:
        """Return the ends of windows of one leg, and their derivatives by the starts."""
        if self.adaptive is not None:
            states, of_steps = self._adaptively(windows, with_jacobians=True)
            return states[:, -1], reduce(lambda F, step: step @ F, of_steps.swapaxes(0, 1))
        everything = slice(0, len(windows.starts))
        groups = sensitivities(self.system, windows, np.empty(0, int), windows.weights, everything)
        jacobians = np.concatenate([by_starts for _, by_starts, _, _ in groups])
        return paths(self.system, windows), jacobians

    def _adaptively(self, windows: Windows, with_jacobians: bool) -> tuple[Array, Array]:
        assert self.adaptive is not None
        steps = windows.steps.reshape(len(windows.steps), -1)
        drives = windows.drives[..., ::2, :].reshape(*steps.shape, 2, windows.drives.shape[-1])
        work = Work.of(_TOLERANCE, np.ones(self.system.n))
        return self.adaptive.paths(work, windows.starts, steps, drives, 0.0, with_jacobians)


def forecaster(system: System, observation: Observation | None) -> Forecaster:
    """Return the function that forecasts stretches of scaled data with `system`.

    Args:
        system: in scaled units.
        observation: how its states show in the data. With one, each forecast takes RK4 steps from a
            start that is estimated from the first few samples. With `None`, it takes adaptive steps
            from the first sample.
    """
    if observation is None:
        return partial(simulate, system)
    return partial(_forecast, system, observation)


def smoothed_runs(system: System, observation: Observation, runs: Runs) -> Smoothed:
    """Estimate the states along short scaled `runs`, whose inputs are delayed already."""
    steps = _Steps.of(system, observation, runs)
    windows = _whole_windows(runs, steps.longest)
    lengths = np.array([len(run) for run in runs])
    return _smoothed_beginnings(steps, observation, runs, windows, lengths)


def _forecast(system: System, observation: Observation, parts: Runs, _rtol: float) -> list[Array]:
    """Forecast the measurements of each of `parts`. The steps are fixed, whatever the tolerance."""
    runs = delayed_parts(parts, observation.delay)
    steps = _Steps.of(system, observation, parts)
    windows = _whole_windows(runs, steps.longest)
    lengths = np.array([past_length(run, system.n) for run in runs])
    starts = _smoothed_beginnings(steps, observation, runs, windows, lengths).states[0]
    states = steps.paths(windows._replace(starts=starts))
    forecasts = measure(observation, states, windows.inputs)
    return [forecast[: len(run)] for forecast, run in zip(forecasts, runs, strict=True)]


def delayed_parts(parts: Runs, delay: Array) -> Runs:
    """Give each of `parts` its inputs as they act, after their dead time."""
    if not delay.any():
        return parts
    # The parts of one run share its drive, which is costly to delay.
    delayed_drives = {}
    for part in parts:
        if part.drive not in delayed_drives:
            delayed_drives[part.drive] = part.delayed(delay).drive
    return [replace(part, drive=delayed_drives[part.drive]) for part in parts]


def _whole_windows(runs: Runs, max_step: float) -> Windows:
    """Make one window of each run, with a leg that ends at each sample. The first has no length."""
    longest = max(len(run) for run in runs)
    rows = np.append(0, np.arange(longest))[None]
    places = [(run, np.minimum(rows, len(run) - 1)) for run in runs]
    windows = assemble(places, max_step, most=_MOST_STEPS)
    windows.targets[:, 0] = [run.x[0] for run in runs]
    return windows


def _smoothed_beginnings(
    stepping: _Steps, observation: Observation, runs: Runs, windows: Windows, lengths: Array
) -> Smoothed:
    """Estimate the states at each run's first samples, of which it uses its one of `lengths`.

    `windows` are the `_whole_windows` of `runs`.
    """
    count = lengths.max()
    # A past that is shorter than the longest stands still at its end, and is measured no more.
    is_past = np.arange(count)[:, None] < lengths
    inputs = windows.inputs[:, :count].swapaxes(0, 1)
    feedthrough = inputs @ observation.feedthrough.T
    measured = windows.targets[:, :count].swapaxes(0, 1) - feedthrough
    measured[~is_past] = np.nan
    steps = windows.steps[:, 1:count].swapaxes(0, 1) * is_past[1:, :, None]
    drives = windows.drives[:, 1:count].swapaxes(0, 1)

    # Clean data still carry RK4's error.
    observation = replace(observation, noise=observation.noise + Weighting().least_noise)
    dynamics = _compiled_dynamics(stepping, observation, steps, drives)
    model = StateSpace.of(dynamics, observation, measured, steps.sum(axis=2), inputs)
    # The feedthrough is gone from the measurements, but output equations still need the inputs.
    of_outputs = None if observation.readout is None else inputs

    curves = np.empty_like(measured)
    for index, (run, length) in enumerate(zip(runs, lengths, strict=True)):
        rows = np.minimum(np.arange(count), length - 1)
        curves[:, index] = run.guess[rows] - feedthrough[rows, index]
    unit = deviations(observation)
    guess = (likeliest(observation, curves, of_outputs) - observation.mean) / unit
    guess[np.isnan(guess)] = 0.0  # In a gap that the curve does not bridge, the prior's mean.

    # Once a pass moves the path by less than the noise, the next would change no score.
    tolerance = np.sqrt(model.sensor_noise.min())
    path = iterated_smoother(model, guess, _SLACKS, tolerance)
    states = observation.mean + unit * path
    return Smoothed(states, measured - measure(observation, states, of_outputs), model)


def _compiled_dynamics(
    stepping: _Steps, observation: Observation, steps: Array, drives: Array
) -> Dynamics:
    """Return the smoother's `Dynamics` for a batch of runs, by the compiled loops.

    Args:
        stepping: of a system in scaled units.
        observation: whose prior standardises the states.
        steps: `(intervals, runs, RK4 steps)`, the length of each step.
        drives: `(intervals, runs, RK4 steps, 3, count)`, as in `Windows`.
    """
    n = stepping.system.n
    mean = observation.mean
    unit = deviations(observation)

    def dynamics(states: Array, first: int) -> tuple[Array, Array]:
        # Each interval of each run becomes a window of one leg, with nothing to compare it with.
        intervals = slice(first, first + len(states))
        starts = mean + unit * states.reshape(-1, n)
        count = len(starts)
        nothing = np.empty((count, 1, 0))
        windows = Windows(
            starts=starts,
            steps=steps[intervals].reshape(count, 1, -1),
            drives=drives[intervals].reshape(count, 1, *drives.shape[2:]),
            targets=nothing,
            weights=nothing,
            inputs=nothing,
        )
        ends, jacobians = stepping.linearised(windows)
        ends = ends.reshape(states.shape)
        jacobians = jacobians.reshape(*states.shape, n)
        return (ends - mean) / unit, jacobians * unit / unit[:, None]

    return dynamics
