"""The filter's estimates along a record, by the cheapest way that serves the model."""

from typing import NamedTuple

import numpy as np

from quadkeras.fitting.likelihood.passes import FilterPass
from quadkeras.fitting.likelihood.samples import Samples
from quadkeras.results.scaled import Record, ScaledModel
from quadkeras.systems.filtering import discretised, kalman_filter, likeliest_start
from quadkeras.systems.observation import deviations
from quadkeras.utils.typing import Array

# The compiled filter takes up to this many RK4 steps an interval. A stiffer system needs others.
_MOST_STEPS = 64
# About the most numbers that one pass of the filter may hold: 400 MB.
_MOST_NUMBERS = 50_000_000
_LEAST_WINDOW = 40


class Estimates(NamedTuple):
    """The scaled filter's state at `T` samples, each given those up to it.

    It has `d` entries: the system's states, then any loads, then any coloured noise.

    Attributes:
        means: `(T, d)`.
        covariances: `(T, d, d)`.
        samples: the record as the compiled filter took it, or None if that did not serve.
    """

    means: Array
    covariances: Array
    samples: Samples | None = None


def filtered(model: ScaledModel, record: Record) -> Estimates:
    """Run the extended Kalman filter along a record, unless its samples are the states."""
    run = model.run(record)
    observation = model.for_filtering.observation
    if _is_exact(model, record):
        means = run.x - run.inputs @ observation.feedthrough.T
        n = model.layout.n
        return Estimates(means, np.broadcast_to(0.0, (len(means), n, n)))

    # With functions, the compiled filter chooses its own steps. It knows no output equations.
    is_adaptive = bool(model.layout.functions)
    can_follow = is_adaptive or np.diff(run.t).max(initial=0) < _MOST_STEPS * model.stable_step
    if can_follow and observation.readout is None:
        samples = samples_of(model, record, np.inf if is_adaptive else model.step)
        found = FilterPass.of(model.system, observation, samples, keeps_covariances=True)
        innovations = found.innovations
        if not innovations.restarts[1:].any():
            rows = samples.rows
            return Estimates(innovations.means[rows], innovations.covariances[rows], samples)
    return _by_stiff_filter(model, record)


def samples_of(model: ScaledModel, record: Record, step: float) -> Samples:
    """Lay out a record for the compiled filter, with steps of at most `step`."""
    run = model.run(record)
    if len(run) > 1:
        return Samples.of([run], step)
    no_drives = np.zeros((1, 2, model.layout.library.drives))
    return Samples(run.x, run.inputs, np.zeros(1), no_drives, np.zeros(1, int))


def affordable_length(model: ScaledModel, record: Record) -> int:
    """Return how many samples of a record one call of `filtered` has the memory for."""
    d = model.layout.n + len(model.slow_noise.time)
    span = (record.times[-1] - record.times[0]) / model.snapshot.time_scale
    rows_a_sample = np.clip(np.ceil(span / len(record) / model.step), 1, _MOST_STEPS)
    numbers_a_row = 5 * d**2 + model.layout.size + 20
    return max(int(_MOST_NUMBERS / (rows_a_sample * numbers_a_row)), _LEAST_WINDOW)


def _is_exact(model: ScaledModel, record: Record) -> bool:
    """Say whether every sample gives the whole state, without noise."""
    observation = model.observation
    has_noise = observation.noise.any() or observation.relative is not None
    has_unmeasured = observation.hidden or observation.readout or len(model.slow_noise.time)
    return not (has_noise or has_unmeasured or np.isnan(record.y).any())


def _by_stiff_filter(model: ScaledModel, record: Record) -> Estimates:
    """Filter as `forecast` does, which is slower, but takes steps of any length."""
    state_space, rows = discretised(
        model.snapshot.system,
        model.for_filtering.user_observation,
        record.y,
        record.times,
        record.signal,
        record.parameters,
    )
    if state_space.outputs is not None:
        state_space = likeliest_start(state_space)
    with np.errstate(all="ignore"):  # The filter deals with a model that overflows.
        found = kalman_filter(state_space)
    # That filter's states are standardised by their prior, and lack slow noise that is 0.
    n = model.layout.n
    slow = model.slow_noise.deviation
    mean = np.pad(model.observation.mean, (0, len(slow)))
    unit = np.append(deviations(model.user_observation) / model.snapshot.scale, slow)
    to_scaled = np.diag(unit)[:, np.r_[np.arange(n), n + np.flatnonzero(slow)]]
    means = mean + found.means[rows] @ to_scaled.T
    return Estimates(means, to_scaled @ found.covariances[rows] @ to_scaled.T)
