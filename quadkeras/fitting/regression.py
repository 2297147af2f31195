"""The one-step least-squares problem: slopes regressed on monomials."""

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
_CHUNK, _LEAST_ROWS = 2**17, 256


@dataclass(frozen=True, eq=False)
class Regression:
    """The loss `mean ‖Θ φ − slope‖²`, through the means of `φ φᵀ`, `slope φᵀ` and `‖slope‖²`."""

    gram: Array
    moments: Array
    layout: Layout
    count: int = 1
    total: float = 0.0

    @classmethod
    def of(cls, runs: Iterable[Run], known: "Regression | None" = None) -> "Regression":
        """That of `runs`, which are read once, together with those of a `known` one."""
        layout = (first := next(runs := iter(runs))).layout
        if known is None:
            gram, moments = np.zeros((layout.size,) * 2), np.zeros((layout.n, layout.size))
            count, total = 0, 0.0
        else:
            count, total = known.count, known.count * known.total
            gram, moments = count * known.gram, count * known.moments
        for features, slopes in equations(chain([first], runs)):
            if len(slopes):
                gram = dsyrk(1.0, features, 1.0, gram.T, trans=True, overwrite_c=True).T
                moments = dgemm(1.0, features, slopes, 1.0, moments.T, True, overwrite_c=True).T
                count, total = count + len(slopes), total + float(np.sum(slopes**2))
        if count == 0:
            raise ValueError(
                "No two samples in a row are free of missing values, so no slope can be formed. "
                "Leave out the states that are mostly missing."
            )
        gram /= count
        return cls(mirrored(gram), moments / count, layout, count, total / count)

    def inside(self, frame: Frame) -> "Regression":
        """The same problem in a frame's coordinates, with errors measured there."""
        gram = frame.features(frame.features(self.gram, self.layout).T, self.layout).T
        return replace(self, gram=gram, moments=frame.features(frame.T @ self.moments, self.layout))

    def loss(self, system: System) -> float:
        table = system.coefficients
        return float(np.sum(table * (table @ self.gram - 2 * self.moments))) + self.total

    def with_ridge(self, ridge: float) -> "Regression":
        """This loss plus `ridge` times the sum of the squared quadratic coefficients."""
        layout = self.layout
        # The trace of a ridge on the other terms settles directions that the data never visit.
        weights = np.where(layout.degrees.sum(axis=0) == 2, ridge, 1e-4 * ridge)[: layout.width]
        corners = layout.to_corners.T @ layout.to_corners / layout.blocks
        gram, k = self.gram.copy(), np.arange(layout.width)
        gram.reshape((layout.blocks, layout.width) * 2)[:, k, :, k] += (
            weights[:, None, None] * corners
        )
        return replace(self, gram=gram)


def mirrored(matrix: Array) -> Array:
    """`matrix`, with its lower triangle copied over the upper one in place."""
    np.copyto(matrix, matrix.T, where=~np.tri(len(matrix), dtype=bool))
    return matrix


def equations(runs: Iterable[Run]) -> Iterator[tuple[Array, Array]]:
    """Chunks of features `(k, p)` and of the slopes `(k, n)` that they should explain."""
    for run in runs:
        size = max(_CHUNK // run.layout.size, _LEAST_ROWS)
        if run.slopes is not None:
            for k in range(0, len(run), size):
                chunk, slopes = run[k : k + size], run.slopes[k : k + size]
                known = complete(chunk.guess + slopes)
                features, slopes = _paced(chunk, _features(chunk), slopes)
                yield features[known], slopes[known]
            continue
        rule = _forced if run.layout.inputs else _integrated
        for part in _unbroken(run.guess):
            for k in range(part.start, max(part.stop - 2, part.start + 1), size):
                chunk = run[k : min(k + size + 2, part.stop)]
                yield _paced(chunk, *rule(chunk))


def _paced(run: Run, features: Array, slopes: Array) -> tuple[Array, Array]:
    if run.pace is None:
        return features, slopes
    weights = run.pace[(len(run) - len(slopes)) // 2 :][: len(slopes), None]
    return weights * features, weights * slopes


def _features(run: Run) -> Array:
    return run.layout.features(run.guess, None if run.drive is None else run.drive.at(run.clock))


def _forced(run: Run) -> tuple[Array, Array]:
    """Mean features and slopes over single steps, since an input may jump at any sample."""
    assert run.drive is not None
    x, t = run.guess, run.t
    states = np.stack([x[:-1], CubicSpline(t, x)((t[:-1] + t[1:]) / 2), x[1:]], axis=1)
    features = run.layout.features(states, run.drive.over(run.clock[:-1], run.clock[1:]))
    return np.array([1, 4, 1]) / 6 @ features, np.diff(x, axis=0) / np.diff(t)[:, None]


def _unbroken(x: Array) -> list[slice]:
    """The stretches of two or more samples without a missing value."""
    edges = np.flatnonzero(np.diff(complete(x), prepend=False, append=False))
    return [slice(a, b) for a, b in edges.reshape(-1, 2) if b - a > 1]


def _integrated(run: Run) -> tuple[Array, Array]:
    """Mean monomials and mean slopes over pairs of steps, by Simpson's rule for uneven steps."""
    x, features, h = run.guess, _features(run), np.diff(run.t)[:, None]
    if len(x) == 2:
        return features.mean(axis=0, keepdims=True), np.diff(x, axis=0) / h
    before, after = h[:-1], h[1:]
    span, ratio = before + after, after / before
    # Simpson's weights amplify noise when one step dwarfs the other; the trapezoid's do not.
    even = (ratio < 5) & (ratio > 1 / 5)
    first = np.where(even, (2 - ratio) / 6, before / span / 2)
    last = np.where(even, (2 - 1 / ratio) / 6, after / span / 2)
    mean = first * features[:-2] + (1 - first - last) * features[1:-1] + last * features[2:]
    return mean, (x[2:] - x[:-2]) / span
