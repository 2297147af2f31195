"""A small semidefinite program, by Newton's method on a logarithmic barrier.

The programs here have few unknowns and dense blocks. A step then costs `k n³ + k² n²`, where a
conic solver factors a matrix of order `n² / 2`. Its answers are only candidates.
The method is that of Boyd and Vandenberghe, Convex Optimization, 2004, chapter 11.
"""

import numpy as np

from quadkeras.utils.typing import Array

_MOST_STEPS = 150
# Below this Newton decrement a point counts as centred, and the duality gap shrinks by the factor.
_CENTRED = 0.5
_GAP_FACTOR = 20
_LEAST_GAP = 1e-13
# The step lengths that the line search compares.
_STEP_LENGTHS = 2.0 ** np.arange(2, -20, -0.5)


def most_definite(blocks: list[Array], reach: float = 1e5) -> tuple[Array, float]:
    """Maximise `t` over weights `x`, subject to `Σ x_i block[i] ⪰ t I` for every block.

    The search stops as soon as the sign of `t` is clear, well inside the feasible set.

    Args:
        blocks: each is `(k, m, m)`, of symmetric matrices. The first one's sum is held to a mean
            eigenvalue of 1.
        reach: the weights move by at most this much, so that the barrier has a minimum.

    Returns:
        The weights `(k,)`, and about the largest `t`.
    """
    mean_eigenvalues = np.trace(blocks[0], axis1=1, axis2=2) / blocks[0].shape[1]
    squared_norm = mean_eigenvalues @ mean_eigenvalues
    if not squared_norm > 1e-20:
        return np.zeros(len(mean_eigenvalues)), -np.inf
    # The weights are `start`, plus any mixture of the rows of `free`, which keep that mean.
    start = mean_eigenvalues / squared_norm
    free = np.linalg.svd(mean_eigenvalues[None])[2][1:]

    blocks = [block for block in blocks if block.size]
    constants = [np.tensordot(start, block, 1) for block in blocks]
    least_eigenvalue = float(min(np.linalg.eigvalsh(constant)[0] for constant in constants))
    if not len(free):
        return start, least_eigenvalue

    # The unknowns `z` are the free weights, and then t. Each block's `constant + z · slope` must
    # stay positive definite.
    slopes = [
        np.concatenate([np.tensordot(free, block, 1), -np.eye(block.shape[1])[None]])
        for block in blocks
    ]
    barrier_order = 1 + sum(map(len, constants))
    z = np.r_[np.zeros(len(free)), least_eigenvalue - 1]
    gap = 1 + abs(least_eigenvalue)
    for _ in range(_MOST_STEPS):
        try:
            step, decrement = _newton_step(constants, slopes, z, barrier_order / gap, reach)
        except np.linalg.LinAlgError:
            break
        z = z + step
        if decrement < _CENTRED:
            if gap < max(abs(z[-1]) / 2, _LEAST_GAP):
                break
            gap /= _GAP_FACTOR
    return start + z[:-1] @ free, float(z[-1])


def _newton_step(
    constants: list[Array], slopes: list[Array], z: Array, weight: float, reach: float
) -> tuple[Array, float]:
    """Return a step that lowers the barrier function, and Newton's decrement.

    With `z = (x, t)`, that is `−weight t − log(reach² − |x|²) − Σ log det(constant + z · slope)`.
    """
    k = len(z)
    x = np.r_[z[:-1], 0.0]
    room = reach**2 - x @ x
    gradient = 2 * x / room
    hessian = np.diag(np.r_[np.full(k - 1, 2 / room), 0.0]) + np.outer(gradient, gradient)
    gradient[-1] = -weight

    whitened_slopes = []
    for constant, slope in zip(constants, slopes, strict=True):
        matrix = constant + (z @ slope.reshape(k, -1)).reshape(constant.shape)
        W = np.linalg.inv(np.linalg.cholesky(matrix))
        flat = (W @ slope @ W.T).reshape(k, -1)
        traces = flat[:, :: len(constant) + 1].sum(axis=1)
        gradient -= traces
        hessian += flat @ flat.T
        whitened_slopes.append(flat)

    # Solve at a unit diagonal, since the unknowns' sizes differ widely.
    scale = np.sqrt(np.diag(hessian))
    scaled_hessian = hessian / np.outer(scale, scale) + 1e-15 * np.eye(k)
    direction = -np.linalg.solve(scaled_hessian, gradient / scale) / scale

    eigenvalues = [
        np.linalg.eigvalsh((direction @ flat).reshape(constant.shape))
        for flat, constant in zip(whitened_slopes, constants, strict=True)
    ]
    length = _line_search(z, direction, np.concatenate(eigenvalues), weight, reach, room)
    return length * direction, float(np.sqrt(abs(gradient @ direction)))


def _line_search(
    z: Array, direction: Array, eigenvalues: Array, weight: float, reach: float, room: float
) -> float:
    """Return the step length with the lowest barrier function, which `_newton_step` describes.

    A step of length `s` multiplies the determinants by `Π (1 + s eigenvalue)`, so trying many
    lengths costs nothing. `room` is `reach² − |x|²` before the step.
    """
    lengths = _STEP_LENGTHS
    new_weights = z[:-1] + lengths[:, None] * direction[:-1]
    new_rooms = reach**2 - np.square(new_weights).sum(axis=1)
    factors = np.column_stack([1 + lengths[:, None] * eigenvalues, new_rooms / room])

    changes = -weight * direction[-1] * lengths - np.log(np.maximum(factors, 1e-300)).sum(axis=1)
    is_feasible = (factors > 0).all(axis=1)
    changes[~is_feasible] = np.inf
    if not changes.min() < np.inf:
        raise np.linalg.LinAlgError("No step stays feasible.")
    return lengths[changes.argmin()]
