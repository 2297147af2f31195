"""Runs whose steps lengthen throughout, as on a logarithmic grid.

Such a grid follows a process that slows down. Its late slopes are tiny, yet they move the state as
far as the early ones, so it is the change over each step that a regression must explain.
"""

from dataclasses import dataclass, replace

import numpy as np

from quadkeras.fitting.runs import Run, Runs, complete
from quadkeras.fitting.smoothing import with_guesses


@dataclass(frozen=True)
class Grading:
    """Which runs are graded, and how far their late steps may count.

    Attributes:
        growth: the last steps are this many times the first, and correlate with that `trend`.
        swamp: a long step magnifies the errors in a fast state. A pace times them is at most this.
        paces: bound that limit. Above them, a Gram matrix would lose the early rows to rounding.
    """

    growth: float = 4.0
    trend: float = 0.8
    swamp: float = 0.01
    paces: tuple[float, float] = (30.0, 1e6)


_RULES = Grading()


def is_graded(run: Run) -> bool:
    if len(run) < 4:
        return False
    steps = np.log(np.diff(run.t))
    grows = steps[-2:].max() - steps[:2].min() > np.log(_RULES.growth)
    return bool(grows and np.corrcoef(steps, np.arange(len(steps)))[0, 1] > _RULES.trend)


def guessed(runs: Runs) -> list[Run]:
    """`with_guesses`. Graded runs are smooth in their samples' numbers, and not in time."""
    if not all(map(is_graded, runs)):
        return with_guesses(runs)
    even = with_guesses([replace(run, t=np.arange(len(run), dtype=float)) for run in runs])
    return [replace(found, t=run.t) for found, run in zip(even, runs, strict=True)]


def paced(runs: Runs) -> list[Run]:
    """Scaled `runs`, with their steps as their `pace` if all are graded.

    Its unit is the first step in which a state moves by a fair share of the most.
    """
    if not all(map(is_graded, runs)):
        return list(runs)
    steps = [np.gradient(run.t) for run in runs]
    moves = np.concatenate([np.nansum(np.gradient(r.guess, axis=0) ** 2, axis=1) for r in runs])
    unit = np.concatenate(steps)[moves >= 0.05 * moves.max()].min()
    # High differences keep white noise at its size, while a smooth signal fades.
    jitter = np.vstack([abs(np.diff(run.x, 8, axis=0)) for run in runs]) / 12870**0.5
    error = np.median(jitter, axis=0).max() if len(jitter := jitter[complete(jitter)]) else 1.0
    most = np.clip(_RULES.swamp / (error + 1e-300), *_RULES.paces)
    paces = (np.minimum(step / unit, most) for step in steps)
    return [replace(run, pace=pace) for run, pace in zip(runs, paces, strict=True)]
