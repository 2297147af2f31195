"""Bounds on the decoded states, given that the coordinates lie in a proof's ellipsoid."""

import numpy as np

from quadkeras.certificates import Certificate
from quadkeras.certificates.bounds import SAFETY
from quadkeras.certificates.frame import whiten
from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.correction import Correction
from quadkeras.systems.expressions.intervals import enclosures
from quadkeras.systems.readout import Readout
from quadkeras.systems.terms import monomials
from quadkeras.utils.typing import Array

# Bounds are widened by these shares of the sizes of their terms, to cover the rounding in sums of
# linear terms, and of quadratic ones.
_LINEAR_ROUNDING = 1e-12
_QUADRATIC_ROUNDING = 1e-11


def output_bounds(
    readout: Readout, proof: Certificate, level: float | None = None
) -> tuple[Array, Array]:
    """Bound output equations over the box round a proof's set, for every input that it covers.

    An end is infinite where interval arithmetic finds none.
    """
    low, high = proof.bounds_of(np.eye(readout.n), level=level)
    box = [*zip(low, high, strict=True), *((-size, size) for size in proof.input_bound or ())]
    lowest, highest = np.transpose(enclosures(readout.outputs, box))
    return lowest, highest


def decoded_bounds(
    basis: Basis, proof: Certificate, feedthrough: Array, level: float | None = None
) -> tuple[Array, Array]:
    """Bound each entry of `basis.decode(z[:n] + feedthrough @ u)`.

    Args:
        basis: has `n` coordinates. The proof may have further, hidden states.
        proof: the bounds hold for every `z` in its set, and every input `u` that it covers.
        feedthrough: `(n, inputs)`.
        level: of the proof's set. By default its own.

    Returns:
        The lower and the upper bounds `(N,)`, which are NaN for a state that is missing.
    """
    n_proven = np.asarray(proof.center).size
    # Each column is how far one input can move the coordinates.
    input_reach = feedthrough[:, :0]
    if feedthrough.any():
        input_reach = feedthrough * np.array(proof.input_bound)

    # The states lie within `slack` of `matrix @ z + offset`.
    matrix = basis._decoding.T
    offset = np.nan_to_num(basis._origin)
    slack = np.zeros(1)
    if basis.correction is not None:
        z_low, z_high = proof.bounds_of(np.eye(basis.n, n_proven), level=level)
        middle, axes = _coordinate_ellipsoid(proof, basis.n, input_reach, level)
        slope, intercept, slack = _tangent(basis.correction, middle, axes)
        largest_z = np.maximum(-z_low, z_high) + abs(input_reach).sum(axis=1)
        slack += _LINEAR_ROUNDING * (abs(matrix) @ largest_z + abs(offset))
        matrix = matrix + slope
        offset = offset + intercept

    with_hidden = np.pad(matrix, ((0, 0), (0, n_proven - basis.n)))
    low, high = proof.bounds_of(with_hidden, offset, level=level)
    slack = slack + abs(matrix @ input_reach).sum(axis=1)
    if slack.any():
        slack += _LINEAR_ROUNDING * (slack + abs(low) + abs(high))
    slack[basis.missing] = np.nan
    return low - slack, high + slack


def _coordinate_ellipsoid(
    proof: Certificate, n: int, input_reach: Array, level: float | None
) -> tuple[Array, Array]:
    """Return `middle` and `axes`: `z[:n] + feedthrough @ u` is `middle + axes @ w`, `‖w‖ ≤ 1`."""
    assert proof.Q is not None
    assert proof.center is not None
    W, distortion = whiten(proof.Q)
    radius = np.sqrt((level or proof.level or 0.0) / (1 - distortion))
    state_axes = SAFETY * radius * W[:n]
    # A sum of k points from the unit balls of k spaces has a length of at most √k.
    n_spaces = 1 + input_reach.shape[1]
    return proof.center[:n], np.sqrt(n_spaces) * np.hstack([state_axes, input_reach])


def _tangent(correction: Correction, middle: Array, axes: Array) -> tuple[Array, Array, Array]:
    """Linearise the correction at `middle`, and bound the remainder within the ellipsoid.

    At `middle + axes @ w` with `‖w‖ ≤ 1`, a state's remainder is `wᵀ S w`: at most `‖S‖_F`.

    Returns:
        The tangent plane's slope `(N, n)` and intercept `(N,)`, and each state's largest remainder.
    """
    B, A, H = correction.operators
    vectors = correction.vectors
    d = middle - correction.origin
    slope = A + 2 * H @ d
    intercept = B + (A + H @ d) @ d - slope @ middle

    # The states' S are the rows of `vectors @ forms`. A QR factor has the same norms, in less room.
    forms = (axes.T @ H @ axes).reshape(len(H), -1)
    factor = np.linalg.qr(forms.T, mode="r")
    remainder = np.linalg.norm(vectors @ np.transpose(factor), axis=1)

    # Every term above, and in decoding itself, is smaller than these.
    largest_d = abs(d) + abs(axes).sum(axis=1)
    term_sizes = abs(correction.table) @ monomials(largest_d) + abs(slope) @ (
        abs(middle) + largest_d
    )
    rounding = _QUADRATIC_ROUNDING * abs(vectors) @ term_sizes
    return vectors @ slope, vectors @ intercept, SAFETY * remainder + rounding
