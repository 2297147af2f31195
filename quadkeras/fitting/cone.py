"""A small dense quadratic program with one matrix inequality.

Its matrices span twelve orders of magnitude and it is solved hundreds of times in a fit, which
rules out first-order methods and the overhead of a modelling layer.
"""

from functools import cache

import numpy as np
from scipy.linalg import lapack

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
def _block_basis(side: int, blocks: int) -> Array:
    singles, n = symmetric_basis(side).reshape(-1, side, side), side * blocks
    return np.vstack([np.kron(np.diag(e), singles).reshape(-1, n * n) for e in np.eye(blocks)])


def cone_multiplier(slack: Array, response: Array, blocks: int = 1) -> Array:
    """The `λ ⪰ 0` for which `slack + response @ λ` is `⪰ 0` and orthogonal to `λ`.

    A vector is `blocks` matrices in `symmetric_basis`, and `response` is positive semidefinite.
    This is a primal-dual interior-point method with the HKM direction and Mehrotra's corrector.
    """
    side = int(np.sqrt(2 * len(slack) / blocks))
    n, basis = side * blocks, _block_basis(side, blocks)

    def matrix(vector: Array) -> Array:
        return (vector @ basis).reshape(n, n)

    if np.linalg.eigvalsh(matrix(slack))[0] >= 0:
        return np.zeros_like(slack)
    size, unit, stack = np.linalg.norm(slack), np.eye(n), basis.reshape(-1, n, n)
    softness = np.sort(response.diagonal())[len(slack) // 4] + 1e-12 * response.trace() + 1e-100
    s = size * basis @ unit.ravel()
    multiplier = 10 / softness * s
    for _ in range(60):
        pushed = response @ multiplier
        residual, gap = slack + pushed - s, s @ multiplier
        if gap < 1e-6 * (multiplier @ pushed) and residual @ residual < (1e-9 * size) ** 2:
            break
        # At these sizes NumPy's wrappers would take longer than LAPACK does.
        L, S = matrix(multiplier), matrix(s)
        _, inverse, failed = lapack.dposv(L, unit)
        coupling = (inverse @ stack @ S).reshape(len(s), -1) @ basis.T
        *factor, singular = lapack.dgetrf(response + coupling)
        aim, length = np.zeros_like(s), 0.0
        for corrects in (False, True):
            step = lapack.dgetrs(*factor, aim - s - residual)[0]
            slack_step = residual + response @ step
            dL, dS = matrix(step), matrix(slack_step)
            (one, _, bad), (other, _, worse) = (
                lapack.dsygv(dL, L, jobz="N"),
                lapack.dsygv(dS, S, jobz="N"),
            )
            if failed or singular or bad or worse:  # on the boundary, to rounding
                return multiplier
            length = 0.95 / max(-one[0], -other[0], 0.95)
            if not corrects:
                share = (s + length * slack_step) @ (multiplier + length * step) / gap
                centre = min(max(share**2, 1e-3), 1.0) * gap / n
                aim = basis @ (inverse @ (centre * unit - length * dL @ dS)).ravel()
        s, multiplier = s + length * slack_step, multiplier + length * step
    return multiplier
