"""Telling whether a model loses track of a run because of chaos, or because it is wrong."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from quadkeras.fitting.free_runs import simulate
from quadkeras.fitting.runs import Run
from quadkeras.fitting.turbulence import is_periodic
from quadkeras.systems.driven import System
from quadkeras.systems.system import MAX_STEPS
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class ChaosRules:
    """What counts as chaos. Times are scaled.

    Attributes:
        duration: the model's own long run is as long as the data, within these bounds.
        step: between the samples of that run.
        segments: it is cut into this many, and the perturbation is renormalised after each.
        perturbation: the distance of the neighbouring trajectory at a segment's start.
        rtol: the integrator's, far below that distance.
        loose_rtol: the integrator's, for statistics alone.
        min_log_growth: the perturbation must grow by e to this power at least. Along a cycle or a
            torus it grows only as the time does.
        farthest: the model's long run must stay within this many times the data's size.
        stretches: how many of the model's stretches, each as long as the data, are compared.
        tolerance: how far, in standard deviations, each state's mean and standard deviation in the
            data may lie outside the range of those stretches.
        min_deviation: in that unit, a state counts as at least this share of the largest.
    """

    duration: tuple[float, float] = (800.0, 3200.0)
    step: float = 0.2
    segments: int = 16
    perturbation: float = 1e-6
    rtol: float = 1e-9
    loose_rtol: float = 1e-6
    min_log_growth: float = 10.0
    farthest: float = 10.0
    stretches: int = 32
    tolerance: float = 0.3
    min_deviation: float = 0.1


_RULES = ChaosRules()
# Keeps a norm above 0, even once it has been squared.
_TINY = 1e-150


def chaos(system: System, run: Run, start: Array) -> float | None:
    """Test for chaos, and compare the model's long-run statistics with the data's.

    The data must not repeat, and the model's own long run must be bounded, with a largest Lyapunov
    exponent that is clearly positive.

    Args:
        system: the model, in scaled units.
        run: the longest run, with its inputs as they act after any dead time.
        start: the system's state at that run's first sample.

    Returns:
        None if chaos is not shown. Otherwise by how many standard deviations the statistics
        disagree, or 0 if they agree.
    """
    if is_periodic(run):
        return None
    data_duration = run.t[-1] - run.t[0]
    # Inputs are known only along the data.
    long_run = (
        run if run.layout.inputs else _blank_run(run, np.clip(data_duration, *_RULES.duration))
    )
    path = _chaotic_path(system, run, long_run, start)
    if path is None:
        return None
    data_length = int((long_run.t - long_run.t[0]).searchsorted(data_duration))
    disagreement = _disagreement(run.x, path, data_length)
    if not disagreement or run.layout.inputs:
        return disagreement

    # A short record's statistics are partly chance, which only a much longer run can show.
    duration = _RULES.stretches * min(data_duration, _RULES.duration[0])
    (path,) = simulate(
        system,
        [replace(_blank_run(run, duration), smooth=start[None])],
        _RULES.loose_rtol,
        MAX_STEPS,
    )
    if not np.isfinite(path).all():
        return disagreement
    return _disagreement(run.x, path[:, : run.x.shape[1]], data_length)


def _chaotic_path(system: System, data: Run, long_run: Run, start: Array) -> Array | None:
    """Return the measured states along `long_run`, if they stay near the `data` and are chaotic."""
    followed = _follow_perturbation(system, long_run, start)
    if followed is None:
        return None
    path, log_growths = followed
    if abs(path).max() > _RULES.farthest * np.nanmax(abs(data.x)):
        return None
    # A transient amplifies too, so the first quarter of the segments does not count.
    settled = log_growths[len(log_growths) // 4 :]
    return path if sum(settled) >= _RULES.min_log_growth else None


def _follow_perturbation(
    system: System, run: Run, start: Array
) -> tuple[Array, list[float]] | None:
    """Simulate two neighbouring trajectories, and renormalise their distance after each segment.

    This is the method of Benettin et al., Meccanica 15 (1980).

    Returns:
        The measured states along the unperturbed trajectory, and the logarithm of the distance's
        growth in each segment. None if a simulation diverges.
    """
    measured = run.x.shape[1]
    edges = np.unique(np.linspace(0, len(run) - 1, _RULES.segments + 1).astype(int))
    state = start
    separation = np.ones(len(start))
    paths = []
    log_growths = []
    for first, last in pairwise(edges):
        direction = separation / np.linalg.norm(separation)
        neighbour = state + _RULES.perturbation * direction
        # A simulation starts from the first row of a run's `smooth`.
        pair = [replace(run[first : last + 1], smooth=x[None]) for x in (state, neighbour)]
        path, neighbour_path = simulate(system, pair, _RULES.rtol, MAX_STEPS)
        if not np.isfinite([path, neighbour_path]).all():
            return None
        state = path[-1]
        separation = neighbour_path[-1] - state + _TINY
        log_growths.append(np.log(np.linalg.norm(separation) / _RULES.perturbation + _TINY))
        paths.append(path[:-1, :measured])
    return np.concatenate(paths), log_growths


def _blank_run(run: Run, duration: float) -> Run:
    """Return a run to simulate along: even times over `duration`, with the parameters of `run`."""
    t = np.arange(0, duration, _RULES.step)
    time_unit = (run.clock[-1] - run.clock[0]) / (run.t[-1] - run.t[0])
    return Run(np.empty((len(t), run.x.shape[1])), t, drive=run.drive, clock=time_unit * t)


def _disagreement(data: Array, path: Array, length: int) -> float:
    """Return how far the data's means and deviations lie outside those of stretches of `path`.

    The stretches have `length` samples. The result is in standard deviations of the data, and is 0
    within the tolerance.
    """
    length = min(length, len(path))
    firsts = np.linspace(0, len(path) - length, _RULES.stretches).astype(int)
    stretches = [path[first : first + length] for first in firsts]
    of_model = np.array([[x.mean(axis=0), x.std(axis=0)] for x in stretches])

    deviations = np.nanstd(data, axis=0)
    of_data = np.array([np.nanmean(data, axis=0), deviations])
    outside = np.maximum(of_model.min(axis=0) - of_data, of_data - of_model.max(axis=0))
    units = np.maximum(deviations, _RULES.min_deviation * deviations.max())
    worst = float((outside / units).max())
    return worst if worst > _RULES.tolerance else 0.0
