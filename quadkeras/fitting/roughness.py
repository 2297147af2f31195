"""Telling rough data from clean ones, by their differences of high order.

Those of a smooth signal fade as the order rises, and those of noise do not. Nor do those at a sharp
front, but a front passes, while noise is everywhere. Outliers and a coarse sensor's steps are rare
too, so they are known by their shapes.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import correlate1d
from scipy.special import binom

from quadkeras.fitting.runs import Runs
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class RoughnessRules:
    """When data count as rough. Sizes are shares of a state's standard deviation.

    Attributes:
        samples: only this many of each run's first samples are looked at.
        order: of the differences, if the runs are long enough.
        persistence: noise keeps more than this share of its size as the order rises by one.
        min_noise: noise whose median difference is below this size is ignored.
        min_size: among a basis's modes, each counts as at least this share of the largest.
        leak: the share of the roughest mode's differences that may show in the leading ones.
        quiet: the least ratio of the lowest decile of noise's differences to their median. A normal
            variable has 0.19.
        stretch: noise in only a part of the data must last this many samples.
        noisy_stretches: and it must fill this share of such stretches.
        min_jump: smaller outliers and steps are ignored.
        spike: the share of the squared differences round an outlier that it alone explains.
        max_slow_noise: past this size, slow noise cannot be told from the motion.
        plateau: its differences grow by less than this factor when the stride doubles.
        tails: the range of the highest decile of noise over its median. A normal variable has 2.4,
            and a sine wave 1.4.
        echo: the most that smoothed noise correlates with itself, well after it first does not.
        spans: to tell that, a record must last this many times as long as that takes.
    """

    samples: int = 20_000
    order: int = 8
    persistence: float = 0.84
    min_noise: float = 3e-4
    min_size: float = 0.01
    leak: float = 0.02
    quiet: float = 0.04
    stretch: int = 64
    noisy_stretches: float = 0.1
    min_jump: float = 2e-3
    spike: float = 0.999
    max_slow_noise: float = 0.15
    plateau: float = 2.0
    tails: tuple[float, float] = (1.9, 3.0)
    echo: float = 0.35
    spans: int = 30


_RULES = RoughnessRules()


def is_rough(runs: Runs, same_units: bool = False) -> bool:
    """Tell whether the data have gaps, noise from one sample to the next, outliers or steps.

    Disturbances of the states count as noise. So do uneven times, for which the test errs towards
    yes.

    Args:
        runs: the data.
        same_units: whether the states are the modes of a basis.
    """
    if any(np.isnan(run.x).any() for run in runs):
        return True
    for records, size in _columns(runs, same_units):
        if any(_has_step(x, size) for x in records):
            return True
        long = [x for x in records if len(x) > _RULES.order]
        if not long:
            continue
        if _is_noise(*_two_orders(long, _RULES.order), size):
            return True
        if any(_has_outlier(x, size) for x in long):
            return True
    return False


def seems_rough(runs: Runs, same_units: bool = False) -> bool:
    """Tell whether the data show signs of noise that quick, clean dynamics could show too.

    Those are slow noise, noise in only some stretches, and noise in runs too short for `is_rough`.
    The arguments are as there, and the runs have no gaps.
    """
    order = int(np.median([len(run) for run in runs])) - 1
    for records, size in _columns(runs, same_units):
        if 2 <= order < _RULES.order and _is_noise(*_two_orders(records, order), size):
            return True
        if _has_noisy_stretches(records, size) or _has_slow_noise(records, size):
            return True
    return False


def is_smoothed_noise(residuals: Array, x: Array) -> bool:
    """Tell whether a regression's residuals are noise that a low-pass filter has left.

    Such noise is normal, is quicker than the state, and never repeats itself. What a wrong model
    leaves of clean data comes in bursts, or returns with the state.

    Args:
        residuals: of one state's slopes, in order of time.
        x: that state's samples.
    """
    if not _has_normal_tails(abs(residuals)):
        return False
    correlation = _autocorrelation(residuals)
    memory = np.argmax(correlation <= 0)
    state_memory = np.argmax(_autocorrelation(x) <= 0)
    if _RULES.spans * memory > len(residuals) or 2 * memory > state_memory:
        return False
    return bool(abs(correlation[4 * memory :]).max() < _RULES.echo)


def noise_share(runs: Runs) -> float:
    """Return about the largest share of a state's deviation that is white noise, or else 0."""
    records = [run.x[: _RULES.samples] for run in runs]
    differences = scaled_differences(records, _RULES.order)
    if not len(differences):
        return 0.0
    return float(np.max(np.median(differences, axis=0) / np.concatenate(records).std(axis=0)))


def scaled_differences(records: list[Array], order: int) -> Array:
    """Return the absolute differences of an `order`, scaled so that white noise keeps its size.

    Args:
        records: arrays with a row for each sample. No difference spans two of them.
        order: how many times they are differenced.

    Returns:
        The differences of all records, end to end.
    """
    # The squares of the binomial coefficients of order k sum to C(2k, k).
    noise_gain = math.comb(2 * order, order) ** 0.5
    return np.concatenate([abs(np.diff(x, order, axis=0)) for x in records]) / noise_gain


def _columns(runs: Runs, same_units: bool) -> list[tuple[list[Array], float]]:
    """Return the states to test: for each, its samples in each run, and the size to judge it by."""
    records = [run.x[: _RULES.samples] for run in runs]
    sizes = np.concatenate(records).std(axis=0)
    if same_units:
        # Noise shows in all modes alike, while the weak ones may just be too fast for the samples.
        sizes = np.full(min(len(sizes), 2), _size_of_modes(records, sizes))
    return [([x[:, state] for x in records], size) for state, size in enumerate(sizes)]


def _size_of_modes(records: list[Array], sizes: Array) -> float:
    """Return the size by which to judge the noise in a basis's leading pair of modes.

    It is the weakest mode's, unless some modes are too fast for the samples. Those leak into the
    leading pair, where only more than that leak counts as noise.
    """
    weakest = max(sizes.min(), _RULES.min_size * sizes.max())
    differences = scaled_differences(records, _RULES.order)
    if not len(differences):
        return weakest
    leak = _RULES.leak * np.median(differences, axis=0).max()
    return max(weakest, leak / _RULES.min_noise)


def _two_orders(records: list[Array], order: int) -> tuple[Array, Array]:
    """Return the differences of an `order`, and as many of the order below."""
    records = [x for x in records if len(x) > order]
    lower = scaled_differences([x[1:] for x in records], order - 1)
    return scaled_differences(records, order), lower


def _is_noise(differences: Array, lower: Array, size: float) -> Array:
    """Mark the rows of `differences` that matter, persist from the `lower` order and never rest."""
    decile, median = np.quantile(differences, [0.1, 0.5], axis=-1)
    matters = median > _RULES.min_noise * size
    persists = median > _RULES.persistence * np.median(lower, axis=-1)
    return matters & persists & (decile > _RULES.quiet * median)


def _has_noisy_stretches(records: list[Array], size: float) -> bool:
    """Say whether enough stretches of one state are noisy from end to end."""
    count = sum(max(len(x) - _RULES.order, 0) for x in records) // _RULES.stretch
    if not count:
        return False
    differences, lower = _two_orders(records, _RULES.order)
    shape = (count, _RULES.stretch)
    is_noisy = _is_noise(np.resize(differences, shape), np.resize(lower, shape), size)
    return bool(is_noisy.mean() >= _RULES.noisy_stretches)


def _has_slow_noise(records: list[Array], size: float) -> bool:
    """Say whether every second, fourth, … sample of one state is noisy, and hardly more so later.

    Clean motion also looks like noise once the stride is too long for it. But its differences then
    grow steeply with the stride, until they are as large as the state.
    """
    level = None
    while True:
        records = [x[::2] for x in records if len(x) > 2 * _RULES.order]
        if sum(len(x) - _RULES.order for x in records) < _RULES.stretch / 2:
            return False
        differences, lower = _two_orders(records, _RULES.order)
        median = np.median(differences)
        if median > _RULES.max_slow_noise * size:
            return False
        is_noise = _is_noise(differences, lower, size) and _has_normal_tails(differences)
        if is_noise and level is not None and median < _RULES.plateau * level:
            return True
        level = median if is_noise else None


def _has_normal_tails(sizes: Array) -> bool:
    """Say whether absolute values are spread about as those of a normal variable are."""
    median, top = np.quantile(sizes, [0.5, 0.9])
    least, most = _RULES.tails
    return bool(least * median < top < most * median)


def _autocorrelation(x: Array) -> Array:
    """Return the correlation of a series with itself, at each lag from 0 on."""
    spectrum = np.fft.rfft(x - x.mean(), 2 * len(x))
    covariance = np.fft.irfft(abs(spectrum) ** 2)[: len(x)]
    return covariance / max(covariance[0], 1e-300)


def _has_outlier(x: Array, size: float) -> bool:
    """Say whether one sample alone explains the differences round it."""
    order = _RULES.order
    places = np.arange(order + 1)
    pattern = (-1.0) ** places * binom(order, places)
    differences = np.diff(x, order)
    if len(differences) <= order:
        return False
    inner = slice(order // 2, -order // 2)
    heights = correlate1d(differences, pattern)[inner] / (pattern @ pattern)
    squares = correlate1d(differences**2, np.ones(order + 1))[inner]
    explains = heights**2 * (pattern @ pattern) > _RULES.spike * squares
    return bool((explains & (abs(heights) > _RULES.min_jump * size)).any())


def _has_step(x: Array, size: float) -> bool:
    """Say whether a state stands still, jumps and stands still again, as a coarse sensor does."""
    changes = abs(np.diff(x))
    is_alone = (changes[:-2] == 0) & (changes[2:] == 0)
    return bool((changes[1:-1][is_alone] > _RULES.min_jump * size).any())
