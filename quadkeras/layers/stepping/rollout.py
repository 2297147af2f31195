"""Classical Runge–Kutta roll-outs."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from quadkeras.layers.products import check_states, shaped
from quadkeras.layers.stepping.loops import NODES, WEIGHTS, loops
from quadkeras.utils.typing import Tensor


def runge_kutta(rhs: Callable[[Tensor, float], Tensor], x: Tensor, h: Tensor) -> Tensor:
    """The mean slope over a step `h` from `x`.

    `rhs` takes a state, and the share of the step at which it is taken.
    """
    k = [rhs(x, 0.0)]
    for node in NODES[1:]:
        k.append(rhs(x + node * h * k[-1], node))
    return tf.add_n([weight * slope for weight, slope in zip(WEIGHTS, k, strict=True)])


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
    """The lengths `(batch, steps · substeps)`, for steps `(batch, steps)`."""
    if substeps == 1:
        return dt
    # A replica's batch may be empty, and then no size can be inferred.
    return tf.reshape(
        tf.tile(tf.expand_dims(dt, -1) / substeps, (1, 1, substeps)), tf.shape(dt) * [1, substeps]
    )


def plain_scan(step: Callable[..., Tensor], entries: list[Tensor], x0: Tensor) -> Tensor:
    """`tf.scan` without its tensor lists, which LiteRT lacks."""

    def body(k: Tensor, path: Tensor) -> tuple[Tensor, Tensor]:
        x = step(path[-1], [tf.gather(entry, k) for entry in entries])
        return k + 1, tf.concat([path, x[None]], axis=0)

    count, shapes = tf.shape(entries[0])[0], (tf.TensorShape(()), tf.TensorShape([None, *x0.shape]))
    return tf.while_loop(lambda k, _: k < count, body, (0, x0[None]), shapes)[1][1:]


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

    `precision` is that of the right-hand side. States add up in the table's. With `fixed_start`,
    `x0` gets no gradient, which saves an eighth of a single step's work.
    """
    n, dtype = coefficients.shape[0], coefficients.dtype.name
    x0, dt = checked_steps(x0, dt, n, dtype)
    forward, backward = loops(n, dtype, precision or dtype, xla)
    if fixed_start:
        x0 = tf.stop_gradient(x0)

    @tf.custom_gradient
    def advance(table: Tensor, x: Tensor, h: Tensor) -> tuple[Tensor, Callable[..., Tensor]]:
        # An eager tape would otherwise try to differentiate the loop itself.
        states, tape = forward(*map(tf.stop_gradient, (table, x, h)))
        return states, lambda g: backward(
            table, tf.constant(fixed_start), h, tape, tf.convert_to_tensor(g)
        )

    states = advance(coefficients, x0, substep_sizes(dt, substeps))
    if substeps > 1:
        states = states[:, substeps - 1 :: substeps]
    return shaped(states, (*dt.shape, n))
