"""Whether chaos excuses a model that loses track of a run. Being wrong does not."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.signal import correlate

from quadkeras.fitting.free_runs import simulate
from quadkeras.fitting.runs import Run, Runs, complete
from quadkeras.systems.driven import System
from quadkeras.systems.system import MAX_STEPS
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class Evidence:
    """What counts as chaos.

    Attributes:
        repeats: data that come this near to themselves after some time are periodic.
        span: of the model's own long run, in scaled time. It is cut into `legs`.
        growth: in that run, a nudge must grow by e to this power at least. Along a cycle or a
            torus it grows only as the time does.
        foresight: the Lyapunov times for which the model must keep track of the data.
        statistics: how far, in deviations, each state's mean and deviation in the data may lie
            outside those of the model's stretches of the same length.
    """

    repeats: float = 0.1
    span: float = 800.0
    legs: int = 16
    growth: float = 10.0
    foresight: float = 0.25
    statistics: float = 0.3


_RULES = Evidence()


def chaos(system: System, run: Run, start: Array, horizon: float) -> float | None:
    """If the data show chaos, how far the model's long-run statistics are off; 0 if they agree.

    The data must not repeat, the model must be chaotic (by the method of Benettin et al.,
    Meccanica 15, 1980), and it must follow them for a good part of a Lyapunov time.

    Args:
        system: in scaled units, as is the `horizon` for which it keeps track.
        run: the longest, with its inputs as they act.
        start: the system's state at its first sample.
    """
    if _repeats(run):
        return None
    span = run.t[-1] - run.t[0]
    long = (
        run if run.layout.inputs else _extended(run, max(_RULES.span, min(span, 4 * _RULES.span)))
    )
    edges = np.unique(np.linspace(0, len(long) - 1, _RULES.legs + 1).astype(int))
    nudge, growth, path = np.ones(len(start)), [], []
    for first, last in pairwise(edges):
        twins = start + np.outer([0, 1e-6], nudge / np.linalg.norm(nudge))
        own, other = simulate(
            system,
            [replace(long[first : last + 1], smooth=x[None]) for x in twins],
            1e-9,
            MAX_STEPS,
        )
        if not np.isfinite([own, other]).all():
            return None
        start, nudge = own[-1], other[-1] - own[-1] + 1e-300
        growth.append(np.log(np.linalg.norm(nudge) / 1e-6 + 1e-300))
        path.append(own[:-1, : run.x.shape[1]])
    # An onset amplifies too, so the first legs do not count.
    late = growth[len(growth) // 4 :]
    exponent = np.mean(late) * len(growth) / (long.t[-1] - long.t[0])
    if sum(late) < _RULES.growth or exponent * horizon < _RULES.foresight:
        return None
    length = int((long.t - long.t[0]).searchsorted(span))
    return _disagreement(run.x, np.concatenate(path), length)


def longest(runs: Runs) -> Run:
    """The longest run, from its first complete sample."""
    run = max(runs, key=lambda run: complete(run.guess[:-1]).sum())
    return run[int(np.argmax(complete(run.guess))) :]


def _extended(run: Run, span: float) -> Run:
    t = np.arange(0, span, 0.2)
    unit = (run.clock[-1] - run.clock[0]) / (run.t[-1] - run.t[0])
    return Run(np.empty((len(t), run.x.shape[1])), t, drive=run.drive, clock=unit * t)


def _repeats(run: Run) -> bool:
    """Whether the run's second half is nearly itself again, after it has been far from itself."""
    t = np.linspace((run.t[0] + run.t[-1]) / 2, run.t[-1], 8192)
    seen = complete(run.guess)
    x = np.transpose([np.interp(t, run.t[seen], column) for column in run.guess[seen].T[:10]])
    x -= x.mean(axis=0)
    energy, half = np.cumsum(np.sum(x**2, axis=1)), len(t) // 2
    products = sum(correlate(column, column)[len(t) - 1 :] for column in x.T)
    both = energy[::-1] + energy[-1] - np.append(0, energy[:-1])
    apart = (1 - 2 * products / (both + 1e-300))[:half]
    away = np.maximum.accumulate(apart) > 0.5
    return bool((apart[away] < _RULES.repeats**2 / 2).any())


def _disagreement(data: Array, path: Array, length: int) -> float:
    length = min(length, len(path))
    stretches = [path[k : k + length] for k in np.linspace(0, len(path) - length, 32).astype(int)]
    models = np.array([[x.mean(axis=0), x.std(axis=0)] for x in stretches])
    own = np.array([np.nanmean(data, axis=0), np.nanstd(data, axis=0)])
    outside = np.maximum(models.min(axis=0) - own, own - models.max(axis=0))
    worst = float((outside / np.maximum(own[1], 0.1 * own[1].max())).max())
    return worst if worst > _RULES.statistics else 0.0
