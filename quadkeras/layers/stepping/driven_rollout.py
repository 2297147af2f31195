"""RK4 roll-outs with inputs, parameters or a guard."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from quadkeras.layers.drives import driven_rates
from quadkeras.layers.guard import Blend
from quadkeras.layers.products import shaped
from quadkeras.layers.stepping.loops import NODES
from quadkeras.layers.stepping.rollout import checked_steps, runge_kutta, substep_sizes
from quadkeras.systems.layout import Layout
from quadkeras.utils.typing import Tensor


def driven_roll_out(
    table: Tensor,
    layout: Layout,
    x0: Tensor,
    dt: Tensor,
    inputs: Tensor,
    parameters: Tensor,
    substeps: int,
    guard: Blend | None = None,
    scan: Callable[..., Tensor] = tf.scan,
) -> Tensor:
    """`roll_out` with the inputs and parameters that `RK4` describes."""
    x0, dt = checked_steps(x0, dt, layout.n, table.dtype)
    if inputs is not None:
        inputs, k = tf.cast(inputs, table.dtype), len(layout.inputs)
        if not any(inputs.shape.is_compatible_with((*dt.shape, *end)) for end in ([k], [3, k])):
            raise ValueError(
                f"With steps dt {dt.shape}, inputs need the shape {(*dt.shape, k)}, held over each "
                f"step, or {(*dt.shape, 3, k)}, at its start, middle and end. Got {inputs.shape}."
            )
        if inputs.shape.rank == 3:
            inputs = tf.stack([inputs] * 3, axis=2)
    if parameters is not None:
        parameters, wanted = tf.cast(parameters, table.dtype), (dt.shape[0], len(layout.parameters))
        if not parameters.shape.is_compatible_with(wanted):
            raise ValueError(
                f"parameters need one row a start, {wanted}, but have shape {parameters.shape}."
            )
    # Inside a graph, a nested function would make XLA compile anew for each value of the weights.
    loop = _loop if tf.executing_eagerly() else _loop.python_function
    states = loop(table, layout, x0, dt, inputs, parameters, substeps, guard, scan)
    return shaped(states, (*dt.shape, layout.n))


@tf.function(autograph=False, reduce_retracing=True)
def _loop(
    table: Tensor,
    layout: Layout,
    x0: Tensor,
    dt: Tensor,
    u: Tensor,
    p: Tensor,
    substeps: int,
    guard: Blend | None,
    scan: Any,
) -> Tensor:
    # One entry a substep: its length, and the inputs at its start, middle and end.
    h = tf.transpose(substep_sizes(dt, substeps))
    entries = [tf.expand_dims(h, -1)]  # LiteRT has no slice for this
    if u is not None:
        s = (np.arange(substeps)[:, None] + [0, 0.5, 1]) / substeps
        parabola = np.stack([(1 - s) * (1 - 2 * s), 4 * s * (1 - s), s * (2 * s - 1)], axis=-1)
        u = tf.transpose(
            tf.tensordot(tf.constant(parabola, u.dtype), u, [[2], [2]]), (3, 0, 1, 2, 4)
        )
        entries.append(tf.reshape(u, (tf.shape(h)[0], 3, tf.shape(h)[1], len(layout.inputs))))

    def step(x: Tensor, entry: list[Tensor]) -> Tensor:
        at = dict(zip(sorted(set(NODES)), tf.unstack(entry[1]), strict=True)) if entry[1:] else {}

        def rates(y: Tensor, node: float) -> Tensor:
            drives = [each for each in (at.get(node), p) if each is not None]
            own = partial(driven_rates, table, layout, drives=drives)
            return own(y) if guard is None else guard(y, own)[0]

        mean = runge_kutta(rates, x, entry[0])
        return shaped(x + entry[0] * mean, x0.shape)

    return tf.transpose(scan(step, entries, x0)[substeps - 1 :: substeps], (1, 0, 2))
