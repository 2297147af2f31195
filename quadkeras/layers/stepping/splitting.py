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
_TAYLOR_DEGREE = 12
_TAYLOR_NORM = 0.25
# Sizes beyond this count as overflow. LiteRT's arithmetic stops at the largest float32 instead of
# reaching infinity, so only a comparison well below that notices.
LIMIT = {tf.float64: 1e290, tf.float32: 1e30}
# A rotation's generator is capped at this size, since elimination rounds by its square.
_LARGEST_GENERATOR = {tf.float64: 1e6, tf.float32: 1e2}

# Takes `M` and `b`, and returns the `x` `(batch, n)` with `M x = b`.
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
    """Change a quadratic system to the variables `u`, in which `V` is `‖u‖²`.

    Args:
        coefficients: its table, in `x`.
        Q: the matrix of `V`.
        center: the centre of `V`.

    Returns:
        The field in `u`, the Cholesky factor `C` of `Q`, and the inverse of `C`.
    """
    n = coefficients.shape[0]
    C = tf.linalg.cholesky(Q)
    inverse = tf.linalg.triangular_solve(C, np.eye(n))

    # The table has each product once, and `H` shares a mixed one between two entries.
    entry_shares = (1 + np.eye(n)) / 2
    H = tf.gather(coefficients, pair_columns(n + 1)[1:, 1:], axis=1) * entry_shares
    centred = Field(coefficients[:, 1 : n + 1], H, coefficients[:, 0]).about(center)

    # First the equations change, and then the variables in them.
    A, H, b = (tf.tensordot(transpose(C), operator, 1) for operator in centred)
    field = Field(A @ transpose(inverse), inverse @ H @ transpose(inverse), b)
    return field, C, inverse


def split(field: Field, is_equilibrium: Tensor, is_damped: Tensor) -> Split:
    """Split a field into its affine part and a rotation, without the rounding in what should be 0.

    Args:
        field: in `u`, with a lossless `H`.
        is_equilibrium: whether the centre is one, so that `b` is 0.
        is_damped: false if `V` is conserved. The linear term then joins the rotation, which is
            orthogonal however long the step.

    Returns:
        The parts, with one row each.
    """
    A, H, b = field
    n = A.shape[0]
    # As factors of 0 or 1, since they may be known only when the graph runs.
    is_equilibrium = tf.cast(is_equilibrium, tf.float64)
    is_damped = tf.cast(is_damped, tf.float64)
    J = tf.reshape((1 - is_damped) / 2 * skew(A), (1, n * n))
    S = tf.reshape(2 / 3 * skew(tf.transpose(H, (1, 0, 2))), (1, n, n * n))
    return Split(is_damped * A[None], (1 - is_equilibrium) * b[None], J, S)


def pivoted(M: Tensor, b: Tensor) -> Tensor:
    """Solve `M x = b` for each row of `b`, by TensorFlow's own elimination with pivoting."""
    return tf.linalg.solve(M, b[..., None])[..., 0]


def advance(parts: Split, u: Tensor, h: Tensor, count: Any, solve: Solve = pivoted) -> Tensor:
    """Take steps of Strang's splitting.

    Args:
        parts: the system.
        u: the starts, `(batch, n)`.
        h: the length of each step, `(batch, 1)`.
        count: how many steps to take, as for `repeat`.
        solve: for the rotations' linear systems.

    Returns:
        The states `(batch, n)` after the last step.
    """
    h = tf.minimum(h, LIMIT[u.dtype])
    if parts.A is None:  # then nothing balances b, so a proof has none

        def rotation_alone(_k: Tensor, u: Tensor) -> tuple[Tensor]:
            return (_rotate(parts, u, h, solve),)

        return repeat(count, rotation_alone, u)[0]

    matrix, shift = _affine_flow(parts.A, parts.b, h / 2)

    def half_flow(u: Tensor) -> Tensor:
        # The matrix is a contraction, but for rounding.
        moved = _matvec(matrix, u)
        size = length(moved)
        return resized(moved, size, tf.minimum(size, length(u))) + shift

    def step(_k: Tensor, u: Tensor) -> tuple[Tensor]:
        u = half_flow(u)
        u = _rotate(parts, u, h, solve)
        return (half_flow(u),)

    return repeat(count, step, u)[0]


def repeat(count: Any, body: Callable[..., tuple[Tensor, ...]], *state: Tensor) -> list[Tensor]:
    """Run `state = body(k, *state)` for `k = 0, 1, ...` below `count`, as a loop in the graph.

    Args:
        count: a real number, or a tensor of one.
        body: keeps the shape of each tensor. Its `k` has the dtype of the first.
        *state: the tensors to begin with.

    Returns:
        The last state.
    """

    def iteration(k: Tensor, *before: Tensor) -> tuple[Tensor, ...]:
        pairs = zip(body(k, *before), before, strict=True)
        next_k = k + 1
        after = [tf.ensure_shape(new, old.shape) for new, old in pairs]
        return (next_k, *after)

    start = (tf.zeros((), state[0].dtype), *state)
    if isinstance(count, int) and count == 1:
        return list(iteration(*start)[1:])
    return tf.while_loop(lambda k, *_: k < count, iteration, start)[1:]


def largest(values: Tensor) -> Tensor:
    """Return the largest entry of each row, as a column."""
    return tf.reduce_max(values, axis=1, keepdims=True)


def length(u: Tensor) -> Tensor:
    """Return the norm of each row, as a column, safe from overflow.

    The norms only serve to undo rounding, so they have no gradient.
    """
    u = tf.stop_gradient(u)
    size = tf.maximum(largest(tf.abs(u)), 1 / LIMIT[u.dtype])
    return size * tf.sqrt(tf.reduce_sum(tf.square(u / size), axis=1, keepdims=True))


def resized(u: Tensor, size: Tensor, wanted: Tensor) -> Tensor:
    """Scale each row of `u` from its length `size` to the length `wanted`. Zero rows stay."""
    return u * tf.where(size > 0, wanted / size, tf.ones((), u.dtype))


def _matvec(matrices: Tensor, u: Tensor) -> Tensor:
    """Multiply each row of `u` by its own matrix, or all by a single one."""
    return tf.reduce_sum(matrices * tf.expand_dims(u, 1), axis=2)


def _rotate(parts: Split, u: Tensor, h: Tensor, solve: Solve) -> Tensor:
    """Take a step of `u' = (J + S(u)) u` that keeps `‖u‖`, by the Cayley transform.

    With `K = h (J + S(m)) / 2` at the midpoint `m` that an Euler step predicts, the result is
    `(I − K)⁻¹ (I + K) u = 2 (I − K)⁻¹ u − u`.
    """
    n = u.shape[1]
    # Working with u / size keeps the products of a huge state finite.
    size = tf.maximum(length(u), 1)
    start = u / size

    def K_at(point: Tensor) -> Tensor:
        if parts.S.shape[0] == 1:
            S = point @ parts.S[0]
        else:
            S = (tf.expand_dims(point, 1) @ parts.S)[:, 0]
        generator = parts.J / size + S
        generator_norm = tf.maximum(length(generator), 1 / LIMIT[u.dtype])
        longest_time = _LARGEST_GENERATOR[u.dtype] / generator_norm
        return tf.reshape(tf.minimum(h * size, longest_time) / 2 * generator, (-1, n, n))

    midpoint = start + _matvec(K_at(start), start)
    identity = np.eye(n, dtype=u.dtype.as_numpy_dtype)
    end = 2 * solve(identity - K_at(midpoint), start) - start
    return resized(end, length(end), length(start)) * size


def _affine_flow(A: Tensor, b: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
    """Return `M` and `p` with `u(h) = M u(0) + p` under `u' = A u + b`, by scaling and squaring.

    For a short step and `X = h A`, these are `M = I + X φ(X)` and `p = h φ(X) b`, where
    `φ(X) = I + X / 2! + X² / 3! + ...`. Each row has its own number of halvings.
    """
    n = A.shape[1]
    limit = LIMIT[h.dtype]
    # The series holds for steps up to 1 / rate.
    rate = tf.maximum(length(tf.reshape(A, (-1, n * n))) / _TAYLOR_NORM, 1 / limit)
    short_steps = tf.clip_by_value(tf.stop_gradient(h) * rate, 1, limit)
    halvings = tf.math.ceil(tf.math.log(short_steps) / np.log(2))
    h = tf.minimum(h * 0.5**halvings, 2 / rate)

    X = tf.expand_dims(h, 2) * A
    identity = np.eye(n, dtype=h.dtype.as_numpy_dtype)
    phi = identity + X / _TAYLOR_DEGREE
    for k in range(_TAYLOR_DEGREE - 1, 1, -1):  # Horner's rule
        phi = identity + X @ phi / k

    def double(k: Tensor, M: Tensor, p: Tensor) -> tuple[Tensor, ...]:
        square = M @ M
        is_due = k < halvings
        # No contraction has an entry above 1. Squaring would raise rounding there to overflow.
        largest_entry = tf.reduce_max(tf.abs(square), axis=(1, 2), keepdims=True)
        square /= tf.maximum(tf.stop_gradient(largest_entry), 1)
        next_M = tf.where(tf.expand_dims(is_due, 2), square, M)
        next_p = tf.where(is_due, p + _matvec(M, p), p)
        return next_M, next_p

    # LiteRT's converter gives a product with 0 the wrong shape.
    p = tf.zeros_like(X[:, 0]) if b is None else _matvec(phi, b) * h
    M, p = repeat(tf.reduce_max(halvings), double, identity + X @ phi, p)
    return M, p
