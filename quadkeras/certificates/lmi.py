"""A small semidefinite program, by Newton's method on a logarithmic barrier.

The programs here have few unknowns and dense blocks. A step then costs `k n³ + k² n²`, where a
conic solver factors a matrix of order `n² / 2`. Its answers are only candidates.
The method is that of Boyd and Vandenberghe, Convex Optimization, 2004, chapter 11.
"""

import numpy as np

from quadkeras.utils.typing import Array

_LEAST_GAP = 1e-13


def most_definite(blocks: list[Array], reach: float = 1e5) -> tuple[Array, float]:
    """Weights `x`, and about the largest `t`, with `Σ x_i block[i] ⪰ t I` in every block.

    Each block is `(k, m, m)` and symmetric. The first sum is held to a mean eigenvalue of 1. The
    weights move by at most `reach`, so that the barrier has a minimum. The search stops as soon as
    the sign of `t` is clear, well inside the feasible set.
    """
    traces = np.trace(blocks[0], axis1=1, axis2=2) / blocks[0].shape[1]
    if not traces @ traces > 1e-20:
        return np.zeros(len(traces)), -np.inf
    start, free = traces / (traces @ traces), np.linalg.svd(traces[None])[2][1:]
    blocks = [block for block in blocks if block.size]
    bases = [np.tensordot(start, block, 1) for block in blocks]
    least = float(min(np.linalg.eigvalsh(base)[0] for base in bases))
    if not len(free):
        return start, least
    slopes = [np.concatenate([np.tensordot(free, b, 1), -np.eye(b.shape[1])[None]]) for b in blocks]
    order = 1 + sum(map(len, bases))
    z = np.r_[np.zeros(len(free)), least - 1]  # The free weights, then t.
    gap = 1 + abs(least)
    for _ in range(150):
        try:
            step, decrement = _newton(bases, slopes, z, order / gap, reach)
        except np.linalg.LinAlgError:
            break
        z = z + step
        if decrement < 0.5:
            if gap < max(abs(z[-1]) / 2, _LEAST_GAP):
                break
            gap /= 20
    return start + z[:-1] @ free, float(z[-1])


def _newton(
    bases: list[Array], slopes: list[Array], z: Array, pull: float, reach: float
) -> tuple[Array, float]:
    """A step that lowers `−pull t − Σ log det`, and Newton's decrement."""
    k, x = len(z), np.r_[z[:-1], 0.0]
    room = reach**2 - x @ x
    gradient = 2 * x / room
    hessian = np.diag(np.r_[np.full(k - 1, 2 / room), 0.0]) + np.outer(gradient, gradient)
    gradient[-1] = -pull
    whitened = []
    for base, slope in zip(bases, slopes, strict=True):
        W = np.linalg.inv(np.linalg.cholesky(base + (z @ slope.reshape(k, -1)).reshape(base.shape)))
        flat = (W @ slope @ W.T).reshape(k, -1)
        gradient -= flat[:, :: len(base) + 1].sum(axis=1)
        hessian += flat @ flat.T
        whitened.append((flat, base.shape))
    scale = np.sqrt(np.diag(hessian))
    scaled = hessian / np.outer(scale, scale) + 1e-15 * np.eye(k)
    step = -np.linalg.solve(scaled, gradient / scale) / scale

    # Along the step, the barrier is a sum over these eigenvalues, so many lengths cost nothing.
    rates = np.concatenate([np.linalg.eigvalsh((step @ f).reshape(s)) for f, s in whitened])
    lengths = 2.0 ** np.arange(2, -20, -0.5)
    rooms = reach**2 - np.square(z[:-1] + lengths[:, None] * step[:-1]).sum(axis=1)
    slack = np.column_stack([1 + lengths[:, None] * rates, rooms / room])
    values = -pull * step[-1] * lengths - np.log(np.maximum(slack, 1e-300)).sum(axis=1)
    values[~(slack > 0).all(axis=1)] = np.inf
    if not values.min() < np.inf:
        raise np.linalg.LinAlgError("No step stays feasible.")
    return lengths[values.argmin()] * step, float(np.sqrt(abs(gradient @ step)))
