"""Where a guard lies and where it aims, from the data and the model's own runs."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from quadkeras.data import Trajectories
from quadkeras.fitting.runs import complete, spread
from quadkeras.results.past import start_length
from quadkeras.results.predictor import Predictor
from quadkeras.results.runs import drives_of
from quadkeras.systems import QuadraticSystem, SimulationError
from quadkeras.systems.driven import GeneralSystem, layout_of, watched
from quadkeras.systems.ellipsoid import enclosing, levels
from quadkeras.systems.guard import GuardField
from quadkeras.systems.watch import Watch
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class GuardSettings:
    """Radii are in units of the ellipsoid round the data, and times in the data's periods.

    Attributes:
        inner: the radius at which the guard begins, and `outer` that at which it has taken over.
        reach: a run of the model that goes beyond this radius is astray, and gets no room.
        thinnest: a POD's coordinates get at least this share of the room of the widest.
        stretches: at most so many are replayed, of at most `samples` each.
        periods: the length of the model's long runs, together.
        turn: how many times faster the guard turns a state than it pulls it in.
        aims: so many are tried, each from `starts` far starts over the time `trial`.
    """

    inner: float = 1.5
    outer: float = 2.0
    reach: float = 4.0
    thinnest: float = 0.1
    stretches: int = 16
    samples: int = 2000
    periods: int = 400
    turn: float = 8.0
    aims: int = 12
    starts: int = 3
    trial: float = 20.0


SETTINGS = GuardSettings()
# A run's coordinates in the basis, its times, and its inputs and parameters.
Stretch = tuple[Array, Array, dict[str, Any]]


def fit_guard(
    predictor: Predictor, runs: Sequence[Array], data: Trajectories
) -> tuple[GuardField, bool]:
    """A guard for a model that has none, and whether it is idle on the replays of the data.

    `runs` are the coordinates of `data` in the model's basis.
    """
    seen = np.concatenate(runs)
    if not len(seen := seen[~np.isnan(seen).all(axis=1)]) or np.isnan(seen).all(axis=0).any():
        raise ValueError("A state is never measured, so a guard has no size for it. Add data.")
    seen = np.where(np.isnan(seen), np.nanmean(seen, axis=0), seen)
    r, least = seen.shape[1], _least_widths(predictor, seen)
    ball = enclosing(seen, least[:r])
    stretches = _stretches(runs, data, ball)

    def is_near(z: Array) -> bool:
        return bool(levels(*ball, z[:, :r]).max() < SETTINGS.reach**2)

    replays = [(_replay(predictor, *stretch), *stretch[1:]) for stretch in stretches]
    replays = [each for each in replays if len(each[0]) and is_near(each[0])]
    moving = [(z[:, :r], t) for z, t, _ in replays if len(z) == len(t)]
    period = _period(ball, moving or list(zip(runs, data.times, strict=True)))
    later = [z for z in _long_runs(predictor, replays, period) if is_near(z)]
    points = np.vstack([predictor.states_of(seen), *(z for z, *_ in replays), *later])
    Q, center = enclosing(points, least)
    plain = GuardField(Q, center, 0 * center, 1 / period, SETTINGS.inner**2, SETTINGS.outer**2)
    return _aimed(plain, _typical(predictor.system, data), points), len(moving) == len(stretches)


def _least_widths(predictor: Predictor, seen: Array) -> Array:
    """The least room for each of the system's states. One that never moves goes by its size."""
    half, size, basis = np.ptp(seen, axis=0) / 2, abs(seen).max(axis=0), predictor.basis
    least = np.where(half > 1e-13 * size, half, np.where(size > 0, size, half.max() or 1.0) / 2)
    if basis.reduces:  # A start that is new may well have more of a faint mode than the data had.
        least = np.maximum(half, SETTINGS.thinnest * least.max())
    if (prior := predictor.observation) is None:
        return least
    return np.append(least, np.sqrt(prior.covariance.diagonal())[len(least) :])


def _stretches(
    runs: Sequence[Array], data: Trajectories, ball: tuple[Array, Array]
) -> list[Stretch]:
    """Those that go farthest out. Each begins with a complete sample."""
    found = []
    for k, (y, t) in enumerate(zip(runs, data.times, strict=True)):
        for begin in range(0, len(t), SETTINGS.samples):
            end = begin + SETTINGS.samples
            if (rows := begin + np.flatnonzero(complete(y[begin:end][:-1]))).size:
                stretch = y[rows[0] : end], t[rows[0] : end], drives_of(data, k)
                found.append((levels(*ball, y[rows]).max(), stretch))
    return [stretch for _, stretch in sorted(found, key=lambda f: -f[0])[: SETTINGS.stretches]]


def _replay(predictor: Predictor, y: Array, t: Array, drives: dict[str, Any]) -> Array:
    """The system's states along a stretch. Where it diverges, only those that were estimated."""
    z = np.empty((0, predictor.system.n))
    with suppress(SimulationError):
        if predictor.hidden:
            z = predictor.estimate(y[: start_length(len(y), predictor.system.n)], t, **drives)
        start = z[0] if len(z) else predictor.states_of(y[0])
        z = predictor.path(start, t, **drives, rtol=1e-6)[0]
    return z


def _period(ball: tuple[Array, Array], paths: list[tuple[Array, Array]]) -> float:
    """The time in which the paths would go once round a circle of half the ellipsoid's radius."""
    known = (y[complete(y)] for y, _ in paths)
    length = sum(np.sqrt(levels(ball[0], y[:-1], y[1:])).sum() for y in known)
    time = sum(t[-1] - t[0] for _, t in paths)
    return float(time * np.pi / max(length, np.pi / 10 * len(paths)))


def _long_runs(predictor: Predictor, replays: list[Stretch], period: float) -> Iterator[Array]:
    """The replays, continued: a chaotic system's rare excursions are missing from short data."""
    if layout_of(predictor.system).inputs:
        return
    for z, _, drives in replays:
        periods = SETTINGS.periods // len(replays)
        times = period * np.linspace(0, periods, 32 * periods)
        with suppress(SimulationError):
            yield predictor.path(z[-1], times, **drives, rtol=1e-5, max_steps=500 * periods)[0]


def _typical(system: Any, data: Trajectories) -> QuadraticSystem:
    """The autonomous system at the first run's parameters and its mean inputs."""
    if not isinstance(system, GeneralSystem):
        return system
    u = data.inputs[0](data.times[0]).mean(axis=0) if data.inputs else []
    return system._frozen(np.append(u, [] if data.parameters is None else data.parameters[0]))


def _aimed(guard: GuardField, system: QuadraticSystem, points: Array) -> GuardField:
    """`guard`, aimed at a side of the data from which far starts are taken in, and stay."""
    y = points[spread(len(points), 500)] - guard.center
    y = y[(radii := np.sqrt(levels(guard.Q, 0 * guard.center, y))) > 0] / radii[radii > 0, None]
    f = system.rhs(guard.center + SETTINGS.inner * y)
    # Likeliest are the directions in which data lie near the edge, and the flow points inward.
    speed = np.sqrt(levels(guard.Q, 0 * guard.center, f))
    promise = radii[radii > 0] - np.sum(y @ guard.Q * f, axis=1) / np.maximum(speed, 1e-300)
    rays = np.random.default_rng(0).normal(size=(SETTINGS.starts, system.n))
    rays = np.linalg.solve(np.linalg.cholesky(guard.Q).T, rays.T / np.linalg.norm(rays, axis=1)).T
    starts = guard.center + 2 * SETTINGS.outer * rays
    times = np.append(0, np.linspace(0.5, 1, 300)) * SETTINGS.trial / guard.rate

    def is_lost(trial: GuardField, start: Array) -> bool:
        with suppress(SimulationError):
            path = watched(system, Watch(trial)).simulate(start, times, rtol=1e-4, max_steps=5000)
            return bool(trial.V(path[1:]).max() > trial.inner)
        return True

    best, fewest = guard, len(starts) + 1
    for _ in range(SETTINGS.aims):
        if not (fewest and np.isfinite(promise).any()):
            break
        trial, lost = replace(guard, aim=SETTINGS.turn * (aim := y[promise.argmax()])), 0
        promise = np.where(y @ guard.Q @ aim > 0.9, -np.inf, promise)  # its neighbours are alike
        for start in starts:
            if (lost := lost + is_lost(trial, start)) >= fewest:
                break
        else:
            best, fewest = trial, lost
    return best
