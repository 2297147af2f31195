"""Inputs and parameters as tensors: their checks, the right-hand side, and roll-outs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from quadkeras.layers.products import check_states, shaped
from quadkeras.layers.stepping.loops import NODES
from quadkeras.layers.stepping.rollout import checked_steps, runge_kutta, substep_sizes
from quadkeras.systems import terms
from quadkeras.systems.layout import Layout, Ranges
from quadkeras.utils.arguments import whole
from quadkeras.utils.typing import Tensor


def checked_layout(n: int, inputs: Any = (), parameters: Any = (), bilinear: Any = False) -> Layout:
    """The layout for the arguments of `Driven`."""
    if isinstance(inputs, int | np.integer):
        inputs = [(-1.0, 1.0)] * whole("inputs", inputs, 0)
    ranges = _ranges("inputs", inputs), _ranges("parameters", parameters)
    if bilinear and not ranges[0]:
        raise ValueError("Bilinear terms multiply inputs. Give inputs, or leave bilinear out.")
    return Layout(whole("n, the number of states,", n), *ranges, bool(bilinear))


def check_drives(layout: Layout, inputs: Tensor, parameters: Tensor) -> None:
    """Refuse inputs or parameters that are missing, surplus, or of the wrong number."""
    for name, value in (("inputs", inputs), ("parameters", parameters)):
        count = len(getattr(layout, name))
        if value is None and count:
            raise ValueError(f"The model has {count} {name}, but got none. Pass {name} too.")
        if value is not None and not count:
            raise ValueError(
                f"Got {name}, but the model has none. Build it with {name}=..., or leave them out."
            )
        if value is not None and not hasattr(value, "shape"):
            raise ValueError(f"{name} must be an array or a tensor. Pass np.array({name}).")
        if value is not None and (not value.shape or value.shape[-1] not in (count, None)):
            raise ValueError(
                f"The model has {count} {name}, but got shape {tuple(value.shape)}. "
                "Put them on the last axis."
            )


def driven_rhs(
    table: Tensor, layout: Layout, x: Tensor, inputs: Tensor, parameters: Tensor
) -> Tensor:
    """The time derivative at states `(..., n)`, to whose leading axes the drives broadcast."""
    check_states(x, layout.n)
    check_drives(layout, inputs, parameters)
    n, shape = layout.n, tf.shape(x)

    def rows(values: Tensor, count: int) -> Tensor:
        full = tf.broadcast_to(tf.cast(values, table.dtype), tf.concat([shape[:-1], [count]], 0))
        return tf.reshape(full, (-1, count))

    u = None if inputs is None else rows(inputs, len(layout.inputs))
    p = None if parameters is None else rows(parameters, len(layout.parameters))
    flat = tf.reshape(tf.cast(x, table.dtype), (-1, n))
    return shaped(tf.reshape(_rates(table, layout, flat, u, p), shape), x.shape)


def driven_roll_out(
    table: Tensor,
    layout: Layout,
    x0: Tensor,
    dt: Tensor,
    inputs: Tensor,
    parameters: Tensor,
    substeps: int,
    scan: Callable[..., Tensor] = tf.scan,
) -> Tensor:
    """`roll_out` with the inputs and parameters that `RK4` describes."""
    x0, dt = checked_steps(x0, dt, layout.n, table.dtype)
    check_drives(layout, inputs, parameters)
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
    states = loop(table, layout, x0, dt, inputs, parameters, substeps, scan)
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
        mean, _ = runge_kutta(
            lambda y, node: _rates(table, layout, y, at.get(node), p), x, entry[0]
        )
        return shaped(x + entry[0] * mean, x0.shape)

    return tf.transpose(scan(step, entries, x0)[substeps - 1 :: substeps], (1, 0, 2))


def _rates(table: Tensor, layout: Layout, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
    """`Layout.features` times the table, for one row a sample."""
    n, k = layout.n, len(layout.inputs)
    # Picking by products with 0 and 1 has a gradient without scatters, and of a fixed shape.
    first, second = (np.eye(n + 1)[:, index] for index in terms.pairs(n + 1))
    parts = [(x @ first[1:] + first[0]) * (x @ second[1:] + second[0])]
    if k:
        parts.append(u)
    if layout.bilinear:
        parts.append((u @ np.repeat(np.eye(k), n, axis=1)) * (x @ np.tile(np.eye(n), k)))
    blocks = tf.transpose(tf.reshape(table, (n, layout.blocks, layout.width)), (1, 0, 2))
    rates = tf.matmul(tf.concat(parts, 1), tf.reshape(blocks, (-1, layout.width)), transpose_b=True)
    # The last parameter is a factor of the second half of the blocks.
    for value in [] if p is None else tf.split(p, len(layout.parameters), axis=1)[::-1]:
        without, factor = tf.split(rates, 2, axis=1)
        rates = without + value * factor
    return rates


def _ranges(name: str, value: Any) -> Ranges:
    try:
        pairs = np.array(() if value is None else value, dtype=np.float64)
    except (TypeError, ValueError):
        pairs = np.array(np.nan)
    if not pairs.size:
        return ()
    if pairs.shape[1:] != (2,) or not np.isfinite(pairs).all() or (np.diff(pairs) < 0).any():
        raise ValueError(
            f"{name} must be a list of finite ranges (low, high), such as [(0.0, 1.0)], "
            f"but got {value!r}."
        )
    return tuple((low, high) for low, high in pairs.tolist())
