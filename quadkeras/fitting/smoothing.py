"""A first guess at the true states behind noisy, gappy samples, by penalised splines.

Each state gets a P-spline: a cubic B-spline with a knot for each usual sampling step, whose
coefficients `c` minimise `‖y − B c‖² + penalty × ‖third differences of c‖²`. Cross-validation picks
the penalty, and also finds the outliers.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline
from scipy.ndimage import maximum_filter1d, median_filter

from quadkeras.fitting.runs import Run, Runs
from quadkeras.fitting.thinning import thinned
from quadkeras.utils.typing import Array

# The standard deviation of a normal variable, over its median absolute value.
NORMAL_SCALE = 1.4826


@dataclass(frozen=True)
class SplineRules:
    """How the splines are chosen.

    Attributes:
        penalties: those that cross-validation tries.
        folds: of the cross-validation. They take the samples in turn.
        samples: long data choose their penalties on this many.
        min_steps_per_sample: runs of two or three samples fall below it, and are not smoothed.
        widest_gap: the widest gap that is bridged, in a state's usual steps.
        reach: the curve also holds this many usual steps from any sample.
        outlier_rounds: the most rounds of cross-validation, each without the outliers found so far.
        outlier_deviations: an outlier errs by more than this many robust standard deviations.
        min_outlier: it also errs by more than this share of the state's mean absolute deviation.
        median_window: an outlier stands out from the median of this many samples.
        peak_window: it also has the largest error among this many.
    """

    penalties: tuple[float, ...] = tuple(10.0 ** np.arange(-5, 9))
    folds: int = 4
    samples: int = 10_000
    min_steps_per_sample: float = 0.7
    widest_gap: int = 12
    reach: float = 1.5
    outlier_rounds: int = 4
    outlier_deviations: float = 6.0
    min_outlier: float = 0.05
    median_window: int = 5
    peak_window: int = 7


_RULES = SplineRules()
_DEGREE = 3
# Slight penalties on a spline's first differences and on its size, which keep its system definite.
_SLOPE_RIDGE = 1e-7
_VALUE_RIDGE = 1e-10
# Above this penalty they grow with it, so that rounding does not lose them.
_LARGE_PENALTY = 1e3


class _Smoothed(NamedTuple):
    """One state along all runs, end to end.

    Attributes:
        samples: the data, with NaN in place of the outliers.
        curve: the spline, with NaN where no sample is near.
        penalties: the chosen penalty alone, or all candidates if there was nothing to smooth.
    """

    samples: Array
    curve: Array
    penalties: Array


def penalties_of(runs: Runs) -> list[Array]:
    """Return each state's penalties to try. Long data choose one here, on some of their samples."""
    n = runs[0].x.shape[1]
    candidates = np.array(_RULES.penalties)
    if sum(len(run) for run in runs) <= 2 * _RULES.samples:
        return [candidates] * n
    subset = thinned(runs, _RULES.samples)
    return [_smooth_state(subset, state, candidates).penalties for state in range(n)]


def with_guesses(runs: Runs, penalties: list[Array] | None = None) -> list[Run]:
    """Remove the outliers from runs, and give each a smooth guess at its states.

    Args:
        runs: the data, with NaN for missing values.
        penalties: for each state, those to choose among. By default, `penalties_of(runs)`.

    Returns:
        The runs, with NaN for the outliers in `x`, and with the splines as `smooth`. That is NaN
        where no sample is near enough.
    """
    lengths = [len(run) for run in runs]
    shape = (sum(lengths), runs[0].x.shape[1])
    samples = np.empty(shape)
    curves = np.empty(shape)
    for state, candidates in enumerate(penalties or penalties_of(runs)):
        smoothed = _smooth_state(runs, state, candidates)
        samples[:, state] = smoothed.samples
        curves[:, state] = smoothed.curve

    boundaries = np.cumsum(lengths)[:-1]
    by_run = zip(runs, np.split(samples, boundaries), np.split(curves, boundaries), strict=True)
    return [replace(run, x=x, smooth=curve) for run, x, curve in by_run]


def _smooth_state(runs: Runs, state: int, penalties: Array) -> _Smoothed:
    """Fit the spline of one state, with the best of the `penalties` and without its outliers."""
    y = np.concatenate([run.x[:, state] for run in runs])
    measured = np.isfinite(y)
    steps = np.concatenate([np.diff(_measured_times(run, state)) for run in runs])
    too_short = not len(steps) or len(steps) < _RULES.min_steps_per_sample * measured.sum()
    if too_short or np.ptp(y[measured]) == 0:
        return _Smoothed(y, y, penalties)

    usual_step = float(np.median(steps))
    median = np.median(y[measured])
    scale = abs(y[measured] - median).mean()
    values = np.where(measured, (y - median) / scale, 0.0)
    # A run's ends can only be extrapolated, which is no test of them.
    is_interior = np.concatenate([_is_interior(len(run)) for run in runs])

    spline = _Spline(runs, usual_step)
    penalty, trusted = _cross_validate(spline, values, measured, is_interior, penalties)
    chosen = np.array([penalty])
    curve = median + scale * spline.fits(values, trusted, chosen)[0]
    is_covered = np.concatenate([_is_near_samples(run, state, usual_step) for run in runs])
    return _Smoothed(np.where(trusted, y, np.nan), np.where(is_covered, curve, np.nan), chosen)


def _cross_validate(
    spline: "_Spline", values: Array, measured: Array, is_interior: Array, penalties: Array
) -> tuple[float, Array]:
    """Choose a penalty and find the outliers, in turn, by the errors on left-out samples.

    Args:
        spline: the basis along all runs.
        values: one state's centred and scaled samples.
        measured: a mask of those that are not missing.
        is_interior: a mask of those that may be taken for outliers.
        penalties: the candidates.

    Returns:
        The best penalty, and a mask of the measured samples that are no outliers.
    """
    # A smooth curve misses a kink too, but only an outlier stands out from its neighbours.
    local_median = median_filter(values[measured], _RULES.median_window, mode="nearest")
    spikes = np.zeros(len(values))
    spikes[measured] = abs(values[measured] - local_median)

    fold_of = np.cumsum(measured) % _RULES.folds
    trusted = measured.copy()
    for _ in range(_RULES.outlier_rounds):
        errors = np.zeros((len(penalties), len(values)))
        for fold in range(_RULES.folds):
            left_out = fold_of == fold
            fits = spline.fits(values, trusted & ~left_out, penalties)
            errors[:, left_out] = abs(fits - values)[:, left_out]
        # Square roots keep outliers from choosing the penalty.
        best = int(np.argmin(np.sqrt(errors[:, trusted]).mean(axis=1)))
        outliers = is_interior & _is_outlier(errors[best], spikes, trusted)
        if not outliers.any():
            break
        trusted &= ~outliers
    return penalties[best], trusted


def _is_outlier(errors: Array, spikes: Array, trusted: Array) -> Array:
    """Mark the trusted samples that are far from both the spline and their neighbours.

    Args:
        errors: each sample's distance from the spline that was fitted without it.
        spikes: each sample's distance from the median of its neighbours.
        trusted: a mask of the samples that still count.
    """
    errors = errors * trusted
    limit = _RULES.outlier_deviations * NORMAL_SCALE * np.median(errors[trusted])
    limit = max(limit, _RULES.min_outlier)
    is_far = (errors > limit) & (spikes > limit / 2)
    # An outlier also spoils the predictions of its neighbours, but less than its own.
    is_peak = errors >= maximum_filter1d(errors, _RULES.peak_window)
    return is_far & is_peak


def _is_interior(length: int) -> Array:
    """Mark the samples of a run that are more than a step and a half or so from its ends."""
    return abs(np.linspace(-1, 1, length)) < 1 - 3 / length


def _measured_times(run: Run, state: int) -> Array:
    """Return the times at which a state is not missing."""
    return run.t[np.isfinite(run.x[:, state])]


def _is_near_samples(run: Run, state: int, usual_step: float) -> Array:
    """Mark the run's times that lie in a narrow gap of this state's samples, or next to one."""
    times = np.concatenate([[-np.inf], _measured_times(run, state), [np.inf]])
    following = np.searchsorted(times, run.t)
    since_last = run.t - times[following - 1]
    until_next = times[following] - run.t
    in_narrow_gap = since_last + until_next <= _RULES.widest_gap * usual_step
    next_to_sample = np.minimum(since_last, until_next) <= _RULES.reach * usual_step
    return in_narrow_gap | next_to_sample


class _Spline:
    """Cubic B-splines on even knots, with a penalty on the coefficients' third differences.

    The runs lie end to end on one axis, and share no coefficient, so one banded solve fits all.

    Args:
        runs: give the times of the samples.
        step: the time between knots.
    """

    def __init__(self, runs: Runs, step: float) -> None:
        positions = []
        runs_of_coefficients = []
        count = 0
        for index, run in enumerate(runs):
            # Long pauses are shortened, so that they cost few knots.
            strides = np.minimum(np.diff(run.t) / step, 2 * _RULES.widest_gap)
            along_run = np.concatenate([[0], np.cumsum(strides)])
            positions.append(count + along_run)
            own_count = int(along_run[-1]) + _DEGREE + 1
            runs_of_coefficients.append(np.full(own_count, index))
            count += own_count
        run_of = np.concatenate(runs_of_coefficients)

        knots = np.arange(-_DEGREE, count + 1, dtype=float)
        self.design = BSpline.design_matrix(np.concatenate(positions), knots, _DEGREE)
        self.roughness = _difference_penalty([-1, 3, -3, 1], run_of)
        # This settles runs with too few samples for a parabola. The last band is the diagonal.
        self.ridge = _SLOPE_RIDGE * _difference_penalty([-1, 1], run_of)
        self.ridge[-1] += _VALUE_RIDGE

    def fits(self, values: Array, use: Array, penalties: Array) -> Array:
        """Fit the `values` in the mask `use`, and return the splines `(penalties, all samples)`."""
        design = self.design[use]
        gram = _upper_bands(design.T @ design)
        moments = design.T @ values[use]
        curves = []
        for penalty in penalties:
            ridge = (1 + penalty / _LARGE_PENALTY) * self.ridge
            coefficients = linalg.solveh_banded(gram + penalty * self.roughness + ridge, moments)
            curves.append(self.design @ coefficients)
        return np.array(curves)


def _difference_penalty(stencil: list[int], run_of: Array) -> Array:
    """Return the bands of `Dᵀ D`, where `D` applies `stencil` to the coefficients within each run.

    Args:
        stencil: the weights of a finite difference.
        run_of: for each coefficient, the run that it belongs to.
    """
    order = len(stencil) - 1
    shape = (len(run_of) - order, len(run_of))
    D = sparse.diags_array(np.array(stencil, float), offsets=range(order + 1), shape=shape)
    within_one_run = run_of[:-order] == run_of[order:]
    D = D.tocsr()[within_one_run]
    return _upper_bands(D.T @ D)


def _upper_bands(matrix: sparse.csr_array) -> Array:
    """Return a symmetric banded matrix in the storage that `solveh_banded` takes."""
    return np.array([np.pad(matrix.diagonal(k), (k, 0)) for k in range(_DEGREE, -1, -1)])
