"""The step of `layers.splitting` in either precision, from operations that every runtime has.

Neither ONNX nor LiteRT can solve a linear system, so the rotation is found by elimination.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from quadkeras.export.controlled_step import largest
from quadkeras.layers.stepping.splitting import DEGREE, HUGE, LARGEST_TURN, REACH, Split
from quadkeras.utils.typing import Tensor

# Sizes beyond this count as overflow. LiteRT's arithmetic stops at the largest float32 instead of
# reaching infinity, so only a comparison well below that notices.
LIMIT = {tf.float64: float(HUGE), tf.float32: 1e30}
# Elimination without pivoting rounds by the square of the turn.
TURN = {tf.float64: LARGEST_TURN, tf.float32: 1e2}


def repeat(count: Any, body: Callable[..., tuple[Tensor, ...]], *state: Tensor) -> list[Tensor]:
    """`state` after `state = body(k, *state)` for each `k` below `count`, a real number."""

    def once(k: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        new = zip(body(k, *state), state, strict=True)
        return k + 1, *(tf.ensure_shape(after, before.shape) for after, before in new)

    return tf.while_loop(lambda k, *_: k < count, once, (tf.zeros((), state[0].dtype), *state))[1:]


def length(u: Tensor) -> Tensor:
    """The norms `(batch, 1)`, safe from overflow."""
    size = tf.maximum(largest(tf.abs(u)), 1 / LIMIT[u.dtype])
    return size * tf.sqrt(tf.reduce_sum(tf.square(u / size), axis=1, keepdims=True))


def resized(u: Tensor, size: Tensor, wanted: Tensor) -> Tensor:
    """`u`, whose length is `size`, at the length `wanted`."""
    return u * tf.where(size > 0, wanted / size, tf.ones((), u.dtype))


def advance(parts: Split, u: Tensor, dt: Tensor, substeps: Any) -> Tensor:
    """`u` `(batch, n)` after `dt` `(batch, 1)`, in equal substeps."""
    h = tf.minimum(dt / tf.maximum(substeps, 1), LIMIT[u.dtype])
    # Terms that are 0 are left out: LiteRT's converter gives a product with 0 the wrong shape.
    if not parts.A.any():  # then nothing balances b, so a proof has none
        return repeat(substeps, lambda _, u: (_rotate(parts, u, h),), u)[0]
    matrix, shift = _affine_flow(parts, h / 2)

    def flow(u: Tensor) -> Tensor:
        moved = _times(matrix, u)
        size = length(moved)
        return resized(moved, size, tf.minimum(size, length(u))) + shift

    return repeat(substeps, lambda _, u: (flow(_rotate(parts, flow(u), h)),), u)[0]


def _times(matrices: Tensor, u: Tensor) -> Tensor:
    return tf.reduce_sum(matrices * tf.expand_dims(u, 1), axis=2)


def _rotate(parts: Split, u: Tensor, h: Tensor) -> Tensor:
    n, before = u.shape[1], length(u)
    size = tf.maximum(before, 1)
    start = u / size

    def half_turn(at: Tensor) -> Tensor:
        generator = parts.J.reshape(1, -1) / size + at @ parts.S.reshape(n, -1)
        limit = TURN[u.dtype] / tf.maximum(length(generator), 1 / LIMIT[u.dtype])
        return tf.reshape(tf.minimum(h * size, limit) / 2 * generator, (-1, n, n))

    end = 2 * _solve(half_turn(start + _times(half_turn(start), start)), start) - start
    return resized(end, length(end), before)


def _solve(K: Tensor, b: Tensor) -> Tensor:
    """`x` with `(I − K) x = b` by Gauss–Jordan. For a skew `K`, every pivot is at least 1."""
    n, real = b.shape[1], b.dtype.as_numpy_dtype

    def eliminate(k: Tensor, M: Tensor) -> tuple[Tensor]:
        at = tf.reshape(tf.cast(k, tf.int32), [1])
        row, unit = tf.gather(M, at, axis=1), tf.gather(np.eye(n, dtype=real), at, axis=1)
        pivot = tf.maximum(tf.gather(row, at, axis=2), 1)
        return (M - (tf.gather(M, at, axis=2) - unit) * (row / pivot),)

    M = tf.concat([np.eye(n, dtype=real) - K, tf.expand_dims(b, 2)], axis=2)
    return tf.gather(repeat(n, eliminate, M)[0], n, axis=2)


def _affine_flow(parts: Split, h: Tensor) -> tuple[Tensor, Tensor]:
    """`M` and `p` with `u(h) = M u(0) + p` under `u' = A u + b`, by scaling and squaring."""
    A, limit = parts.A, LIMIT[h.dtype]
    eye, rate = np.eye(len(A), dtype=A.dtype), float(np.linalg.norm(A.astype(float))) / REACH
    spans = tf.math.log(tf.clip_by_value(h * rate, 1, limit)) / np.log(2)
    halvings = tf.math.ceil(spans)
    h = tf.minimum(h * 0.5**halvings, min(1 / rate, limit))
    X = tf.expand_dims(h, 2) * A
    series = eye + X / DEGREE
    for k in range(DEGREE - 1, 1, -1):
        series = eye + X @ series / k

    def double(k: Tensor, M: Tensor, p: Tensor) -> tuple[Tensor, ...]:
        # No contraction has an entry above 1. Squaring would raise rounding there to overflow.
        square, due = M @ M, k < halvings
        square /= tf.maximum(tf.reduce_max(tf.abs(square), (1, 2), keepdims=True), 1)
        return tf.where(tf.expand_dims(due, 2), square, M), tf.where(due, p + _times(M, p), p)

    p = tf.reduce_sum(series * parts.b, axis=2) * h if parts.b.any() else tf.zeros_like(X[:, 0])
    M, p = repeat(tf.reduce_max(halvings), double, eye + X @ series, p)
    return M, p
