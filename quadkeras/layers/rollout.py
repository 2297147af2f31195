"""Classical Runge–Kutta roll-outs as two compiled loops: forward, and the exact adjoint.

TensorFlow cannot differentiate through a compiled loop from outside it. With the adjoint written
out, the loops compile once for a shape, whichever model or training step calls them.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import tensorflow as tf

from quadkeras.layers.products import Packed, check_states
from quadkeras.systems.terms import term_count
from quadkeras.typing import Tensor

# Stage s is taken at x + NODES[s] h k[s − 1], and the step is x + h Σ WEIGHTS[s] k[s].
NODES = (0.0, 0.5, 0.5, 1.0)
WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


def runge_kutta(
    rhs: Callable[[Tensor, float], Tensor], x: Tensor, h: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """The mean slope over a step `h` from `x`, and the four stages' slopes.

    `rhs` takes a state, and the share of the step at which it is taken.
    """
    k = [rhs(x, 0.0)]
    for node in NODES[1:]:
        k.append(rhs(x + node * h * k[-1], node))
    return tf.add_n([weight * slope for weight, slope in zip(WEIGHTS, k, strict=True)]), k


def checked_steps(x0: Tensor, dt: Tensor, n: int, dtype: Any = "float64") -> tuple[Tensor, Tensor]:
    """Starts `(batch, n)` and steps `(batch, steps)`, in `dtype`."""
    x0, dt = tf.cast(x0, dtype), tf.cast(dt, dtype)
    check_states(x0, n)
    if not (x0.shape.rank == dt.shape.rank == 2 and x0.shape[:1].is_compatible_with(dt.shape[:1])):
        raise ValueError(
            f"A roll-out needs starts (batch, {n}) and steps dt (batch, steps), "
            f"but got {x0.shape} and {dt.shape}."
        )
    return x0, dt


def substep_sizes(dt: Tensor, substeps: int) -> Tensor:
    """The lengths `(steps · substeps, batch)`, for steps `(batch, steps)`."""
    h = tf.transpose(dt)
    if substeps == 1:
        return h
    # A replica's batch may be empty, and then no size can be inferred.
    return tf.reshape(tf.tile(h / substeps, (1, substeps)), tf.shape(h) * [substeps, 1])


def roll_out(
    coefficients: Tensor,
    x0: Tensor,
    dt: Tensor,
    substeps: int = 1,
    precision: str | None = None,
    xla: bool = True,
    fixed_start: bool = False,
) -> Tensor:
    """The states `(batch, steps, n)` after each step `dt` `(batch, steps)` from `x0` `(batch, n)`.

    `precision` is that of the right-hand side. States add up in the table's. With
    `fixed_start`, `x0` gets no gradient, which saves an eighth of a single step's work.
    """
    n, dtype = coefficients.shape[0], coefficients.dtype.name
    x0, dt = checked_steps(x0, dt, n, dtype)
    forward, backward = _loops(n, dtype, precision or dtype, xla)
    if fixed_start:
        x0 = tf.stop_gradient(x0)

    @tf.custom_gradient
    def advance(table: Tensor, x: Tensor, h: Tensor) -> tuple[Tensor, Callable[..., Tensor]]:
        # An eager tape would otherwise try to differentiate the loop itself.
        states, slopes = forward(*map(tf.stop_gradient, (table, x, h)))
        return states, lambda g: backward(
            table, x, h, states, slopes, tf.convert_to_tensor(g), tf.constant(fixed_start)
        )

    states = advance(coefficients, tf.transpose(x0), substep_sizes(dt, substeps))
    if substeps > 1:
        states = states[substeps - 1 :: substeps]
    return tf.ensure_shape(tf.transpose(states, (2, 0, 1)), (*dt.shape, n))


@cache
def _loops(n: int, dtype: str, precision: str, xla: bool) -> tuple[Callable[..., Tensor], ...]:
    def forward(table: Tensor, x: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        field, count = Packed(tf.cast(table, precision)), tf.shape(h)[0]

        def step(t: Tensor, x: Tensor, states: Tensor, slopes: Tensor) -> tuple[Tensor, ...]:
            start, size = tf.cast(x, precision), tf.cast(h[t], precision)
            mean, k = runge_kutta(lambda y, _: field.rhs(y), start, size)
            x = tf.ensure_shape(x + h[t] * tf.cast(mean, dtype), (n, None))
            return t + 1, x, states.write(t, x), slopes.write(t, tf.stack(k))

        tapes = tf.TensorArray(dtype, count), tf.TensorArray(precision, count)
        *_, states, slopes = tf.while_loop(
            lambda t, *_: t < count, step, (0, x, *tapes), maximum_iterations=count
        )
        return states.stack(), slopes.stack()

    def backward(
        table: Tensor,
        x0: Tensor,
        h: Tensor,
        states: Tensor,
        slopes: Tensor,
        seeds: Tensor,
        fixed_start: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        field, count = Packed(tf.cast(table, precision)), tf.shape(h)[0]
        starts = tf.cast(tf.concat([x0[None], states[:-1]], axis=0), precision)
        h, seeds = tf.cast(h, precision), tf.cast(seeds, precision)

        def step(t: Tensor, dx: Tensor, dtable: Tensor, dh: Tensor) -> tuple[Tensor, ...]:
            x, k, size = starts[t], tf.unstack(slopes[t], 4), h[t]
            dx = after = dx + seeds[t]
            carried = dsize = tf.zeros_like(x)
            for s in (3, 2, 1, 0):
                pull = WEIGHTS[s] * after + carried
                stage, g = x + NODES[s] * size * k[s - 1] if s else x, size * pull
                dtable, dsize = dtable + field.table_gradient(stage, g), dsize + pull * k[s]
                if s:
                    dstage = field.state_gradient(stage, g)
                    dx, carried = dx + dstage, NODES[s] * dstage
            unwanted = fixed_start & tf.equal(t, 0)
            dx += tf.cond(unwanted, lambda: tf.zeros_like(x), lambda: field.state_gradient(x, g))
            dx = tf.ensure_shape(dx, (n, None))
            return t - 1, dx, dtable, dh.write(t, tf.reduce_sum(dsize, axis=0))

        zeros = tf.zeros_like(x0, precision), tf.zeros_like(field.table)
        start = count - 1, *zeros, tf.TensorArray(precision, count)
        _, dx, dtable, dh = tf.while_loop(lambda t, *_: t >= 0, step, start)
        return tf.cast(dtable, dtype), tf.cast(dx, dtype), tf.cast(dh.stack(), dtype)

    table, x, h, states = (
        tf.TensorSpec(shape, dtype)
        for shape in ((n, term_count(n)), (n, None), (None, None), (None, n, None))
    )
    slopes, flag = tf.TensorSpec((None, 4, n, None), precision), tf.TensorSpec((), tf.bool)
    return (
        tf.function(forward, (table, x, h), autograph=False, jit_compile=xla),
        tf.function(
            backward, (table, x, h, states, slopes, states, flag), autograph=False, jit_compile=xla
        ),
    )
