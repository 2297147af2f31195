"""An energy-preserving quadratic term as skew blocks (the paper's appendix)."""

import numpy as np
from scipy.linalg import norm, solve_triangular

from quadkeras.systems.lossless import CAP, ROUNDINGS, TOLERANCE, by_state, skew_form
from quadkeras.utils.typing import Array


def skew_blocks(H: Array, Q: Array) -> Array:
    """Skew `G[i]` with `Σ x_i G[i] Q x = H (x ⊗ x)`, for a symmetrised `(n, n, n)` tensor `H`."""
    n, L = len(Q), np.linalg.cholesky(Q / 2 + Q.T / 2)
    W = solve_triangular(L, np.eye(n), lower=True).T
    # In the coordinates w = Lᵀ x the energy is |w|², and the states' units drop out.
    T = np.tensordot(L.T, W.T @ H @ W, 1)
    defect = by_state((T + T.transpose(1, 2, 0) + T.transpose(2, 0, 1)) / 3)
    terms, whole = by_state(T), norm(T.ravel())

    # What rounding the stored H and Q explains, as in a certificate.
    stretch, reach = np.sqrt(np.diag(Q)), norm(W, axis=1)
    rounding = norm((H * stretch[:, None, None] * np.outer(reach, reach)).ravel())
    rounding += norm(stretch * reach) ** 2 * whole
    allowance = min(ROUNDINGS * np.finfo(np.float64).eps * rounding, CAP * whole)
    if not norm(np.maximum(defect - TOLERANCE * terms, 0)) <= allowance:
        share = np.max(defect[terms > 0] / terms[terms > 0])
        raise ValueError(
            f"H does not preserve the energy x' Q x: up to {share:.2g} of a state's quadratic "
            "terms feed it, so there are no skew blocks. Q is the identity unless you give one: "
            "pass the Q that H preserves, such as certify(system).Q."
        )
    G = W @ np.tensordot(L, skew_form(T), 1) @ W.T
    return G / 2 - G.swapaxes(1, 2) / 2
