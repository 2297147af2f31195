"""A small dense quadratic program with one matrix inequality.

    minimise ½ λᵀ R λ + cᵀ λ   over   λ ⪰ 0

At the optimum, `s = c + R λ` is `⪰ 0` too, and `sᵀ λ = 0`. The vectors `λ`, `s` and `c` each hold a
block-diagonal symmetric matrix, by its coordinates in `symmetric_basis`. `Λ` and `S` are the
matrices of `λ` and `s`.

`R` spans twelve orders of magnitude and the program is solved hundreds of times in a fit, which
rules out first-order methods and the overhead of a modelling layer. The compiled functions use
plain loops, since NumPy's array operations take Numba seconds to compile.
"""

from functools import cache

import numpy as np

from quadkeras.fitting.native import compiled, plain
from quadkeras.systems import terms
from quadkeras.utils.typing import Array

_MAX_ITERATIONS = 60
# The iteration ends when `sᵀ λ` is below this share of `λᵀ R λ`.
_GAP_TOLERANCE = 1e-6
# For that, `‖c + R λ − s‖²` must also be below this share of `‖c‖²`.
_SQUARED_RESIDUAL_TOLERANCE = 1e-18
# A step goes at most this share of the way to the cone's boundary.
_BOUNDARY_FRACTION = 0.95
# The floor of Mehrotra's centring parameter.
_MIN_CENTRING = 1e-3
# The bisection for that boundary ends at this relative width, or when the width is rounding.
_BISECTION_TOLERANCE = 0.005
_MIN_BISECTION_WIDTH = 1e-14


@cache
def symmetric_basis(n: int) -> Array:
    """Return an orthonormal basis of the symmetric `n × n` matrices, one flattened matrix a row."""
    count = n * (n + 1) // 2
    i, j = terms.pairs(n)
    values = np.where(i == j, 1.0, np.sqrt(0.5))
    basis = np.zeros((count, n, n))
    basis[np.arange(count), i, j] = values
    basis[np.arange(count), j, i] = values
    return basis.reshape(count, -1)


def cone_multiplier(slack: Array, response: Array, blocks: int = 1) -> Array:
    """Solve the program, by a primal-dual interior-point method.

    It takes the HKM search direction, with Mehrotra's predictor and corrector.

    Args:
        slack: `c`, the value of the matrix inequality when its multiplier is zero.
        response: `R`, positive semidefinite: how that value changes with the multiplier.
        blocks: how many symmetric matrices of one size a vector holds.

    Returns:
        The `λ ⪰ 0` for which `slack + response @ λ` is `⪰ 0` and orthogonal to `λ`.
    """
    # A block has side (side + 1) / 2 entries.
    side = int(np.sqrt(2 * len(slack) / blocks))
    matrices = (slack.reshape(blocks, -1) @ symmetric_basis(side)).reshape(blocks, side, side)
    if np.linalg.eigvalsh(matrices).min() >= 0:
        return np.zeros_like(slack)

    # Both start as multiples of the identity, well inside the cone.
    entries = _entries(side, blocks)
    identity = np.where(entries[0] == entries[1], 1.0, 0.0)
    s = np.linalg.norm(slack) * identity
    lower_quartile = np.sort(response.diagonal())[len(slack) // 4]
    typical_response = lower_quartile + 1e-12 * response.trace() + 1e-100
    multiplier = 10 / typical_response * s

    symmetric_response = (response + response.T) / 2
    _follow_path(plain(slack), plain(symmetric_response), entries, s, multiplier)
    return multiplier


@cache
def _entries(side: int, blocks: int) -> Array:
    """Return `(2, length)`: the row and the column of each of a vector's entries, in its matrix."""
    in_block = np.array(terms.pairs(side), np.int64)
    return np.hstack([in_block + block * side for block in range(blocks)])


@compiled
def _follow_path(
    slack: Array, response: Array, entries: Array, s: Array, multiplier: Array
) -> None:
    """Move `s` and `multiplier` along the central path to the optimum, in place."""
    m = len(slack)
    n = entries[1, -1] + 1
    squared_slack = _dot(slack, slack)
    inverse = np.empty((n, n))  # Λ⁻¹
    newton = np.empty((m, m))
    residual = np.empty(m)
    multiplier_step = np.empty(m)
    s_step = np.empty(m)

    for _ in range(_MAX_ITERATIONS):
        gap = _dot(s, multiplier)
        curvature = 0.0  # λᵀ R λ
        for a in range(m):
            pushed = _dot(response[a], multiplier)
            residual[a] = slack[a] + pushed - s[a]
            curvature += multiplier[a] * pushed
        if (
            gap < _GAP_TOLERANCE * curvature
            and _dot(residual, residual) < _SQUARED_RESIDUAL_TOLERANCE * squared_slack
        ):
            return

        _invert(_matrix(multiplier, entries), inverse)
        _fill_newton_matrix(response, inverse, _matrix(s, entries), entries, newton)
        _decompose(newton)

        # The predictor aims at S = 0. The corrector reuses its factors, for a better target.
        target = np.zeros((n, n))
        for is_corrector in (False, True):
            for a in range(m):
                i, j = entries[0, a], entries[1, a]
                aim = _basis_scale(i, j) * (target[i, j] + target[j, i])
                multiplier_step[a] = aim - s[a] - residual[a]
            _solve(newton, multiplier_step)
            for a in range(m):
                s_step[a] = residual[a] + _dot(response[a], multiplier_step)

            room = _step_to_boundary(multiplier, multiplier_step, entries, 1 / _BOUNDARY_FRACTION)
            room = _step_to_boundary(s, s_step, entries, room)
            length = _BOUNDARY_FRACTION * room
            if length == 0:  # It is on the boundary, to rounding.
                return

            if not is_corrector:
                predicted_gap = 0.0
                for a in range(m):
                    predicted_s = s[a] + length * s_step[a]
                    predicted_gap += predicted_s * (multiplier[a] + length * multiplier_step[a])
                ratio = predicted_gap / gap
                centring = min(max(ratio * ratio, _MIN_CENTRING), 1.0)
                barrier = centring * gap / n
                # target = Λ⁻¹ (barrier I − length ΔΛ ΔS). In a function of its own, this rounds
                # differently when freshly compiled than when loaded from Numba's cache.
                target = np.dot(_matrix(multiplier_step, entries), _matrix(s_step, entries))
                for i in range(n):
                    for j in range(n):
                        identity = 1.0 if i == j else 0.0
                        target[i, j] = barrier * identity - length * target[i, j]
                target = np.dot(inverse, target)

        for a in range(m):
            s[a] += length * s_step[a]
            multiplier[a] += length * multiplier_step[a]


@compiled
def _fill_newton_matrix(
    response: Array, inverse: Array, S: Array, entries: Array, newton: Array
) -> None:
    """Write the lower triangle of `R + Λ⁻¹ ⊗ S`, a symmetric Kronecker product, to `newton`."""
    for a in range(len(newton)):
        i, j = entries[0, a], entries[1, a]
        for b in range(a + 1):
            p, q = entries[0, b], entries[1, b]
            product = inverse[j, p] * S[i, q] + inverse[j, q] * S[i, p]
            product += inverse[i, p] * S[j, q] + inverse[i, q] * S[j, p]
            newton[a, b] = response[a, b] + _basis_scale(i, j) * _basis_scale(p, q) * product


@compiled
def _step_to_boundary(vector: Array, step: Array, entries: Array, most: float) -> float:
    """Return the share of `step`, up to `most`, that keeps a matrix positive definite.

    It is found by bisection, with a factorisation as the test.
    """
    inside = 0.0
    outside = most
    trial = most
    moved = np.empty(len(vector))
    while outside - inside > _BISECTION_TOLERANCE * outside > _MIN_BISECTION_WIDTH:
        for a in range(len(vector)):
            moved[a] = vector[a] + trial * step[a]
        if _decompose(_matrix(moved, entries)):
            inside = trial
        else:
            outside = trial
        trial = (inside + outside) / 2
    return inside


@compiled
def _invert(matrix: Array, inverse: Array) -> None:
    """Write the inverse of a symmetric `matrix` to `inverse`. `matrix` is overwritten."""
    _decompose(matrix)
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            inverse[i, j] = 1.0 if i == j else 0.0
        _solve(matrix, inverse[i])


@compiled
def _decompose(matrix: Array) -> bool:
    """Factor a symmetric matrix as `L D Lᵀ`, and tell whether it is positive definite.

    Only the lower triangle is read. `L` overwrites it, with `D` on the diagonal.
    """
    definite = True
    row_times_D = np.empty(len(matrix))
    for i in range(len(matrix)):
        for j in range(i + 1):
            total = matrix[i, j]
            row = matrix[j]
            for k in range(j):
                total -= row_times_D[k] * row[k]
            row_times_D[j] = total
            matrix[i, j] = total / matrix[j, j] if j < i else total
        definite &= 0 < matrix[i, i] < np.inf
    return definite


@compiled
def _solve(factor: Array, x: Array) -> None:
    """Overwrite `x` by `(L D Lᵀ)⁻¹ x`, for a `factor` from `_decompose`."""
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
def _matrix(vector: Array, entries: Array) -> Array:
    """Return the block-diagonal symmetric matrix that a vector holds."""
    n = entries[1, -1] + 1
    matrix = np.zeros((n, n))
    for a in range(len(vector)):
        i, j = entries[0, a], entries[1, a]
        matrix[i, j] += _basis_scale(i, j) * vector[a]
        matrix[j, i] += _basis_scale(i, j) * vector[a]
    return matrix


@compiled
def _dot(left: Array, right: Array) -> float:
    """Return the inner product of two vectors."""
    total = 0.0
    for a in range(len(left)):
        total += left[a] * right[a]
    return total


@compiled
def _basis_scale(i: int, j: int) -> float:
    """Return the factor on `eᵢ eⱼᵀ + eⱼ eᵢᵀ` in a matrix of `symmetric_basis`."""
    return 0.5 if i == j else 0.5**0.5
