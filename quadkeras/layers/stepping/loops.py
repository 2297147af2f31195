"""A roll-out as two compiled loops: forward, and the exact adjoint.

TensorFlow cannot differentiate through a compiled loop from outside it. With the adjoint written
out, the loops compile once for a shape, whichever model or training step calls them. The four
stages are a loop too: it compiles sooner, and they share one buffer of products in the cache.

Inside, the batch is the last axis. The tape holds each step's start and its four slopes.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import tensorflow as tf

from quadkeras.layers.products import columns, monomials, padded, shaped
from quadkeras.systems.terms import term_count
from quadkeras.utils.typing import Tensor

# Stage s is taken at x + NODES[s] h k[s − 1], and the step is x + h Σ WEIGHTS[s] k[s].
NODES = (0.0, 0.5, 0.5, 1.0)
WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


@cache
def loops(n: int, dtype: str, precision: str, xla: bool) -> tuple[Callable[..., Tensor], ...]:
    """`_forward` and `_backward` for states in `dtype`, and a right-hand side in `precision`."""
    table, x, h, states = (
        tf.TensorSpec(shape, dtype)
        for shape in ((n, term_count(n)), (None, n), (None, None), (None, None, n))
    )
    tape, flag = tf.TensorSpec((None, 5, n, None), precision), tf.TensorSpec((), tf.bool)
    compiled = partial(tf.function, autograph=False, jit_compile=xla)
    forward = compiled(partial(_forward, precision=precision), (table, x, h))
    return forward, compiled(_backward, (table, flag, h, tape, states))


def _forward(table: Tensor, x0: Tensor, h: Tensor, *, precision: str) -> tuple[Tensor, Tensor]:
    """The states `(batch, steps, n)` after steps `h` `(batch, steps)`, and the tape."""
    n, table, h = table.shape[0], tf.cast(table, precision), tf.transpose(h)
    count, batch = tf.unstack(tf.shape(h))

    def step(t: Tensor, x: Tensor, states: Tensor, tape: Tensor) -> tuple[Tensor, ...]:
        length = h[t]
        start, size = tf.cast(x, precision), tf.cast(length, precision)

        def stage(s: Tensor, k: Tensor, mean: Tensor, tape: Tensor) -> tuple[Tensor, ...]:
            node, weight = _tableau(s, precision)
            k = shaped(table @ monomials(start + node * size * k), (n, None))
            return s + 1, k, mean + weight * k, tape.write(5 * t + s + 1, k)

        zero = tf.zeros_like(start)
        first = 0, zero, zero, tape.write(5 * t, start)
        *_, mean, tape = tf.while_loop(lambda s, *_: s < 4, stage, first)
        x = shaped(x + length * tf.cast(mean, x.dtype), (n, None))
        return t + 1, x, states.write(t, x), tape

    first = (
        0,
        tf.transpose(x0),
        tf.TensorArray(x0.dtype, count),
        tf.TensorArray(precision, 5 * count),
    )
    *_, states, tape = tf.while_loop(lambda t, *_: t < count, step, first, maximum_iterations=count)
    return tf.transpose(states.stack(), (2, 0, 1)), tf.reshape(tape.stack(), (count, 5, n, batch))


def _backward(
    table: Tensor, fixed_start: Tensor, h: Tensor, tape: Tensor, seeds: Tensor
) -> tuple[Tensor, ...]:
    """The gradients of `Σ seeds · states` by the table, the starts and the steps."""
    n, precision = table.shape[0], tape.dtype
    h = tf.transpose(tf.cast(h, precision))
    # slopes[j, (i, k)] · (1, x)[k] is the derivative of equation i by state j.
    slopes = tf.gather(tf.cast(table, precision), columns(n)[1:], axis=1) * (1 + np.eye(n + 1)[1:])
    slopes = tf.reshape(tf.transpose(slopes, (1, 0, 2)), (n, -1))
    seeds = tf.transpose(tf.cast(seeds, precision), (1, 2, 0))
    count, batch = tf.unstack(tf.shape(h))

    def by_state(y: Tensor, g: Tensor) -> Tensor:
        """The gradient of `Σ g · rhs(y)`, free of automatic differentiation's scatters."""
        return slopes @ tf.reshape(g[:, None] * padded(y), (n * (n + 1), -1))

    def step(t: Tensor, dx: Tensor, dtable: Tensor, dh: Tensor) -> tuple[Tensor, ...]:
        after, size, kept = dx + seeds[t], h[t], tape[t]

        def stage(s: Tensor, carried: Tensor, dx: Tensor, *sums: Tensor) -> tuple[Tensor, ...]:
            node, weight = _tableau(s, precision)
            pull = weight * after + carried
            y, g = kept[0] + node * size * kept[s], size * pull
            unwanted = fixed_start & tf.equal(t + s, 0)
            dy = tf.cond(unwanted, lambda: tf.zeros_like(y), lambda: by_state(y, g))
            dy = shaped(dy, (n, None))
            dtable = sums[0] + tf.matmul(g, monomials(y), transpose_b=True)
            dsize = sums[1] + pull * kept[s + 1]
            return s - 1, node * dy, dx + dy, dtable, dsize

        zero = tf.zeros_like(after)
        last = 3, zero, after, dtable, zero
        *_, dx, dtable, dsize = tf.while_loop(lambda s, *_: s >= 0, stage, last)
        return t - 1, dx, dtable, dh.write(t, tf.reduce_sum(dsize, axis=0))

    zeros = tf.zeros((n, batch), precision), tf.zeros(table.shape, precision)
    last = count - 1, *zeros, tf.TensorArray(precision, count)
    _, dx, dtable, dh = tf.while_loop(lambda t, *_: t >= 0, step, last)
    gradients = dtable, tf.transpose(dx), tf.transpose(dh.stack())
    return tuple(tf.cast(gradient, table.dtype) for gradient in gradients)


def _tableau(s: Tensor, dtype: str) -> list[Tensor]:
    """Stage `s`'s node and weight."""
    return [tf.gather(tf.constant(column, dtype), s) for column in (NODES, WEIGHTS)]
