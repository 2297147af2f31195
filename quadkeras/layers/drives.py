"""Inputs and parameters as tensors: their checks, and the right-hand side."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from quadkeras.layers.products import check_states, rhs, shaped
from quadkeras.systems import terms
from quadkeras.systems.layout import Layout, Ranges
from quadkeras.utils.arguments import whole
from quadkeras.utils.typing import Array, Tensor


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
    if layout.is_plain:
        return rhs(table, x)
    n, shape = layout.n, tf.shape(x)

    def rows(values: Tensor, count: int) -> Tensor:
        full = tf.broadcast_to(tf.cast(values, table.dtype), tf.concat([shape[:-1], [count]], 0))
        return tf.reshape(full, (-1, count))

    given = (inputs, layout.inputs), (parameters, layout.parameters)
    drives = [rows(values, len(ranges)) for values, ranges in given if ranges]
    rates = driven_rates(table, layout, rows(x, n), drives)
    return shaped(tf.reshape(rates, shape), x.shape)


def _by_product(values: Tensor, columns: Array) -> Tensor:
    """Unlike gathering, this has a gradient without scatters, and of a fixed shape."""
    return values @ np.eye(values.shape[1])[:, columns]


def gathered(values: Tensor, columns: Array) -> Tensor:
    """Some `columns` of `values`."""
    return tf.gather(values, columns.astype(np.int32), axis=1)


def driven_rates(
    table: Tensor,
    layout: Layout,
    x: Tensor,
    drives: list[Tensor],
    pick: Callable[[Tensor, Array], Tensor] = _by_product,
) -> Tensor:
    """`Layout.features` times the table, for one row a sample of `x`, inputs and parameters."""
    n, k = layout.n, len(layout.inputs)
    known = tf.pad(tf.concat([x, *drives], axis=1), [[0, 0], [1, 0]], constant_values=1)
    i, j = terms.pairs(n + 1)
    u, states = n + 1 + np.arange(k), np.arange(1, n * layout.bilinear + 1)
    i, j = np.r_[i, u, np.repeat(u, len(states))], np.r_[j, 0 * u, np.tile(states, k)]
    features = with_parameters(pick(known, i) * pick(known, j), known, 1 + n + k)
    return features @ (table.T if isinstance(table, np.ndarray) else tf.transpose(table))


def with_parameters(block: Tensor, values: Tensor, first: int) -> Tensor:
    """`block` times each product of distinct parameters: the columns of `values` from `first`."""
    for index in range(first, values.shape[1]):
        block = tf.concat([block, block * values[:, index : index + 1]], axis=1)
    return block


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
