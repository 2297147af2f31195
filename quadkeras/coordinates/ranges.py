"""Bounds on decoded states, where the coordinates lie in a proof's set."""

import numpy as np

from quadkeras.certificates import Certificate
from quadkeras.certificates.bounds import SAFETY
from quadkeras.certificates.frame import whiten
from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.correction import Correction
from quadkeras.systems.terms import monomials
from quadkeras.utils.typing import Array


def decoded_bounds(
    basis: Basis, proof: Certificate, feedthrough: Array, level: float | None = None
) -> tuple[Array, Array]:
    """`(low, high)` for each of `basis.decode(z[:n] + feedthrough @ u)`, NaN where it is missing.

    They hold for every `z` in the proof's set at `level`, and every input `u` that it covers.
    """
    size = np.asarray(proof.center).size
    pushes = feedthrough * np.array(proof.input_bound) if feedthrough.any() else feedthrough[:, :0]
    matrix, offset, slack = basis._decoding.T, np.nan_to_num(basis._origin), np.zeros(1)
    if basis.correction is not None:
        low, high = proof.bounds_of(np.eye(basis.n, size), level=level)
        assert proof.Q is not None
        assert proof.center is not None
        (W, distortion), middle = whiten(proof.Q), proof.center[: basis.n]
        radius = np.sqrt((level or proof.level or 0.0) / (1 - distortion))
        axes = SAFETY * radius * W[: basis.n]
        # A sum of k points from the unit balls of k spaces has a length of at most √k.
        axes = np.sqrt(1 + pushes.shape[1]) * np.hstack([axes, pushes])
        slope, intercept, slack = _tangent(basis.correction, middle, axes)
        largest = np.maximum(-low, high) + abs(pushes).sum(axis=1)
        slack += 1e-12 * (abs(matrix) @ largest + abs(offset))
        matrix, offset = matrix + slope, offset + intercept
    low, high = proof.bounds_of(np.pad(matrix, ((0, 0), (0, size - basis.n))), offset, level=level)
    if (slack := slack + abs(matrix @ pushes).sum(axis=1)).any():
        slack += 1e-12 * (slack + abs(low) + abs(high))  # outward, past the rounding
    slack[basis.missing] = np.nan
    return low - slack, high + slack


def _tangent(correction: Correction, middle: Array, axes: Array) -> tuple[Array, Array, Array]:
    """The correction's tangent plane at `middle`, and how far it can be off within `axes` of it.

    At `middle + axes @ w`, `|w| ≤ 1`, a state is off by `wᵀ S w`: at most `‖S‖_F`.
    """
    (B, A, H), d, vectors = correction.operators, middle - correction.origin, correction.vectors
    slope = A + 2 * H @ d
    intercept = B + (A + H @ d) @ d - slope @ middle
    forms = (axes.T @ H @ axes).reshape(len(H), -1)
    bend = np.linalg.norm(vectors @ np.transpose(np.linalg.qr(forms.T, mode="r")), axis=1)
    # Every term above, and in decoding itself, is smaller than these.
    reach = abs(d) + abs(axes).sum(axis=1)
    terms = abs(correction.table) @ monomials(reach) + abs(slope) @ (abs(middle) + reach)
    rounding = 1e-11 * abs(vectors) @ terms
    return vectors @ slope, vectors @ intercept, SAFETY * bend + rounding
