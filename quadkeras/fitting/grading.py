"""Graded runs: those whose steps lengthen throughout, as on a logarithmic grid.

Such a grid follows a process that slows down. Its late slopes are tiny, yet they move the state as
far as the early ones, so it is the change over each step that a regression must explain. Each slope
therefore gets a weight in proportion to its step, which is kept as `Run.slope_weights`.
"""

from dataclasses import dataclass, replace

import numpy as np

from quadkeras.fitting.roughness import scaled_differences
from quadkeras.fitting.runs import Run, Runs, complete
from quadkeras.fitting.smoothing import with_guesses


@dataclass(frozen=True)
class GradingRules:
    """Which runs are graded, and how far their late steps may count.

    Attributes:
        min_samples: a shorter run shows no trend in its steps.
        min_growth: the last steps are more than this many times the first.
        min_trend: the steps' logarithms correlate with their numbers by more than this.
        fair_motion: a step counts as moving from this share of the largest squared change.
        max_weighted_noise: a long step magnifies the errors in a fast state, so the weights are
            capped where a weight times the noise reaches this.
        cap_range: bounds that cap. Above it, a Gram matrix would lose the early rows to rounding.
    """

    min_samples: int = 4
    min_growth: float = 4.0
    min_trend: float = 0.8
    fair_motion: float = 0.05
    max_weighted_noise: float = 0.01
    cap_range: tuple[float, float] = (30.0, 1e6)


_RULES = GradingRules()


def is_graded(run: Run) -> bool:
    """Tell whether a run's steps lengthen steadily from its start to its end."""
    if len(run) < _RULES.min_samples:
        return False
    log_steps = np.log(np.diff(run.t))
    log_growth = log_steps[-2:].max() - log_steps[:2].min()
    if log_growth <= np.log(_RULES.min_growth):
        return False
    trend = np.corrcoef(log_steps, np.arange(len(log_steps)))[0, 1]
    return bool(trend > _RULES.min_trend)


def guessed(runs: Runs) -> list[Run]:
    """Smooth runs by `with_guesses`: against time, or against the sample's number if graded."""
    if not all(is_graded(run) for run in runs):
        return with_guesses(runs)
    evenly_spaced = [replace(run, t=np.arange(len(run), dtype=float)) for run in runs]
    smoothed = with_guesses(evenly_spaced)
    return [replace(new, t=old.t) for new, old in zip(smoothed, runs, strict=True)]


def with_slope_weights(runs: Runs) -> list[Run]:
    """Give scaled runs a regression weight for each sample, if all of them are graded.

    The weight is the local step over the shortest step in which a state moves fairly, up to a cap
    that the noise sets.

    Returns:
        The runs with those weights as `slope_weights`; unchanged if any is not graded.
    """
    if not all(is_graded(run) for run in runs):
        return list(runs)
    steps = [np.gradient(run.t) for run in runs]
    changes = [np.gradient(run.guess, axis=0) for run in runs]
    motion = np.concatenate([np.nansum(change**2, axis=1) for change in changes])
    is_moving = motion >= _RULES.fair_motion * motion.max()
    unit_step = np.concatenate(steps)[is_moving].min()

    cap = np.clip(_RULES.max_weighted_noise / (_noise_level(runs) + 1e-300), *_RULES.cap_range)
    weights = [np.minimum(step / unit_step, cap) for step in steps]
    return [replace(run, slope_weights=weight) for run, weight in zip(runs, weights, strict=True)]


def _noise_level(runs: Runs) -> float:
    """Estimate the noisiest state's noise; 1 if the runs are too short to tell."""
    # High differences keep white noise at its size, while a smooth signal fades.
    differences = scaled_differences([run.x for run in runs], order=8)
    differences = differences[complete(differences)]
    if not len(differences):
        return 1.0
    return float(np.median(differences, axis=0).max())
