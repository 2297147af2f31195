"""The one-step least-squares problem: slopes regressed on the terms."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg.blas import dgemm, dsyrk

from quadkeras.fitting.frame import Frame
from quadkeras.fitting.runs import Run, complete
from quadkeras.systems.driven import System
from quadkeras.systems.layout import Layout
from quadkeras.utils.typing import Array

# Features are made a chunk at a time: about this many numbers, which stay in the cache.
_CHUNK = 2**17
_LEAST_ROWS = 256
# Chunks are joined until they have a row for so many terms.
_TERMS_A_ROW = 8
_STRIP = 128
# The share of a ridge on the linear terms, which settles directions that the data never visit.
_LINEAR_RIDGE = 1e-4
# Simpson's weights amplify noise when one step is this many times the other.
_UNEVEN = 5


@dataclass(frozen=True, eq=False)
class Regression:
    """The loss `mean ‖Θ φ − slope‖²`, for coefficients `Θ` and the terms `φ` of a layout.

    Attributes:
        gram: the mean of `φ φᵀ`.
        moments: the mean of `slope φᵀ`.
        layout: the terms.
        count: the number of samples.
        total: the mean of `‖slope‖²`.
    """

    gram: Array
    moments: Array
    layout: Layout
    count: int = 1
    total: float = 0.0

    @classmethod
    def of(cls, runs: Iterable[Run], known: "Regression | None" = None) -> "Regression":
        """Return that of `runs`, which are read once, together with those of a `known` one."""
        runs = iter(runs)
        first = next(runs)
        layout = first.layout
        if known is None:
            count = 0
            total = 0.0
            gram = np.zeros((layout.size, layout.size))
            moments = np.zeros((layout.n, layout.size))
        else:
            count = known.count
            total = count * known.total
            gram = count * known.gram
            moments = count * known.moments
        for features, slopes in _joined(equations(chain([first], runs))):
            if len(slopes):
                # BLAS adds in place, and fills only one triangle of the Gram matrix.
                gram = dsyrk(1.0, features, 1.0, gram.T, trans=True, overwrite_c=True).T
                moments = dgemm(1.0, features, slopes, 1.0, moments.T, True, overwrite_c=True).T
                count += len(slopes)
                total += float(np.sum(slopes**2))
        if count == 0:
            raise ValueError(
                "No two samples in a row are free of missing values, so no slope can be formed. "
                "Leave out the states that are mostly missing."
            )
        gram /= count
        return cls(mirrored(gram), moments / count, layout, count, total / count)

    def inside(self, frame: Frame) -> "Regression":
        """Return the same problem in a frame's coordinates, with errors measured there."""
        gram = frame.features(frame.features(self.gram, self.layout).T, self.layout).T
        return replace(self, gram=gram, moments=frame.features(frame.T @ self.moments, self.layout))

    def loss(self, system: System) -> float:
        """Return the mean squared error of the system's slopes."""
        table = system.coefficients
        return float(np.sum(table * (table @ self.gram - 2 * self.moments))) + self.total

    def with_ridge(self, ridge: float) -> "Regression":
        """Return this loss plus `ridge` times the sum of the squared nonlinear coefficients."""
        layout = self.layout
        is_nonlinear = layout.degrees.sum(axis=0)[: layout.width] >= 2
        weights = np.where(is_nonlinear, ridge, _LINEAR_RIDGE * ridge)
        # With parameters, the penalty is the mean of those at the corners of their box.
        corners = layout.to_corners.T @ layout.to_corners / layout.blocks
        gram = self.gram.copy()
        by_blocks = gram.reshape((layout.blocks, layout.width) * 2)
        term = np.arange(layout.width)
        by_blocks[:, term, :, term] += weights[:, None, None] * corners
        return replace(self, gram=gram)

    def with_damping(self, weight: float, rate: float) -> "Regression":
        """Return this loss plus `weight ‖A + rate I‖²`, less a constant.

        Modes that the data hardly excite then decay at that `rate`, and the others do not notice.
        With parameters, `A` is that in the middle of their box.
        """
        layout = self.layout
        at_middle = layout.to_corners.mean(axis=0)
        states = np.arange(layout.n)
        gram = self.gram.copy()
        by_blocks = gram.reshape((layout.blocks, layout.width) * 2)
        by_blocks[:, 1 + states, :, 1 + states] += weight * np.outer(at_middle, at_middle)
        moments = self.moments.copy()
        moments_by_blocks = moments.reshape(layout.n, layout.blocks, -1)
        moments_by_blocks[states, :, 1 + states] -= weight * rate * at_middle
        return replace(self, gram=gram, moments=moments)


def mirrored(matrix: Array) -> Array:
    """Return `matrix`, with its lower triangle copied over the upper one in place."""
    # A strip at a time, since a whole transpose would miss the cache at every number.
    for first in range(0, len(matrix), _STRIP):
        last = first + _STRIP
        corner = matrix[first:last, first:last]
        np.copyto(corner, corner.T, where=~np.tri(len(corner), dtype=bool))
        matrix[first:last, last:] = matrix[last:, first:last].T
    return matrix


def equations(runs: Iterable[Run]) -> Iterator[tuple[Array, Array]]:
    """Yield chunks of terms `(k, p)`, and of the slopes `(k, n)` that they should explain."""
    for run in runs:
        size = max(_CHUNK // run.layout.size, _LEAST_ROWS)
        if run.slopes is not None:
            for first in range(0, len(run), size):
                chunk = run[first : first + size]
                slopes = run.slopes[first : first + size]
                known = complete(chunk.guess + slopes)
                features, slopes = _weighted(chunk, _features(chunk), slopes)
                yield features[known], slopes[known]
            continue
        quadrature = _over_single_steps if run.layout.inputs else _over_pairs_of_steps
        for part in _unbroken(run.guess):
            # Chunks overlap by two samples, so that no pair of steps is lost.
            for first in range(part.start, max(part.stop - 2, part.start + 1), size):
                chunk = run[first : min(first + size + 2, part.stop)]
                yield _weighted(chunk, *quadrature(chunk))


def _joined(chunks: Iterable[tuple[Array, Array]]) -> Iterator[tuple[Array, Array]]:
    """Join the chunks of short runs of many terms, since each costs a pass over the Gram matrix."""
    waiting: list[tuple[Array, Array]] = []
    rows = 0
    for chunk in chunks:
        waiting.append(chunk)
        rows += len(chunk[0])
        if rows >= chunk[0].shape[1] // _TERMS_A_ROW:
            yield _stacked(waiting)
            waiting = []
            rows = 0
    if waiting:
        yield _stacked(waiting)


def _stacked(chunks: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    if len(chunks) == 1:
        return chunks[0]
    features, slopes = zip(*chunks, strict=True)
    return np.concatenate(features), np.concatenate(slopes)


def _weighted(run: Run, features: Array, slopes: Array) -> tuple[Array, Array]:
    """Multiply each row by the run's weight for the sample at its middle, if there are any."""
    if run.slope_weights is None:
        return features, slopes
    first = (len(run) - len(slopes)) // 2
    weights = run.slope_weights[first : first + len(slopes), None]
    return weights * features, weights * slopes


def _features(run: Run) -> Array:
    return run.layout.features(run.guess, None if run.drive is None else run.drive.at(run.clock))


def _unbroken(x: Array) -> list[slice]:
    """Return the stretches of two or more samples without a missing value."""
    edges = np.flatnonzero(np.diff(complete(x), prepend=False, append=False))
    return [slice(a, b) for a, b in edges.reshape(-1, 2) if b - a > 1]


def _over_single_steps(run: Run) -> tuple[Array, Array]:
    """Return the mean terms and slopes over each step, since an input may jump at any sample."""
    assert run.drive is not None
    x = run.guess
    middles = CubicSpline(run.t, x)((run.t[:-1] + run.t[1:]) / 2)
    states = np.stack([x[:-1], middles, x[1:]], axis=1)
    features = run.layout.features(states, run.drive.over(run.clock[:-1], run.clock[1:]))
    simpson = np.array([1, 4, 1]) / 6
    return simpson @ features, np.diff(x, axis=0) / np.diff(run.t)[:, None]


def _over_pairs_of_steps(run: Run) -> tuple[Array, Array]:
    """Return the mean terms and slopes over pairs of steps, by Simpson's rule for uneven steps."""
    x = run.guess
    features = _features(run)
    h = np.diff(run.t)[:, None]
    if len(x) == 2:
        return features.mean(axis=0, keepdims=True), np.diff(x, axis=0) / h
    before = h[:-1]
    after = h[1:]
    span = before + after
    ratio = after / before
    # Very uneven steps take the trapezoid's weights.
    even = (ratio < _UNEVEN) & (ratio > 1 / _UNEVEN)
    first = np.where(even, (2 - ratio) / 6, before / span / 2)
    last = np.where(even, (2 - 1 / ratio) / 6, after / span / 2)
    mean = first * features[:-2] + (1 - first - last) * features[1:-1] + last * features[2:]
    return mean, (x[2:] - x[:-2]) / span
