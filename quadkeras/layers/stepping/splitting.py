"""A step that keeps a proof: half an exact affine flow, a rotation, and half a flow again.

In `u = Cᵀ (x − center)`, where `Q = C Cᵀ`, `V` is `‖u‖²` and `u' = A u + b + S(u) u` with a skew
`S(u)`. The flow of `A u + b` has the whole system's `V'`, and the rotation leaves `V` alone. So a
level of `V` outside which `V' ≤ 0` is invariant, however long the step.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from quadkeras.layers.algebra import Field, skew, transpose
from quadkeras.layers.products import columns
from quadkeras.utils.typing import Tensor

# A Taylor series of this degree gives the exponential to rounding, up to this norm.
DEGREE, REACH = 12, 0.25
# A rotation's generator is capped at this size, so that its linear system stays regular.
LARGEST_TURN = 1e6
TINY, HUGE = np.float64(1e-290), np.float64(1e290)


class Split(NamedTuple):
    """A system about a proof's centre, as `u' = A u + b + (J + Σ u_i S[i]) u`."""

    A: Tensor
    b: Tensor
    J: Tensor
    S: Tensor
    C: Tensor
    inverse: Tensor
    center: Tensor

    def inward(self, x: Tensor) -> Tensor:
        """The `u` of states `(batch, n)`."""
        return (x - self.center) @ self.C

    def outward(self, u: Tensor) -> Tensor:
        """The states at `u`."""
        return self.center + u @ self.inverse


def whitened(coefficients: Tensor, Q: Tensor, center: Tensor) -> tuple[Field, Tensor, Tensor]:
    """The field in `u`; `C`; and its inverse."""
    n, C = coefficients.shape[0], tf.linalg.cholesky(Q)
    inverse = tf.linalg.triangular_solve(C, np.eye(n))
    H = tf.gather(coefficients, columns(n)[1:, 1:], axis=1) * ((1 + np.eye(n)) / 2)
    A, H, b = Field(coefficients[:, 1 : n + 1], H, coefficients[:, 0]).about(center)
    A, H, b = (tf.tensordot(transpose(C), part, 1) for part in (A, H, b))
    return Field(A @ transpose(inverse), inverse @ H @ transpose(inverse), b), C, inverse


def split(coefficients: Tensor, Q: Tensor, center: Tensor, rests: Tensor, damps: Tensor) -> Split:
    """The parts of a lossless system, without the rounding in what should be 0.

    `rests` says that the centre is an equilibrium, and `damps` that `V` is not conserved. If it is,
    the linear term joins the rotation, which is orthogonal however long the step.
    """
    (A, H, b), C, inverse = whitened(coefficients, Q, center)
    rests, damps = tf.cast(rests, tf.float64), tf.cast(damps, tf.float64)
    S = 2 / 3 * skew(tf.transpose(H, (1, 0, 2)))
    return Split(damps * A, (1 - rests) * b, (1 - damps) / 2 * skew(A), S, C, inverse, center)


def advance(parts: Split, u: Tensor, dt: Tensor, substeps: int) -> Tensor:
    """`u` `(batch, n)` after `dt` `(batch,)`, in equal substeps."""
    h = tf.minimum(dt[:, None] / substeps, HUGE)
    matrix, shift = _affine_flow(parts.A, parts.b, h / 2)

    def flow(u: Tensor) -> Tensor:
        # The matrix is a contraction, but for rounding.
        return within(tf.linalg.matvec(matrix, u), length(u)) + shift

    def substep(k: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        return k + 1, tf.ensure_shape(flow(_rotate(parts, flow(u), h)), u.shape)

    if substeps == 1:
        return substep(0, u)[1]
    return tf.while_loop(lambda k, _: k < substeps, substep, (0, u), maximum_iterations=substeps)[1]


def length(u: Tensor) -> Tensor:
    """The norms `(batch, 1)`, safe from overflow. They only undo rounding, so have no gradient."""
    u = tf.stop_gradient(u)
    size = tf.maximum(tf.reduce_max(tf.abs(u), axis=1, keepdims=True), TINY)
    return size * tf.norm(u / size, axis=1, keepdims=True)


def within(u: Tensor, radius: Tensor) -> Tensor:
    """The nearest point of a ball."""
    return u * tf.minimum(_stretch(u, radius), 1)


def onto(u: Tensor, radius: Tensor) -> Tensor:
    """The nearest point of a sphere."""
    return u * _stretch(u, radius)


def _stretch(u: Tensor, radius: Tensor) -> Tensor:
    size = length(u)
    return tf.where(size > 0, radius / size, np.float64(1))


def _rotate(parts: Split, u: Tensor, h: Tensor) -> Tensor:
    """A Cayley rotation by `J + S(u)` at a predicted midpoint."""
    n = u.shape[1]
    # Working with u / size keeps the products of a huge state finite.
    size = tf.maximum(length(u), 1)
    start, J, S = u / size, tf.reshape(parts.J, (1, -1)) / size, tf.reshape(parts.S, (n, n * n))

    def half_turn(at: Tensor) -> Tensor:
        generator = J + at @ S
        limit = LARGEST_TURN / tf.maximum(length(generator), TINY)
        return tf.reshape(tf.minimum(h * size, limit) / 2 * generator, (-1, n, n))

    K = half_turn(start + tf.linalg.matvec(half_turn(start), start))
    middle = tf.linalg.solve(np.eye(n) - K, start[..., None])[..., 0]
    return onto(2 * middle - start, length(start)) * size


def _affine_flow(A: Tensor, b: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
    """`M` and `p` with `u(h) = M u(0) + p` under `u' = A u + b`, by scaling and squaring."""
    n = A.shape[0]
    spans = tf.math.log(tf.stop_gradient(tf.abs(h))) + tf.math.log(tf.stop_gradient(tf.norm(A)))
    halvings = tf.clip_by_value(tf.math.ceil((spans - np.log(REACH)) / np.log(2)), 0, 1020)
    h = h * 0.5**halvings
    X, series = h[..., None] * A, np.eye(n)
    for k in range(DEGREE, 1, -1):
        series = np.eye(n) + X @ series / k

    def double(k: Tensor, M: Tensor, p: Tensor) -> tuple[Tensor, ...]:
        # No contraction has an entry above 1. Squaring would raise rounding there to overflow.
        square = M @ M
        square /= tf.maximum(tf.stop_gradient(tf.reduce_max(tf.abs(square), (1, 2), True)), 1)
        due = k < halvings
        twice = tf.where(due[..., None], square, M), tf.where(due, p + tf.linalg.matvec(M, p), p)
        return k + 1, tf.ensure_shape(twice[0], M.shape), tf.ensure_shape(twice[1], p.shape)

    start = tf.zeros((), tf.float64), np.eye(n) + X @ series, h * tf.linalg.matvec(series, b)
    _, M, p = tf.while_loop(lambda k, *_: tf.reduce_any(k < halvings), double, start)
    return M, p
