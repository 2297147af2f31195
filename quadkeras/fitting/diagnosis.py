"""Cheap checks on scaled data that tell why no model fits them, or why its terms are not unique."""

from dataclasses import replace

import numpy as np

from quadkeras.fitting.regression import equations
from quadkeras.fitting.runs import Run, Runs, complete, typical_step
from quadkeras.fitting.subspace import linear_start
from quadkeras.fitting.thinning import thinned
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array

_SAMPLES, _MOST_TERMS = 4000, 300


def slope_cause(runs: Runs) -> str | None:
    """Why the slopes are no quadratic function of the states, if they clearly are not.

    `"nonlinear"`: another function of the states explains most of what is left, on stretches that
    it has not seen. `"memory"`: none does, but what is left is predictable from its own past.
    """
    runs, rng = [run for run in thinned(runs, _SAMPLES) if len(run) > 2], np.random.default_rng(0)
    if not runs or (layout := runs[0].layout).size > _MOST_TERMS:
        return None
    x, slopes, features = (np.concatenate(part) for part in zip(*map(_sampled, runs), strict=True))
    x, slopes, features = (
        part[complete(slopes + x[:, : layout.n])] for part in (x, slopes, features)
    )
    if len(x) < 4 * layout.size:
        return None
    left = _unseen(features, slopes)
    if np.sum(left**2) < 1e-4 * np.sum(slopes**2):
        return None
    x = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300) / np.sqrt(x.shape[1])
    count = min(len(x) // 8, 60)
    bends = np.tanh(x @ rng.normal(size=(x.shape[1], count)) + rng.normal(size=count))
    if np.sum(_unseen(np.hstack([features, bends]), slopes) ** 2) < 0.25 * np.sum(left**2):
        return "nonlinear"
    return "memory" if np.sum(left[1:] * left[:-1]) > 0.5 * np.sum(left**2) else None


def is_held(runs: Runs) -> bool:
    """Whether inputs that are interpolated explain the steps clearly better when they are held."""
    runs = [replace(run, smooth=None) for run in thinned(runs, _SAMPLES)]
    signals = [run.drive.signal if run.drive else None for run in runs]
    if runs[0].layout.size > _MOST_TERMS or any(s is None or s.hold or s.function for s in signals):
        return False
    held = [
        replace(run, drive=replace(run.drive, signal=Signal(s.values, s.times, "hold")))
        for run, s in zip(runs, signals, strict=True)
        if run.drive and s
    ]
    losses = []
    for each in (runs, held):
        rows = list(equations([replace(run, slopes=None) for run in each]))
        if not rows:
            return False
        features, slopes = map(np.concatenate, zip(*rows, strict=True))
        losses.append(np.sum((slopes - features @ np.linalg.lstsq(features, slopes)[0]) ** 2))
    # By a likelihood ratio that chance does not reach.
    return bool(losses[1] < min(0.9, np.exp(-30 / len(slopes))) * losses[0])


def dead_time(runs: Runs, misfit: float) -> Array | None:
    """The inputs' delays, if with them a mere linear model errs far less than `misfit`."""
    layout = runs[0].layout
    if not layout.inputs or layout.size > _MOST_TERMS:
        return None
    try:
        linear = linear_start(thinned(runs, _SAMPLES), layout.n)
    except (ArithmeticError, np.linalg.LinAlgError):
        return None
    return linear.delay if linear.delay.any() and linear.error < 0.6 * misfit else None


def constant_sum(runs: Runs) -> Array | None:
    """The weights of a sum of two or more scaled states that is constant but for noise, if any."""
    some = thinned(runs, _SAMPLES)
    x, guess = (np.concatenate([getattr(run, name) for run in some]) for name in ("x", "guess"))
    x, guess = (part[complete(x + guess)] for part in (x, guess))
    moving = guess.std(axis=0) > 1e-9 if len(x) > 3 * x.shape[1] else np.zeros(x.shape[1], bool)
    if moving.sum() < 2:
        return None
    sizes = guess[:, moving].std(axis=0)
    weights = np.zeros(len(moving))
    weights[moving] = np.linalg.eigh(np.corrcoef(guess[:, moving].T))[1][:, 0] / sizes
    varies, noise = np.std(guess @ weights), np.std((x - guess) @ weights)
    if varies > min(1e-4 + noise / 2, 0.05):
        return None
    weights[moving] *= abs(weights[moving] * sizes) > min(0.02, 10 * varies + 1e-9)
    return weights


def is_coarse(runs: Runs) -> bool:
    """Whether there are fewer than about eight samples an oscillation."""
    return typical_step(runs) > 0.8


def _sampled(run: Run) -> tuple[Array, Array, Array]:
    """The states with the drives, the slopes, and the terms."""
    drives = np.empty((len(run), 0)) if run.drive is None else run.drive.at(run.clock)
    slopes = np.gradient(run.guess, run.t, axis=0, edge_order=2)
    return np.hstack([run.guess, drives]), slopes, run.layout.features(run.guess, drives)


def _unseen(features: Array, slopes: Array) -> Array:
    """What a regression leaves of each stretch of `slopes`, when it is fitted to the others."""
    fold, left = np.arange(len(slopes)) * 12 // len(slopes) % 4, np.empty_like(slopes)
    for out in np.eye(4, dtype=bool)[:, fold]:
        gram = features[~out].T @ features[~out]
        gram += np.diag(1e-7 * np.diag(gram) + 1e-30)
        left[out] = slopes[out] - features[out] @ np.linalg.solve(
            gram, features[~out].T @ slopes[~out]
        )
    return left
