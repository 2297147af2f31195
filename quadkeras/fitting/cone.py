"""A small dense quadratic program with one matrix inequality.

Its matrices span twelve orders of magnitude and it is solved hundreds of times in a fit, which
rules out first-order methods and the overhead of a modelling layer.
"""

from functools import cache

import numpy as np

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


def cone_multiplier(slack: Array, response: Array, blocks: int = 1) -> Array:
    """The `λ ⪰ 0` for which `slack + response @ λ` is `⪰ 0` and orthogonal to `λ`.

    A vector is `blocks` matrices in `symmetric_basis`, and `response` is positive semidefinite.
    This is a primal-dual interior-point method with the HKM direction.
    """
    side = int(np.sqrt(2 * len(slack) / blocks))
    n, singles = side * blocks, symmetric_basis(side).reshape(-1, side, side)
    basis = np.vstack([np.kron(np.diag(e), singles).reshape(-1, n * n) for e in np.eye(blocks)])

    def matrix(vector: Array) -> Array:
        return (vector @ basis).reshape(n, n)

    if np.linalg.eigvalsh(matrix(slack))[0] >= 0:
        return np.zeros_like(slack)
    size, identity = np.linalg.norm(slack), basis @ np.eye(n).ravel()
    softness = np.quantile(np.diag(response), 0.25) + 1e-12 * np.trace(response) + 1e-100
    s, multiplier = size * identity, 10 * size / softness * identity
    shrink = 0.3
    for _ in range(60):
        residual = slack + response @ multiplier - s
        gap, cost = s @ multiplier, multiplier @ response @ multiplier
        if gap < 1e-6 * cost and np.linalg.norm(residual) < 1e-9 * size:
            break
        try:
            root = np.linalg.inv(np.linalg.cholesky(matrix(multiplier)))
            slack_root = np.linalg.inv(np.linalg.cholesky(matrix(s)))
            inverse = root.T @ root
            coupling = (inverse @ basis.reshape(-1, n, n) @ matrix(s)).reshape(len(s), -1) @ basis.T
            target = shrink * gap / n * basis @ inverse.ravel() - s
            step = np.linalg.solve(response + coupling, target - residual)
        except np.linalg.LinAlgError:  # on the boundary to rounding: as good as it gets
            break
        slack_step = residual + response @ step
        worst = min(
            np.linalg.eigvalsh(root @ matrix(step) @ root.T)[0],
            np.linalg.eigvalsh(slack_root @ matrix(slack_step) @ slack_root.T)[0],
        )
        length = 0.95 / max(-worst, 0.95)
        s, multiplier = s + length * slack_step, multiplier + length * step
        shrink = max((1 - length) ** 2, 0.05)
    return multiplier
