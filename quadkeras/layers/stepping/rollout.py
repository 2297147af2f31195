"""Roll-outs of a vector field by classical Runge–Kutta steps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from quadkeras.layers.field import TensorField, check_states, shaped
from quadkeras.layers.guard import Blend
from quadkeras.layers.stepping.loops import loops
from quadkeras.systems.rk4 import DRIVE_PLACES, rk4_step
from quadkeras.utils.typing import Tensor


def roll_out(
    field: TensorField,
    x0: Tensor,
    dt: Tensor,
    substeps: int = 1,
    precision: str | None = None,
    xla: bool = True,
    fixed_start: bool = False,
) -> Tensor:
    """Roll out a field without drives, by the compiled loops.

    Args:
        field: the right-hand side. States add up in the precision of its coefficients.
        x0: the starts, `(batch, n)`.
        dt: the steps, `(batch, steps)`.
        substeps: the Runge–Kutta steps that each step is split into.
        precision: that of the right-hand side, if it is another.
        xla: whether XLA compiles the loops.
        fixed_start: `x0` then gets no gradient, which saves an eighth of a single step's work.

    Returns:
        The states after each step, `(batch, steps, n)`.
    """
    n = field.library.n
    dtype = field.coefficients.dtype.name
    x0, dt = checked_steps(x0, dt, n, dtype)
    forward, backward = loops(field.library, dtype, precision or dtype, xla)
    if fixed_start:
        x0 = tf.stop_gradient(x0)

    @tf.custom_gradient
    def advance(table: Tensor, x: Tensor, h: Tensor) -> tuple[Tensor, Callable[..., Tensor]]:
        # An eager tape would otherwise try to differentiate the loop itself.
        states, tape = forward(*map(tf.stop_gradient, (table, x, h)))

        def gradients(seeds: Tensor) -> Tensor:
            return backward(table, tf.constant(fixed_start), h, tape, tf.convert_to_tensor(seeds))

        return states, gradients

    states = advance(field.coefficients, x0, _substep_sizes(dt, substeps))
    if substeps > 1:
        states = states[:, substeps - 1 :: substeps]
    return shaped(states, (*dt.shape, n))


def driven_roll_out(
    field: TensorField,
    x0: Tensor,
    dt: Tensor,
    inputs: Tensor,
    parameters: Tensor,
    substeps: int,
    guard: Blend | None = None,
    scan: Callable[..., Tensor] = tf.scan,
) -> Tensor:
    """Do as `roll_out`, with a guard and the drives that `RK4` describes, in plain operations."""
    library = field.library
    x0, dt = checked_steps(x0, dt, library.n, field.coefficients.dtype)
    if inputs is not None:
        inputs = _three_a_step(tf.cast(inputs, dt.dtype), dt, library.inputs)
    if parameters is not None:
        parameters = tf.cast(parameters, dt.dtype)
        wanted = dt.shape[0], library.parameters
        if not parameters.shape.is_compatible_with(wanted):
            raise ValueError(
                f"parameters need one row a start, {wanted}, but have shape {parameters.shape}."
            )
    # Inside a graph, a nested function would make XLA compile anew for each value of the weights.
    loop = _scanned if tf.executing_eagerly() else _scanned.python_function
    states = loop(field, x0, dt, inputs, parameters, substeps, guard, scan)
    return shaped(states, (*dt.shape, library.n))


def checked_steps(x0: Tensor, dt: Tensor, n: int, dtype: Any = "float64") -> tuple[Tensor, Tensor]:
    """Return starts `(batch, n)` and steps `(batch, steps)` in `dtype`, or refuse their shapes."""
    x0 = tf.cast(x0, dtype)
    dt = tf.cast(dt, dtype)
    check_states(x0, n)
    if not (x0.shape.rank == dt.shape.rank == 2 and x0.shape[:1].is_compatible_with(dt.shape[:1])):
        raise ValueError(
            f"A roll-out needs starts (batch, {n}) and steps dt (batch, steps), "
            f"but got {x0.shape} and {dt.shape}."
        )
    return x0, dt


def plain_scan(step: Callable[..., Tensor], entries: list[Tensor], x0: Tensor) -> Tensor:
    """Do as `tf.scan`, without its tensor lists, which LiteRT lacks."""

    def body(k: Tensor, path: Tensor) -> tuple[Tensor, Tensor]:
        x = step(path[-1], [tf.gather(entry, k) for entry in entries])
        return k + 1, tf.concat([path, x[None]], axis=0)

    count = tf.shape(entries[0])[0]
    shapes = tf.TensorShape(()), tf.TensorShape([None, *x0.shape])
    _, path = tf.while_loop(lambda k, _: k < count, body, (0, x0[None]), shapes)
    return path[1:]


@tf.function(autograph=False, reduce_retracing=True)
def _scanned(
    field: TensorField,
    x0: Tensor,
    dt: Tensor,
    inputs: Tensor,
    parameters: Tensor,
    substeps: int,
    guard: Blend | None,
    scan: Any,
) -> Tensor:
    # One entry a substep: its length, and any inputs at its start, middle and end.
    h = tf.transpose(_substep_sizes(dt, substeps))
    entries = [tf.expand_dims(h, -1)]  # LiteRT has no slice for this.
    if inputs is not None:
        shape = tf.shape(h)[0], 3, tf.shape(h)[1], field.library.inputs
        entries.append(tf.reshape(_substep_inputs(inputs, substeps), shape))

    def step(x: Tensor, entry: list[Tensor]) -> Tensor:
        step_inputs = [None] * 3 if inputs is None else tf.unstack(entry[1])

        def rates(y: Tensor, stage: int) -> Tensor:
            given = step_inputs[DRIVE_PLACES[stage]], parameters
            unguarded = partial(field.rates, drives=[each for each in given if each is not None])
            return unguarded(y) if guard is None else guard(y, unguarded)[0]

        return shaped(rk4_step(rates, x, entry[0]), x0.shape)

    return tf.transpose(scan(step, entries, x0)[substeps - 1 :: substeps], (1, 0, 2))


def _three_a_step(inputs: Tensor, dt: Tensor, k: int) -> Tensor:
    """Return the `k` inputs at each step's start, middle and end, `(batch, steps, 3, k)`."""
    held = (*dt.shape, k)
    varying = (*dt.shape, 3, k)
    if not (inputs.shape.is_compatible_with(held) or inputs.shape.is_compatible_with(varying)):
        raise ValueError(
            f"With steps dt {dt.shape}, inputs need the shape {held}, held over each "
            f"step, or {varying}, at its start, middle and end. Got {inputs.shape}."
        )
    return tf.stack([inputs] * 3, axis=2) if inputs.shape.rank == 3 else inputs


def _substep_inputs(inputs: Tensor, substeps: int) -> Tensor:
    """Return `(steps, substeps, 3, batch, k)`, on the parabola through each step's three inputs."""
    s = (np.arange(substeps)[:, None] + [0, 0.5, 1]) / substeps
    lagrange = np.stack([(1 - s) * (1 - 2 * s), 4 * s * (1 - s), s * (2 * s - 1)], axis=-1)
    values = tf.tensordot(tf.constant(lagrange, inputs.dtype), inputs, [[2], [2]])
    return tf.transpose(values, (3, 0, 1, 2, 4))


def _substep_sizes(dt: Tensor, substeps: int) -> Tensor:
    """Return the lengths `(batch, steps · substeps)`, for steps `(batch, steps)`."""
    if substeps == 1:
        return dt
    lengths = tf.tile(tf.expand_dims(dt, -1) / substeps, (1, 1, substeps))
    # A replica's batch may be empty, and then no size can be inferred.
    return tf.reshape(lengths, tf.shape(dt) * [1, substeps])
