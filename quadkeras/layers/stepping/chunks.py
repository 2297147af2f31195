"""Large batches in chunks, whose products stay in a CPU's cache and which run side by side."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from quadkeras.systems.terms import term_count
from quadkeras.utils.typing import Tensor

# With fewer states, the loop over chunks costs more than it saves.
LEAST_STATES = 16
# The products in one chunk: half a megabyte in float32.
PRODUCTS = 2**17
# Narrower chunks would spend their time on reading the table.
LEAST_ROWS = 256
# Chunks are whole vector registers wide.
ALIGNMENT = 16


def pays(n: int, dtype: str) -> bool:
    """Whether to use chunks. A GPU or TPU, which float32 weights are for, wants whole batches."""
    on_cpu = all(device.device_type == "CPU" for device in tf.config.list_physical_devices())
    return n >= LEAST_STATES and dtype == "float64" and on_cpu


def in_chunks(forward: Any, backward: Any, n: int) -> tuple[Callable[..., Tensor], ...]:
    """The two loops of a roll-out of `n` states, applied to equal chunks of the batch.

    `forward(table, x0, h)` gives the states and a tape. `backward(table, flag, h, tape, seeds)`
    gives the gradients by the table, `x0` and `h`. The tape gains a leading axis of chunks.
    """
    most = max(PRODUCTS // term_count(n), LEAST_ROWS)

    def ahead(table: Tensor, x0: Tensor, h: Tensor) -> list[Tensor]:
        xs, hs = _split(x0, most), _split(h, most)
        _, (states, tape) = _loop(lambda k: (0, *forward(table, xs[k], hs[k])), xs, 0, dtypes)
        return [_joined(states, x0), tape]

    def back(table: Tensor, flag: Tensor, h: Tensor, tape: Tensor, seeds: Tensor) -> list[Tensor]:
        hs, gs, zero = _split(h, most), _split(seeds, most), tf.zeros_like(table)
        dtable, parts = _loop(
            lambda k: backward(table, flag, hs[k], tape[k], gs[k]), hs, zero, [h.dtype] * 2
        )
        return [dtable, *(_joined(part, h) for part in parts)]

    table, flag, h, tape, seeds = backward.input_signature
    dtypes = seeds.dtype, tape.dtype
    tapes = tf.TensorSpec((None, *tape.shape), tape.dtype)
    return (
        tf.function(ahead, forward.input_signature, autograph=False),
        tf.function(back, (table, flag, h, tapes, seeds), autograph=False),
    )


def _loop(
    work: Callable[[Tensor], Any], chunks: Tensor, zero: Tensor, dtypes: Any
) -> tuple[Tensor, list[Tensor]]:
    """The sum of each `work(k)`'s first result, in a fixed order, and the others stacked."""
    count = tf.shape(chunks)[0]

    def step(k: Tensor, total: Tensor, lists: list[Any]) -> tuple[Any, ...]:
        first, *others = work(k)
        return k + 1, total + first, [a.write(k, b) for a, b in zip(lists, others, strict=True)]

    start = 0, zero, [tf.TensorArray(dtype, count) for dtype in dtypes]
    _, total, lists = tf.while_loop(lambda k, *_: k < count, step, start, maximum_iterations=count)
    return total, [each.stack() for each in lists]


def _split(x: Tensor, most: int) -> Tensor:
    """`(batch, ...)` as `(chunks, size, ...)`, padded with zeros. One size compiles once."""
    batch, *rest = tf.unstack(tf.shape(x))
    count = tf.maximum(-(-batch // most), 1)
    size = -(-batch // (count * ALIGNMENT)) * ALIGNMENT
    padded = tf.concat([x, tf.zeros([count * size - batch, *rest], x.dtype)], axis=0)
    return tf.reshape(padded, [count, size, *rest])


def _joined(chunks: Tensor, like: Tensor) -> Tensor:
    """The inverse of `_split`, with as many rows as `like`."""
    count, size, *rest = tf.unstack(tf.shape(chunks))
    return tf.reshape(chunks, [count * size, *rest])[: tf.shape(like)[0]]
