"""An energy-preserving quadratic term as skew blocks (the paper's appendix)."""

import numpy as np
from scipy.linalg import norm, solve_triangular

from quadkeras.systems.lossless import CAP, ROUNDINGS, TOLERANCE, by_state, skew_form
from quadkeras.utils.typing import Array


def skew_blocks(H: Array, Q: Array) -> Array:
    """Write a quadratic term that preserves the energy `xᵀ Q x` in terms of skew matrices.

    Args:
        H: `(n, n, n)`, symmetric in its last two indices.
        Q: `(n, n)`, positive definite.

    Returns:
        `G`, `(n, n, n)`, with each `G[i]` skew and `Σ x_i G[i] Q x = H (x ⊗ x)`.

    Raises:
        ValueError: if `H` misses that energy by more than rounding explains.
    """
    # In the coordinates w = Lᵀ x, or x = W w, the energy is |w|², and the states' units drop out.
    L = np.linalg.cholesky(Q / 2 + Q.T / 2)
    W = solve_triangular(L, np.eye(len(Q)), lower=True).T
    H_in_w = np.tensordot(L.T, W.T @ H @ W, 1)
    _check_lossless(H_in_w, _rounding_allowance(H, Q, W, H_in_w))

    G = W @ np.tensordot(L, skew_form(H_in_w), 1) @ W.T
    return G / 2 - G.swapaxes(1, 2) / 2


def _rounding_allowance(H: Array, Q: Array, W: Array, H_in_w: Array) -> float:
    """Return the defect that the rounding of the stored `H` and `Q` explains, as a proof does."""
    # How much the change of coordinates magnifies an error in each equation, and in each variable.
    equation_gains = np.sqrt(np.diag(Q))
    variable_gains = norm(W, axis=1)
    size = norm(H_in_w.ravel())

    magnified_H = H * equation_gains[:, None, None] * np.outer(variable_gains, variable_gains)
    from_H = norm(magnified_H.ravel())
    from_Q = norm(equation_gains * variable_gains) ** 2 * size
    return min(ROUNDINGS * np.finfo(np.float64).eps * (from_H + from_Q), CAP * size)


def _check_lossless(H: Array, allowance: float) -> None:
    """Refuse an `H` whose triads do not sum to 0, to within the tolerance and the `allowance`."""
    defects = by_state((H + H.transpose(1, 2, 0) + H.transpose(2, 0, 1)) / 3)
    sizes = by_state(H)
    excess = norm(np.maximum(defects - TOLERANCE * sizes, 0))
    if not excess <= allowance:
        share = np.max(defects[sizes > 0] / sizes[sizes > 0])
        raise ValueError(
            f"H does not preserve the energy x' Q x: up to {share:.2g} of a state's quadratic "
            "terms feed it, so there are no skew blocks. Q is the identity unless you give one: "
            "pass the Q that H preserves, such as certify(system).Q."
        )
