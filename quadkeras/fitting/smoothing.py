"""A first guess at the true states behind noisy, gappy samples, by penalised splines."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline
from scipy.ndimage import maximum_filter1d, median_filter

from quadkeras.fitting.runs import Run, Runs
from quadkeras.fitting.thinning import thinned
from quadkeras.utils.typing import Array

# The deviation of a normal variable, over its median absolute value.
NORMAL_SCALE = 1.4826


@dataclass(frozen=True)
class Smoothing:
    """How the splines are chosen.

    Attributes:
        penalties: those that cross-validation tries, in `folds`.
        samples: long data choose by this many.
        widest_gap: that is bridged, in a state's usual steps.
        least_size: a mode is rough only by a share of at least this much of the largest.
    """

    penalties: tuple[float, ...] = tuple(10.0 ** np.arange(-5, 9))
    folds: int = 4
    samples: int = 10_000
    widest_gap: int = 12
    least_size: float = 0.01


_RULES = Smoothing()


def is_rough(runs: Runs, same_units: bool = False) -> bool:
    """Whether values are missing, noisy or wild. It errs towards yes for uneven steps.

    `same_units` says that a tiny state matters little, as a basis's last modes do.
    """
    if any(np.isnan(run.x).any() for run in runs):
        return True
    long = [run.x[:20_000] for run in runs if len(run) > 8]
    if not long:
        return False
    size = np.concatenate(long).std(axis=0)
    if same_units:  # modes past the data's rank hold only rounding
        size = np.maximum(size, _RULES.least_size * size.max())
    # Scaled so that white noise keeps its size, while a smooth signal fades with the order.
    sixth, eighth = (
        np.concatenate([abs(np.diff(x, order, axis=0)) for x in long]) / gain
        for order, gain in ((6, 924**0.5), (8, 12870**0.5))
    )
    low, high = (np.quantile(part, [0.5, 0.97], axis=0) for part in (sixth, eighth))
    return bool(((high > 0.7 * low) & (high > 3e-4 * size)).any())


def penalties_of(runs: Runs) -> list[Array]:
    """Each state's penalties to try. Long data choose one beforehand, by some of their samples."""
    n, every = runs[0].x.shape[1], np.array(_RULES.penalties)
    if sum(map(len, runs)) <= 2 * _RULES.samples:
        return [every] * n
    some = thinned(runs, _RULES.samples)
    return [_smooth(some, state, every)[1] for state in range(n)]


def with_guesses(runs: Runs, penalties: list[Array] | None = None) -> list[Run]:
    """`runs` without wild values, and with a smooth guess wherever samples are near enough."""
    both = np.empty((2, sum(map(len, runs)), runs[0].x.shape[1]))
    for state, tried in enumerate(penalties or penalties_of(runs)):
        both[..., state] = _smooth(runs, state, tried)[0]
    parts = np.split(both, np.cumsum([len(run) for run in runs])[:-1], axis=1)
    return [replace(run, x=x, smooth=guess) for run, (x, guess) in zip(runs, parts, strict=True)]


def _smooth(runs: Runs, state: int, penalties: Array) -> tuple[Array, Array]:
    """One state's trusted samples with its smooth curve, and the best of the `penalties`."""
    y = np.concatenate([run.x[:, state] for run in runs])
    seen = np.isfinite(y)
    gaps = np.concatenate([np.diff(run.t[np.isfinite(run.x[:, state])]) for run in runs])
    if not len(gaps) or len(gaps) < 0.7 * seen.sum() or np.ptp(y[seen]) == 0:
        # Runs of two or three samples have nothing to smooth.
        return np.stack([y, y]), penalties
    step = float(np.median(gaps))
    middle = np.median(y[seen])
    size = abs(y[seen] - middle).mean()
    spline = _Spline(runs, step)
    values, trusted = np.where(seen, (y - middle) / size, 0.0), seen.copy()
    # A run's ends can only be extrapolated, which is no test of them.
    inner = np.concatenate([abs(np.linspace(-1, 1, len(run))) < 1 - 3 / len(run) for run in runs])
    # A smooth curve misses a kink too, but only an outlier stands out from its neighbours.
    spike = np.zeros(len(y))
    spike[seen] = abs(values[seen] - median_filter(values[seen], 5, mode="nearest"))
    fold = np.cumsum(seen) % _RULES.folds
    for _ in range(4):
        errors = np.zeros((len(penalties), len(y)))
        for k in range(_RULES.folds):
            fits = spline.fits(values, trusted & (fold != k), penalties)
            errors[:, fold == k] = abs(fits - values)[:, fold == k]
        # Square roots keep outliers from choosing the penalty.
        best = int(np.argmin(np.sqrt(errors[:, trusted]).mean(axis=1)))
        error = errors[best] * trusted
        limit = max(6 * NORMAL_SCALE * np.median(error[trusted]), 0.05)
        # An outlier also spoils the forecasts of its neighbours, but less than its own.
        wild = (
            inner & (np.minimum(error, 2 * spike) > limit) & (error >= maximum_filter1d(error, 7))
        )
        if not wild.any():
            break
        trusted &= ~wild
    chosen = penalties[best : best + 1]
    smooth = middle + size * spline.fits(values, trusted, chosen)[0]
    bridged = np.concatenate([_bridged(run, state, step) for run in runs])
    return np.where([trusted, bridged], [y, smooth], np.nan), chosen


def _bridged(run: Run, state: int, step: float) -> Array:
    """Which of the run's times lie close enough to this state's samples."""
    times = np.concatenate([[-np.inf], run.t[np.isfinite(run.x[:, state])], [np.inf]])
    after = np.searchsorted(times, run.t)
    behind, ahead = run.t - times[after - 1], times[after] - run.t
    return (behind + ahead <= _RULES.widest_gap * step) | (np.minimum(behind, ahead) <= 1.5 * step)


class _Spline:
    """Cubic splines on even knots, one stretch a run, with a penalty on third differences."""

    def __init__(self, runs: Runs, step: float) -> None:
        positions, owners, used = [], [], 0
        for k, run in enumerate(runs):
            # Long pauses are shortened, so that they cost no knots.
            strides = np.minimum(np.diff(run.t) / step, 2 * _RULES.widest_gap)
            along = np.concatenate([[0], np.cumsum(strides)])
            positions.append(used + along)
            owners.append(np.full(int(along[-1]) + 4, k))
            used += len(owners[-1])
        self.design = BSpline.design_matrix(np.concatenate(positions), np.arange(-3.0, used + 1), 3)
        owner = np.concatenate(owners)

        def roughness(stencil: list[int]) -> Array:
            order = len(stencil) - 1
            shape = (used - order, used)
            rows = sparse.diags_array(
                np.array(stencil, float), offsets=range(order + 1), shape=shape
            )
            rows = rows.tocsr()[owner[:-order] == owner[order:]]
            return _bands(rows.T @ rows)

        self.rough = roughness([-1, 3, -3, 1])
        # This settles runs with too few samples for a parabola.
        self.anchor = 1e-7 * roughness([-1, 1])
        self.anchor[-1] += 1e-10

    def fits(self, values: Array, use: Array, penalties: Array) -> Array:
        """The splines through the `use`d values at all times, a row for each penalty."""
        design = self.design[use]
        gram, moments = _bands(design.T @ design), design.T @ values[use]
        return np.array(
            [
                self.design
                @ linalg.solveh_banded(gram + p * self.rough + (1 + p / 1e3) * self.anchor, moments)
                for p in penalties
            ]
        )


def _bands(matrix: sparse.csr_array) -> Array:
    return np.array([np.pad(matrix.diagonal(k), (k, 0)) for k in (3, 2, 1, 0)])
