"""Inputs and parameters as tensors: their checks, and the right-hand side."""

from typing import Any

import numpy as np
import tensorflow as tf

from quadkeras.layers.products import check_states, shaped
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
    return shaped(tf.reshape(driven_rates(table, layout, flat, u, p), shape), x.shape)


def driven_rates(table: Tensor, layout: Layout, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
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
