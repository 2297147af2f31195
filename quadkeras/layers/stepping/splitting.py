"""A step that keeps a proof: half an exact affine flow, a rotation, and half a flow again.

In `u = Cᵀ (x − center)`, where `Q = C Cᵀ`, `V` is `‖u‖²` and `u' = A u + b + S(u) u` with a skew
`S(u)`. The flow of `A u + b` has the whole system's `V'`, and the rotation leaves `V` alone. So a
level of `V` outside which `V' ≤ 0` is invariant, however long the step. This is the splitting of
Strang (1968), "On the construction and comparison of difference schemes".

The step works in either precision, and but for `solve` in operations that ONNX and LiteRT have.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from quadkeras.layers.algebra import Field, skew, transpose
from quadkeras.systems.terms import pair_columns
from quadkeras.utils.typing import Tensor

# A Taylor series of this degree gives the exponential to rounding, up to this norm.
DEGREE, REACH = 12, 0.25
# Sizes beyond this count as overflow. LiteRT's arithmetic stops at the largest float32 instead of
# reaching infinity, so only a comparison well below that notices.
LIMIT = {tf.float64: 1e290, tf.float32: 1e30}
# A rotation's generator is capped at this size, since elimination rounds by its square.
LARGEST_TURN = {tf.float64: 1e6, tf.float32: 1e2}

# `x` `(batch, n)` with `M x = b`, from `M` and `b`.
Solve = Callable[[Tensor, Tensor], Tensor]


class Split(NamedTuple):
    """A system about a proof's centre, as `u' = A u + b + (J + Σ u_i S[i]) u`.

    The shapes are `(rows, n, n)`, `(rows, n)`, `(rows, n²)` and `(rows, n, n²)`, with one row or
    one a sample. `A` and `b` may be None for 0.
    """

    A: Tensor
    b: Tensor
    J: Tensor
    S: Tensor


def whitened(coefficients: Tensor, Q: Tensor, center: Tensor) -> tuple[Field, Tensor, Tensor]:
    """The field in `u`; `C`; and its inverse."""
    n, C = coefficients.shape[0], tf.linalg.cholesky(Q)
    inverse = tf.linalg.triangular_solve(C, np.eye(n))
    H = tf.gather(coefficients, pair_columns(n + 1)[1:, 1:], axis=1) * ((1 + np.eye(n)) / 2)
    A, H, b = Field(coefficients[:, 1 : n + 1], H, coefficients[:, 0]).about(center)
    A, H, b = (tf.tensordot(transpose(C), part, 1) for part in (A, H, b))
    return Field(A @ transpose(inverse), inverse @ H @ transpose(inverse), b), C, inverse


def split(field: Field, rests: Tensor, damps: Tensor) -> Split:
    """The parts of a lossless field in `u`, without the rounding in what should be 0.

    `rests` says that the centre is an equilibrium, and `damps` that `V` is not conserved. If it is,
    the linear term joins the rotation, which is orthogonal however long the step.
    """
    (A, H, b), n = field, field.A.shape[0]
    rests, damps = tf.cast(rests, tf.float64), tf.cast(damps, tf.float64)
    J = tf.reshape((1 - damps) / 2 * skew(A), (1, n * n))
    S = tf.reshape(2 / 3 * skew(tf.transpose(H, (1, 0, 2))), (1, n, n * n))
    return Split(damps * A[None], (1 - rests) * b[None], J, S)


def pivoted(M: Tensor, b: Tensor) -> Tensor:
    """TensorFlow's own `Solve`."""
    return tf.linalg.solve(M, b[..., None])[..., 0]


def advance(parts: Split, u: Tensor, h: Tensor, count: Any, solve: Solve = pivoted) -> Tensor:
    """`u` `(batch, n)` after `count` steps of the lengths `h` `(batch, 1)`."""
    h = tf.minimum(h, LIMIT[u.dtype])
    if parts.A is None:  # then nothing balances b, so a proof has none
        return repeat(count, lambda _, u: (_rotate(parts, u, h, solve),), u)[0]
    matrix, shift = _affine_flow(parts.A, parts.b, h / 2)

    def flow(u: Tensor) -> Tensor:
        # The matrix is a contraction, but for rounding.
        size = length(moved := _times(matrix, u))
        return resized(moved, size, tf.minimum(size, length(u))) + shift

    return repeat(count, lambda _, u: (flow(_rotate(parts, flow(u), h, solve)),), u)[0]


def repeat(count: Any, body: Callable[..., tuple[Tensor, ...]], *state: Tensor) -> list[Tensor]:
    """`state` after `state = body(k, *state)` for each `k` below `count`, a real number."""

    def once(k: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        new = zip(body(k, *state), state, strict=True)
        return k + 1, *(tf.ensure_shape(after, before.shape) for after, before in new)

    start = tf.zeros((), state[0].dtype), *state
    if isinstance(count, int) and count == 1:
        return list(once(*start)[1:])
    return tf.while_loop(lambda k, *_: k < count, once, start)[1:]


def largest(values: Tensor) -> Tensor:
    """The largest of each row, as a column."""
    return tf.reduce_max(values, axis=1, keepdims=True)


def length(u: Tensor) -> Tensor:
    """The norms `(batch, 1)`, safe from overflow. They only undo rounding, so have no gradient."""
    u = tf.stop_gradient(u)
    size = tf.maximum(largest(tf.abs(u)), 1 / LIMIT[u.dtype])
    return size * tf.sqrt(tf.reduce_sum(tf.square(u / size), axis=1, keepdims=True))


def resized(u: Tensor, size: Tensor, wanted: Tensor) -> Tensor:
    """`u`, whose length is `size`, at the length `wanted`."""
    return u * tf.where(size > 0, wanted / size, tf.ones((), u.dtype))


def _times(matrices: Tensor, u: Tensor) -> Tensor:
    return tf.reduce_sum(matrices * tf.expand_dims(u, 1), axis=2)


def _rotate(parts: Split, u: Tensor, h: Tensor, solve: Solve) -> Tensor:
    """A Cayley rotation by `J + S(u)` at a predicted midpoint."""
    n, before = u.shape[1], length(u)
    # Working with u / size keeps the products of a huge state finite.
    size = tf.maximum(before, 1)
    start = u / size

    def half_turn(at: Tensor) -> Tensor:
        S = at @ parts.S[0] if parts.S.shape[0] == 1 else (tf.expand_dims(at, 1) @ parts.S)[:, 0]
        generator = parts.J / size + S
        limit = LARGEST_TURN[u.dtype] / tf.maximum(length(generator), 1 / LIMIT[u.dtype])
        return tf.reshape(tf.minimum(h * size, limit) / 2 * generator, (-1, n, n))

    K = half_turn(start + _times(half_turn(start), start))
    end = 2 * solve(np.eye(n, dtype=u.dtype.as_numpy_dtype) - K, start) - start
    return resized(end, length(end), length(start)) * size


def _affine_flow(A: Tensor, b: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
    """`M` and `p` with `u(h) = M u(0) + p` under `u' = A u + b`, by scaling and squaring."""
    n, limit = A.shape[1], LIMIT[h.dtype]
    rate = tf.maximum(length(tf.reshape(A, (-1, n * n))) / REACH, 1 / limit)
    spans = tf.clip_by_value(tf.stop_gradient(h) * rate, 1, limit)
    halvings = tf.math.ceil(tf.math.log(spans) / np.log(2))
    h = tf.minimum(h * 0.5**halvings, 2 / rate)
    X, eye = tf.expand_dims(h, 2) * A, np.eye(n, dtype=h.dtype.as_numpy_dtype)
    series = eye + X / DEGREE
    for k in range(DEGREE - 1, 1, -1):
        series = eye + X @ series / k

    def double(k: Tensor, M: Tensor, p: Tensor) -> tuple[Tensor, ...]:
        # No contraction has an entry above 1. Squaring would raise rounding there to overflow.
        square, due = M @ M, k < halvings
        square /= tf.maximum(tf.stop_gradient(tf.reduce_max(tf.abs(square), (1, 2), True)), 1)
        return tf.where(tf.expand_dims(due, 2), square, M), tf.where(due, p + _times(M, p), p)

    # LiteRT's converter gives a product with 0 the wrong shape.
    p = tf.zeros_like(X[:, 0]) if b is None else _times(series, b) * h
    M, p = repeat(tf.reduce_max(halvings), double, eye + X @ series, p)
    return M, p
