"""A roll-out without drives as two compiled loops: forward, and the exact adjoint.

TensorFlow cannot differentiate through a compiled loop from outside it. With the adjoint written
out, the loops compile once for a shape, whichever model or training step calls them. The four
stages are a loop too: it compiles sooner, and they share one buffer of terms in the cache.

Inside, the batch is the last axis. The tape holds each step's start and its four slopes.
"""

from collections.abc import Callable
from functools import cache, partial

import tensorflow as tf

from quadkeras.layers.field import TensorField, shaped, terms_by_column
from quadkeras.systems.library import TermLibrary
from quadkeras.systems.rk4 import NODES, WEIGHTS
from quadkeras.utils.typing import Tensor

_STAGES = len(NODES)
# The tape's entries for one step.
_TAPED = 1 + _STAGES


@cache
def loops(
    library: TermLibrary, dtype: str, precision: str, xla: bool
) -> tuple[Callable[..., Tensor], Callable[..., Tensor]]:
    """Compile `_forward` and `_backward`, for states in `dtype` and rates in `precision`."""
    n = library.n
    table = tf.TensorSpec((n, library.size), dtype)
    starts = tf.TensorSpec((None, n), dtype)
    steps = tf.TensorSpec((None, None), dtype)
    states = tf.TensorSpec((None, None, n), dtype)
    tape = tf.TensorSpec((None, _TAPED, n, None), precision)
    flag = tf.TensorSpec((), tf.bool)
    compiled = partial(tf.function, autograph=False, jit_compile=xla)
    forward = compiled(partial(_forward, library, precision), (table, starts, steps))
    backward = compiled(partial(_backward, library), (table, flag, steps, tape, states))
    return forward, backward


def _forward(
    library: TermLibrary, precision: str, table: Tensor, x0: Tensor, h: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the states `(batch, steps, n)` after steps `h` `(batch, steps)`, and the tape."""
    n = library.n
    table = tf.cast(table, precision)
    h = tf.transpose(h)
    count, batch = tf.unstack(tf.shape(h))

    def step(t: Tensor, x: Tensor, states: Tensor, tape: Tensor) -> tuple[Tensor, ...]:
        length = h[t]
        start = tf.cast(x, precision)
        rounded_length = tf.cast(length, precision)

        def stage(s: Tensor, slope: Tensor, mean: Tensor, tape: Tensor) -> tuple[Tensor, ...]:
            node, weight = _tableau(s, precision)
            terms = terms_by_column(library, start + node * rounded_length * slope)
            slope = shaped(table @ terms, (n, None))
            return s + 1, slope, mean + weight * slope, tape.write(_TAPED * t + s + 1, slope)

        zero = tf.zeros_like(start)
        first = 0, zero, zero, tape.write(_TAPED * t, start)
        *_, mean, tape = tf.while_loop(lambda s, *_: s < _STAGES, stage, first)
        x = shaped(x + length * tf.cast(mean, x.dtype), (n, None))
        return t + 1, x, states.write(t, x), tape

    states = tf.TensorArray(x0.dtype, count)
    tape = tf.TensorArray(precision, _TAPED * count)
    first = 0, tf.transpose(x0), states, tape
    *_, states, tape = tf.while_loop(lambda t, *_: t < count, step, first, maximum_iterations=count)
    path = tf.transpose(states.stack(), (2, 0, 1))
    return path, tf.reshape(tape.stack(), (count, _TAPED, n, batch))


def _backward(
    library: TermLibrary, table: Tensor, fixed_start: Tensor, h: Tensor, tape: Tensor, seeds: Tensor
) -> tuple[Tensor, ...]:
    """Return the gradients of `Σ seeds · states` by the table, the starts and the steps.

    With `fixed_start`, that by the starts is not wanted, and its last part is skipped.
    """
    n = library.n
    precision = tape.dtype
    derivatives = library.derivatives.library
    h = tf.transpose(tf.cast(h, precision))
    seeds = tf.transpose(tf.cast(seeds, precision), (1, 2, 0))
    count, batch = tf.unstack(tf.shape(h))
    # One row for each state, which holds the coefficients of all derivatives by it.
    jacobian = TensorField(library, tf.cast(table, precision)).jacobian_coefficients()
    jacobian = tf.reshape(tf.transpose(jacobian, (1, 0, 2)), (n, -1))

    def pulled_back(y: Tensor, by_slope: Tensor) -> Tensor:
        """Return `Jᵀ by_slope` at the states `y`, free of automatic differentiation's scatters."""
        products = by_slope[:, None] * terms_by_column(derivatives, y)
        return jacobian @ tf.reshape(products, (n * derivatives.size, -1))

    def step(t: Tensor, by_x: Tensor, by_table: Tensor, by_h: Tensor) -> tuple[Tensor, ...]:
        by_end = by_x + seeds[t]
        length = h[t]
        taped = tape[t]

        def stage(
            s: Tensor, carried: Tensor, by_x: Tensor, by_table: Tensor, by_length: Tensor
        ) -> tuple[Tensor, ...]:
            node, weight = _tableau(s, precision)
            by_increment = weight * by_end + carried
            by_slope = length * by_increment
            y = taped[0] + node * length * taped[s]
            unwanted = fixed_start & tf.equal(t + s, 0)
            by_y = tf.cond(unwanted, lambda: tf.zeros_like(y), lambda: pulled_back(y, by_slope))
            by_y = shaped(by_y, (n, None))
            by_table += tf.matmul(by_slope, terms_by_column(library, y), transpose_b=True)
            by_length += by_increment * taped[s + 1]
            return s - 1, node * by_y, by_x + by_y, by_table, by_length

        zero = tf.zeros_like(by_end)
        last = _STAGES - 1, zero, by_end, by_table, zero
        *_, by_x, by_table, by_length = tf.while_loop(lambda s, *_: s >= 0, stage, last)
        return t - 1, by_x, by_table, by_h.write(t, tf.reduce_sum(by_length, axis=0))

    zeros = tf.zeros((n, batch), precision), tf.zeros(table.shape, precision)
    last = count - 1, *zeros, tf.TensorArray(precision, count)
    _, by_x, by_table, by_h = tf.while_loop(lambda t, *_: t >= 0, step, last)
    gradients = by_table, tf.transpose(by_x), tf.transpose(by_h.stack())
    return tuple(tf.cast(gradient, table.dtype) for gradient in gradients)


def _tableau(s: Tensor, dtype: str) -> list[Tensor]:
    """Return the node and the weight of stage `s`."""
    return [tf.gather(tf.constant(column, dtype), s) for column in (NODES, WEIGHTS)]
