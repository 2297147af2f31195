"""A small dense quadratic program with one matrix inequality.

Its matrices span twelve orders of magnitude and it is solved hundreds of times in a fit, which
rules out first-order methods and the overhead of a modelling layer.
"""

from functools import cache

import numpy as np

from quadkeras.fitting.native import compiled, plain
from quadkeras.systems import terms
from quadkeras.utils.typing import Array


@cache
def symmetric_basis(n: int) -> Array:
    """An orthonormal basis of the symmetric matrices, one flattened matrix a row."""
    basis = np.zeros((n * (n + 1) // 2, n, n))
    i, j = terms.pairs(n)
    rows = np.arange(len(basis))
    basis[rows, i, j] = basis[rows, j, i] = np.where(i == j, 1.0, np.sqrt(0.5))
    return basis.reshape(len(basis), -1)


@cache
def _entries(side: int, blocks: int) -> Array:
    """The row and the column of each of a vector's entries, in its block-diagonal matrix."""
    return np.hstack([np.array(terms.pairs(side), np.int64) + k * side for k in range(blocks)])


def cone_multiplier(slack: Array, response: Array, blocks: int = 1) -> Array:
    """The `λ ⪰ 0` for which `slack + response @ λ` is `⪰ 0` and orthogonal to `λ`.

    A vector is `blocks` matrices in `symmetric_basis`, and `response` is positive semidefinite.
    This is a primal-dual interior-point method with the HKM direction and Mehrotra's corrector.
    """
    side = int(np.sqrt(2 * len(slack) / blocks))
    matrices = (slack.reshape(blocks, -1) @ symmetric_basis(side)).reshape(blocks, side, side)
    if np.linalg.eigvalsh(matrices).min() >= 0:
        return np.zeros_like(slack)
    at = _entries(side, blocks)
    softness = np.sort(response.diagonal())[len(slack) // 4] + 1e-12 * response.trace() + 1e-100
    s = np.linalg.norm(slack) * (at[0] == at[1])
    multiplier = 10 / softness * s
    _follow_path(plain(slack), plain((response + response.T) / 2), at, s, multiplier)
    return multiplier


@compiled
def _follow_path(slack: Array, response: Array, at: Array, s: Array, multiplier: Array) -> None:
    """Move `s` and `multiplier` along the central path, until they are exact to rounding."""
    m, n, size = len(slack), at[1, -1] + 1, _dot(slack, slack)
    inverse, normal = np.empty((n, n)), np.empty((m, m))
    residual, step, change = np.empty(m), np.empty(m), np.empty(m)
    for _ in range(60):
        gap, work = _dot(s, multiplier), 0.0
        for a in range(m):
            pushed = _dot(response[a], multiplier)
            residual[a], work = slack[a] + pushed - s[a], work + multiplier[a] * pushed
        if gap < 1e-6 * work and _dot(residual, residual) < 1e-18 * size:
            return
        factor, S = _matrix(multiplier, at), _matrix(s, at)
        _decompose(factor)
        for i in range(n):
            for j in range(n):
                inverse[i, j] = i == j
            _solve(factor, inverse[i])
        for a in range(m):
            i, j = at[0, a], at[1, a]
            for b in range(a + 1):
                p, q = at[0, b], at[1, b]
                both = inverse[j, p] * S[i, q] + inverse[j, q] * S[i, p]
                both += inverse[i, p] * S[j, q] + inverse[i, q] * S[j, p]
                normal[a, b] = response[a, b] + _half(i, j) * _half(p, q) * both
        _decompose(normal)
        aim = np.zeros((n, n))
        for corrects in (False, True):
            for a in range(m):
                i, j = at[0, a], at[1, a]
                step[a] = _half(i, j) * (aim[i, j] + aim[j, i]) - s[a] - residual[a]
            _solve(normal, step)
            for a in range(m):
                change[a] = residual[a] + _dot(response[a], step)
            length = 0.95 * _room(s, change, at, _room(multiplier, step, at, 1 / 0.95))
            if length == 0:  # on the boundary, to rounding
                return
            if not corrects:
                left = 0.0
                for a in range(m):
                    left += (s[a] + length * change[a]) * (multiplier[a] + length * step[a])
                centre = min(max((left / gap) * (left / gap), 1e-3), 1.0) * gap / n
                aim = np.dot(_matrix(step, at), _matrix(change, at))
                for i in range(n):
                    for j in range(n):
                        aim[i, j] = centre * (i == j) - length * aim[i, j]
                aim = np.dot(inverse, aim)
        for a in range(m):
            s[a] += length * change[a]
            multiplier[a] += length * step[a]


@compiled
def _room(vector: Array, step: Array, at: Array, most: float) -> float:
    """The share of a `step`, up to `most`, that keeps a matrix positive definite. By bisection."""
    inside, outside, trial, moved = 0.0, most, most, np.empty(len(vector))
    while outside - inside > 0.005 * outside > 1e-14:
        for a in range(len(vector)):
            moved[a] = vector[a] + trial * step[a]
        if _decompose(_matrix(moved, at)):
            inside = trial
        else:
            outside = trial
        trial = (inside + outside) / 2
    return inside


@compiled
def _decompose(matrix: Array) -> bool:
    """Overwrite the lower triangle by `L` and `D` of `L D Lᵀ`. Says whether it is definite."""
    definite, scaled = True, np.empty(len(matrix))
    for i in range(len(matrix)):
        for j in range(i + 1):
            total, row = matrix[i, j], matrix[j]
            for k in range(j):
                total -= scaled[k] * row[k]
            scaled[j], matrix[i, j] = total, total / matrix[j, j] if j < i else total
        definite &= 0 < matrix[i, i] < np.inf
    return definite


@compiled
def _solve(factor: Array, x: Array) -> None:
    """Overwrite `x` by the solution of a system that has been through `_decompose`."""
    for i in range(len(x)):
        total = x[i]
        for k in range(i):
            total -= factor[i, k] * x[k]
        x[i] = total
    for i in range(len(x)):
        x[i] /= factor[i, i]
    for i in range(len(x) - 1, 0, -1):
        known = x[i]
        for k in range(i):
            x[k] -= factor[i, k] * known


@compiled
def _matrix(vector: Array, at: Array) -> Array:
    matrix = np.zeros((at[1, -1] + 1, at[1, -1] + 1))
    for a in range(len(vector)):
        i, j = at[0, a], at[1, a]
        matrix[i, j] += _half(i, j) * vector[a]
        matrix[j, i] += _half(i, j) * vector[a]
    return matrix


@compiled
def _dot(one: Array, other: Array) -> float:
    """NumPy's would take seconds to compile."""
    total = 0.0
    for a in range(len(one)):
        total += one[a] * other[a]
    return total


@compiled
def _half(i: int, j: int) -> float:
    """A matrix of `symmetric_basis` is this times `eᵢ eⱼᵀ + eⱼ eᵢᵀ`."""
    return 0.5 if i == j else 0.5**0.5
