"""The forecasts by which the validator scores a model while it is chosen.

Where states must be estimated, the user's own smoother in `systems/filtering.py` does that. Only
its dynamics differ: here they are the estimator's compiled RK4 steps, for all runs at once.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from quadkeras.algorithms.estimator.kernels import accurate_step, paths, sensitivities
from quadkeras.algorithms.estimator.objective import Weighting
from quadkeras.fitting.free_runs import simulate
from quadkeras.fitting.runs import Runs, past_length, some_states
from quadkeras.fitting.validator import Forecaster
from quadkeras.fitting.windows import Windows, assemble
from quadkeras.systems.driven import System
from quadkeras.systems.filtering import Dynamics, StateSpace, iterated_smoother, likeliest
from quadkeras.systems.observation import Observation, deviations, measure
from quadkeras.utils.typing import Array

# The smoother's passes need no slack, since they begin from the smooth curve through the data.
_SLACKS = (0.0, 0.0, 0.0, 0.0)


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
    windows = _whole_windows(runs, _step(system, observation, runs))
    lengths = np.array([len(run) for run in runs])
    return _smoothed_beginnings(system, observation, runs, windows, lengths)


def _step(system: System, observation: Observation, runs: Runs) -> float:
    """Return half the RK4 step of training, so that a fit which leans on its error is found out."""
    typical_states = likeliest(observation, some_states(runs))
    return accurate_step(system, typical_states, 1e-3) / 2


def _forecast(system: System, observation: Observation, parts: Runs, _rtol: float) -> list[Array]:
    """Forecast the measurements of each of `parts`. The steps are fixed, whatever the tolerance."""
    runs = delayed_parts(parts, observation.delay)
    windows = _whole_windows(runs, _step(system, observation, parts))
    lengths = np.array([past_length(run, system.n) for run in runs])
    starts = _smoothed_beginnings(system, observation, runs, windows, lengths).states[0]
    states = paths(system, windows._replace(starts=starts))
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
    windows = assemble(places, max_step, most=64)
    windows.targets[:, 0] = [run.x[0] for run in runs]
    return windows


def _smoothed_beginnings(
    system: System, observation: Observation, runs: Runs, windows: Windows, lengths: Array
) -> Smoothed:
    """Estimate the states at each run's first samples, of which it uses its one of `lengths`.

    `windows` are the `_whole_windows` of `runs`.
    """
    count = lengths.max()
    # A past that is shorter than the longest stands still at its end, and is measured no more.
    is_past = np.arange(count)[:, None] < lengths
    feedthrough = windows.inputs[:, :count].swapaxes(0, 1) @ observation.feedthrough.T
    measured = windows.targets[:, :count].swapaxes(0, 1) - feedthrough
    measured[~is_past] = np.nan
    steps = windows.steps[:, 1:count].swapaxes(0, 1) * is_past[1:, :, None]
    drives = windows.drives[:, 1:count].swapaxes(0, 1)

    # Clean data still carry RK4's error.
    observation = replace(observation, noise=observation.noise + Weighting().least_noise)
    dynamics = _compiled_dynamics(system, observation, steps, drives)
    model = StateSpace.of(dynamics, observation, measured, durations=steps.sum(axis=2))

    curves = np.empty_like(measured)
    for index, (run, length) in enumerate(zip(runs, lengths, strict=True)):
        rows = np.minimum(np.arange(count), length - 1)
        curves[:, index] = run.guess[rows] - feedthrough[rows, index]
    unit = deviations(observation)
    guess = (likeliest(observation, curves) - observation.mean) / unit
    guess[np.isnan(guess)] = 0.0  # In a gap that the curve does not bridge, the prior's mean.

    # Once a pass moves the path by less than the noise, the next would change no score.
    tolerance = np.sqrt(model.sensor_noise.min())
    path = iterated_smoother(model, guess, _SLACKS, tolerance)
    states = observation.mean + unit * path
    return Smoothed(states, measured - measure(observation, states), model)


def _compiled_dynamics(
    system: System, observation: Observation, steps: Array, drives: Array
) -> Dynamics:
    """Return the smoother's `Dynamics` for a batch of runs, by the compiled RK4 loops.

    Args:
        system: in scaled units.
        observation: whose prior standardises the states.
        steps: `(intervals, runs, RK4 steps)`, the length of each step.
        drives: `(intervals, runs, RK4 steps, 3, count)`, as in `Windows`.
    """
    n = system.n
    mean = observation.mean
    unit = deviations(observation)
    no_coefficients = np.empty(0, int)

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
        ends = paths(system, windows).reshape(states.shape)
        groups = sensitivities(system, windows, no_coefficients, nothing, slice(0, count))
        jacobians = np.concatenate([by_starts for _, by_starts, _, _ in groups])
        jacobians = jacobians.reshape(*states.shape, n)
        return (ends - mean) / unit, jacobians * unit / unit[:, None]

    return dynamics
