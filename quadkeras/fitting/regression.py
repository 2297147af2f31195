"""The one-step least-squares problem: slopes regressed on monomials."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from quadkeras.fitting.frame import Frame
from quadkeras.fitting.runs import Runs, complete
from quadkeras.systems import QuadraticSystem, terms
from quadkeras.typing import Array

_CHUNK = 2**21  # numbers held at a time, so that memory does not grow with the samples


@dataclass(frozen=True, eq=False)
class Regression:
    """The loss `mean ‖Θ φ − slope‖²`, through the means of `φ φᵀ` and of `slope φᵀ`."""

    gram: Array
    moments: Array

    @classmethod
    def of(cls, runs: Runs) -> "Regression":
        n = runs[0].x.shape[1]
        p = terms.term_count(n)
        gram, moments, count = np.zeros((p, p)), np.zeros((n, p)), 0
        for features, slopes in equations(runs):
            gram += features.T @ features
            moments += slopes.T @ features
            count += len(slopes)
        if count == 0:
            raise ValueError(
                "No two samples in a row are free of missing values, so no slope can be formed. "
                "Leave out the states that are mostly missing."
            )
        return cls(gram / count, moments / count)

    def inside(self, frame: Frame) -> "Regression":
        """The same problem in a frame's coordinates, with errors measured there."""
        M = frame.to_frame
        return Regression(M @ self.gram @ M.T, frame.T @ self.moments @ M.T)

    def loss(self, system: QuadraticSystem) -> float:
        """The loss of `system`, but for a constant."""
        table = system.coefficients
        return float(np.sum(table * (table @ self.gram - 2 * self.moments)))

    def with_ridge(self, ridge: float) -> "Regression":
        """This loss plus `ridge` times the sum of the squared quadratic coefficients."""
        n = len(self.moments)
        # The trace of a ridge on the other terms settles directions that the data never visit.
        weights = np.where(np.arange(len(self.gram)) > n, ridge, 1e-4 * ridge)
        return Regression(self.gram + np.diag(weights), self.moments)


def equations(runs: Runs) -> Iterator[tuple[Array, Array]]:
    """Chunks of monomials `(k, p)` and of the slopes `(k, n)` that they should explain."""
    size = max(_CHUNK // terms.term_count(runs[0].x.shape[1]), 16)
    for run in runs:
        x, t = run.guess, run.t
        if run.slopes is not None:
            known = complete(x + run.slopes)
            x, slopes = x[known], run.slopes[known]
            for k in range(0, len(x), size):
                yield terms.monomials(x[k : k + size]), slopes[k : k + size]
            continue
        for part in _unbroken(x):
            for k in range(part.start, max(part.stop - 2, part.start + 1), size):
                chunk = slice(k, min(k + size + 2, part.stop))
                yield _integrated(x[chunk], t[chunk])


def _unbroken(x: Array) -> list[slice]:
    """The stretches of two or more samples without a missing value."""
    edges = np.flatnonzero(np.diff(complete(x), prepend=False, append=False))
    return [slice(a, b) for a, b in edges.reshape(-1, 2) if b - a > 1]


def _integrated(x: Array, t: Array) -> tuple[Array, Array]:
    """Mean monomials and mean slopes over pairs of steps, by Simpson's rule for uneven steps."""
    features, h = terms.monomials(x), np.diff(t)[:, None]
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
