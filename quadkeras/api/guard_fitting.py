"""Fitting a guard: its ellipsoid, its rate and its aim, from the data and the model's own runs.

`systems/guard.py` gives the guard's formula. An ellipsoid here is a pair `(Q, center)`, and a
point's radius is `√((x − center)ᵀ Q (x − center))`.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from quadkeras.data import Trajectories
from quadkeras.fitting.runs import complete, spread
from quadkeras.results.past import start_length
from quadkeras.results.predictor import Predictor
from quadkeras.results.runs import drives_of
from quadkeras.systems import QuadraticSystem, SimulationError
from quadkeras.systems.driven import GeneralSystem, System, layout_of, watched
from quadkeras.systems.ellipsoid import enclosing, levels
from quadkeras.systems.guard import GuardField
from quadkeras.systems.observation import deviations
from quadkeras.systems.watch import Watch
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class GuardSettings:
    """The numbers that shape a guard.

    Radii are in units of the ellipsoid round the data, and times in the data's periods.

    Attributes:
        inner: the radius at which the guard begins to act.
        outer: the radius at which it has taken over.
        astray: a run of the model that goes beyond this radius does not widen the ellipsoid.
        thinnest: a POD's coordinates get at least this share of the width of the widest.
        stretches: at most so many stretches of the data are simulated.
        samples: the most samples in a stretch.
        periods: the total length of the model's long runs.
        turn: how many times faster the guard turns a state than it pulls it in.
        aims: the most aims that are tried.
        starts: the number of far starts from which each aim is tried.
        trial_time: the length of each of those trials.
    """

    inner: float = 1.5
    outer: float = 2.0
    astray: float = 4.0
    thinnest: float = 0.1
    stretches: int = 16
    samples: int = 2000
    periods: int = 400
    turn: float = 8.0
    aims: int = 12
    starts: int = 3
    trial_time: float = 20.0


SETTINGS = GuardSettings()

# A state whose range is below this share of its size moves only by rounding.
_ROUNDING = 1e-13
# The directions of this many points are the candidates for the aim.
_CANDIDATE_AIMS = 500
# Two aims are alike if the cosine between them, in the metric `Q`, is above this.
_ALIKE_COSINE = 0.9
# A long run is sampled this often a period, and may take this many steps a period.
_SAMPLES_PER_PERIOD = 32
_STEPS_PER_PERIOD = 500

Ellipsoid = tuple[Array, Array]


class Stretch(NamedTuple):
    """A part of a run, measured or simulated. `drives` are its inputs and parameters."""

    states: Array
    times: Array
    drives: dict[str, Any]


def fit_guard(
    predictor: Predictor, runs: Sequence[Array], data: Trajectories
) -> tuple[GuardField, bool]:
    """Fit a guard round the data, and round those runs of the model that stay near them.

    Args:
        predictor: a model that has no guard.
        runs: the coordinates of `data` in the model's basis.
        data: the runs whose times, inputs and parameters go with those.

    Returns:
        The guard, and whether it stays idle on all of the model's simulations of the data.
    """
    samples = _filled_samples(runs)
    n_measured = samples.shape[1]
    mean_inputs = _mean_inputs(predictor.system, data)
    sensor_widths = _least_widths(predictor, samples)
    round_data = enclosing(samples, sensor_widths)

    def seen(states: Array) -> Array:
        readout = predictor.readout
        return states[:, :n_measured] if readout is None else readout.values(states, mean_inputs)

    def stays_near(states: Array) -> bool:
        return bool(levels(*round_data, seen(states)).max() < SETTINGS.astray**2)

    stretches = _outermost_stretches(runs, data, round_data)
    replays = [_simulate(predictor, stretch) for stretch in stretches]
    replays = [replay for replay in replays if len(replay.states) and stays_near(replay.states)]
    finished = [
        (seen(replay.states), replay.times)
        for replay in replays
        if len(replay.states) == len(replay.times)
    ]
    is_idle = len(finished) == len(stretches)

    period = _period(round_data, finished or list(zip(runs, data.times, strict=True)))
    long_runs = [path for path in _long_runs(predictor, replays, period) if stays_near(path)]
    replayed = [replay.states for replay in replays]
    points = np.vstack([_states_of(predictor, samples, mean_inputs), *replayed, *long_runs])

    Q, center = enclosing(points, _with_hidden_widths(predictor, sensor_widths))
    without_aim = GuardField(
        Q, center, aim=0 * center, rate=1 / period, inner=SETTINGS.inner**2, outer=SETTINGS.outer**2
    )
    return _with_best_aim(without_aim, _typical_system(predictor.system, data), points), is_idle


def _filled_samples(runs: Sequence[Array]) -> Array:
    """Return all samples that hold a value, with each state's mean in place of missing ones."""
    samples = np.concatenate(runs)
    samples = samples[~np.isnan(samples).all(axis=1)]
    if not len(samples) or np.isnan(samples).all(axis=0).any():
        raise ValueError("A state is never measured, so a guard has no size for it. Add data.")
    return np.where(np.isnan(samples), np.nanmean(samples, axis=0), samples)


def _least_widths(predictor: Predictor, samples: Array) -> Array:
    """Return the ellipsoid's least half-width along each of the measurements."""
    half_range = np.ptp(samples, axis=0) / 2
    size = abs(samples).max(axis=0)
    # A state that never moves goes by its size, and one that is always 0 by the other states.
    if_constant = np.where(size > 0, size, half_range.max() or 1.0) / 2
    widths = np.where(half_range > _ROUNDING * size, half_range, if_constant)
    if predictor.basis.reduces:
        # A start that is new may well have more of a faint mode than the data had.
        widths = np.maximum(half_range, SETTINGS.thinnest * widths.max())
    return widths


def _with_hidden_widths(predictor: Predictor, widths: Array) -> Array:
    """Return those along all states. Hidden ones go by their prior standard deviations."""
    if predictor.observation is None:
        return widths
    if predictor.readout is not None:
        return deviations(predictor.observation)
    return np.append(widths, deviations(predictor.observation)[len(widths) :])


def _states_of(predictor: Predictor, samples: Array, mean_inputs: Array) -> Array:
    """Return the likeliest states at the `samples`. Only output equations take the inputs."""
    return predictor.states_of(samples, None if predictor.readout is None else mean_inputs)


def _mean_inputs(system: System, data: Trajectories) -> Array:
    """Return those of the first run, followed by its mean time if the system has that."""
    times = data.times[0]
    inputs = data.inputs[0](times).mean(axis=0) if data.inputs else np.zeros(0)
    return np.append(inputs, times.mean()) if layout_of(system).timed else inputs


def _outermost_stretches(
    runs: Sequence[Array], data: Trajectories, ellipsoid: Ellipsoid
) -> list[Stretch]:
    """Return the stretches of the data that go farthest out. Each starts at a complete sample."""
    ranked = []
    for k, (states, times) in enumerate(zip(runs, data.times, strict=True)):
        for begin in range(0, len(times), SETTINGS.samples):
            end = begin + SETTINGS.samples
            # The last sample is no start: nothing follows it.
            rows = begin + np.flatnonzero(complete(states[begin:end][:-1]))
            if not rows.size:
                continue
            span = slice(rows[0], end)
            highest_level = levels(*ellipsoid, states[rows]).max()
            ranked.append((highest_level, Stretch(states[span], times[span], drives_of(data, k))))
    ranked.sort(key=lambda pair: -pair[0])
    return [stretch for _, stretch in ranked[: SETTINGS.stretches]]


def _simulate(predictor: Predictor, stretch: Stretch) -> Stretch:
    """Return the model's simulation of a measured stretch.

    If it diverges, the states are only those that were estimated for its start, which may be none.
    """
    measured, times, drives = stretch
    n = predictor.system.n
    states = np.empty((0, n))
    with suppress(SimulationError):
        if predictor.is_partly_seen:
            past = measured[: start_length(len(measured), n)]
            states = predictor.estimate(past, times, **drives)
        start = states[0] if len(states) else predictor.states_of(measured[0])
        states = predictor.path(start, times, **drives, rtol=1e-6)[0]
    return Stretch(states, times, drives)


def _period(ellipsoid: Ellipsoid, paths: list[tuple[Array, Array]]) -> float:
    """Return the time in which the paths, at their mean speed, go round a circle of radius 1/2."""
    Q, _ = ellipsoid
    known_states = [states[complete(states)] for states, _ in paths]
    length = sum(np.sqrt(levels(Q, x[:-1], x[1:])).sum() for x in known_states)
    duration = sum(times[-1] - times[0] for _, times in paths)
    # Paths that hardly move count as a tenth of a turn each, so that the period is finite.
    least_length = np.pi / 10 * len(paths)
    return float(duration * np.pi / max(length, least_length))


def _long_runs(predictor: Predictor, replays: list[Stretch], period: float) -> Iterator[Array]:
    """Yield the replays' continuations: short data lack a chaotic system's rare excursions."""
    if layout_of(predictor.system).inputs:
        return  # The inputs are unknown beyond the data.
    for states, _, drives in replays:
        periods = SETTINGS.periods // len(replays)
        times = period * np.linspace(0, periods, _SAMPLES_PER_PERIOD * periods)
        max_steps = _STEPS_PER_PERIOD * periods
        with suppress(SimulationError):
            yield predictor.path(states[-1], times, **drives, rtol=1e-5, max_steps=max_steps)[0]


def _typical_system(system: Any, data: Trajectories) -> QuadraticSystem:
    """Return the autonomous system at the first run's parameters and its mean inputs."""
    if not isinstance(system, GeneralSystem):
        return system
    parameters = [] if data.parameters is None else data.parameters[0]
    return system._frozen(np.append(_mean_inputs(system, data), parameters))


def _with_best_aim(guard: GuardField, system: QuadraticSystem, points: Array) -> GuardField:
    """Return `guard`, aimed at a side of the data from which far starts are taken in, and stay.

    The candidates are tried by simulation, the most promising first, until one fails on no start.
    """
    directions, promise = _candidate_aims(guard, system, points)
    starts = _far_starts(guard)

    best = guard
    fewest_failures = len(starts) + 1
    for _ in range(SETTINGS.aims):
        if fewest_failures == 0 or not np.isfinite(promise).any():
            break
        direction = directions[promise.argmax()]
        candidate = replace(guard, aim=SETTINGS.turn * direction)
        # Its neighbours would do much the same, so they are not tried.
        cosines = directions @ guard.Q @ direction
        promise = np.where(cosines > _ALIKE_COSINE, -np.inf, promise)

        failures = 0
        for start in starts:
            if _fails_to_settle(system, candidate, start):
                failures += 1
            if failures >= fewest_failures:
                break
        if failures < fewest_failures:
            best = candidate
            fewest_failures = failures
    return best


def _candidate_aims(
    guard: GuardField, system: QuadraticSystem, points: Array
) -> tuple[Array, Array]:
    """Return directions of radius 1 from the centre towards `points`, and a score for each.

    The likeliest aims are those where data lie near the edge, and the flow points inward. So the
    score is the point's radius, less the cosine between the direction and the flow at the guard.
    """
    origin = 0 * guard.center
    offsets = points[spread(len(points), _CANDIDATE_AIMS)] - guard.center
    radii = np.sqrt(levels(guard.Q, origin, offsets))
    off_center = radii > 0
    radii = radii[off_center]
    directions = offsets[off_center] / radii[:, None]

    flow = system.rhs(guard.center + SETTINGS.inner * directions)
    speed = np.sqrt(levels(guard.Q, origin, flow))
    outward_cosine = np.sum(directions @ guard.Q * flow, axis=1) / np.maximum(speed, 1e-300)
    return directions, radii - outward_cosine


def _far_starts(guard: GuardField) -> Array:
    """Return a few starts at twice the guard's outer radius, in fixed random directions."""
    draws = np.random.default_rng(0).normal(size=(SETTINGS.starts, len(guard.center)))
    unit_columns = draws.T / np.linalg.norm(draws, axis=1)
    directions = np.linalg.solve(np.linalg.cholesky(guard.Q).T, unit_columns).T
    return guard.center + 2 * SETTINGS.outer * directions


def _fails_to_settle(system: QuadraticSystem, guard: GuardField, start: Array) -> bool:
    """Return whether the run from `start` still meets the guard in the second half of a trial."""
    times = np.append(0, np.linspace(0.5, 1, 300)) * SETTINGS.trial_time / guard.rate
    try:
        path = watched(system, Watch(guard)).simulate(start, times, rtol=1e-4, max_steps=5000)
    except SimulationError:
        return True
    return bool(guard.V(path[1:]).max() > guard.inner)
