"""Training windows as a `tf.data` set."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from quadkeras.data.runs import RunSet
from quadkeras.data.survey import holes
from quadkeras.systems.signals import Signal
from quadkeras.utils.arguments import whole
from quadkeras.utils.quiet import quiet_tensorflow_import
from quadkeras.utils.typing import Array, Tensor

QUADRATURE_NODES = 16


def windows(
    data: RunSet, steps: int, derivatives: bool, stride: int, batch_size: int, seed: int
) -> Any:
    """Finite batches of `({"state": (batch, N), "dt": (batch, steps)}, (batch, steps, N))`.

    No window spans two runs, starts at a missing value, or has only missing targets. Several
    batches are shuffled anew each epoch; a single batch is in the data's order.

    Driven data add `"parameters": (batch, count)` and `"inputs": (batch, steps, 3, k)`, at each
    step's start, middle and end; in the derivative form, `(batch, k)`.
    """
    steps, stride = whole("steps", steps), whole("stride", stride)
    batch_size, seed = whole("batch_size", batch_size), whole("seed", seed, 0)
    if derivatives and steps != 1:
        raise ValueError("The derivative form takes no steps. Leave out steps, or derivatives.")
    targets = _derivatives(data) if derivatives else data.states
    ahead = np.arange(1) if derivatives else np.arange(1, steps + 1)
    starts = _starts(data, targets, ahead, stride)

    with quiet_tensorflow_import():
        import tensorflow as tf

    # Windows are gathered a batch at a time, so overlapping ones cost no memory.
    states = tf.constant(np.concatenate(data.states), tf.float64)
    rates = tf.constant(np.concatenate(targets), tf.float64) if derivatives else None
    gaps = tf.constant(np.concatenate([np.diff(t, prepend=t[0]) for t in data.times]), tf.float64)
    drives = {name: tf.constant(rows) for name, rows in _drives(data, derivatives).items()}

    def gather(first: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        inputs = {"state": tf.gather(states, first)}
        for name, rows in drives.items():
            stepped = name == "inputs" and not derivatives
            inputs[name] = tf.gather(rows, first[:, None] + ahead - 1 if stepped else first)
        if derivatives:
            return inputs, tf.gather(rates, first)
        later = first[:, None] + ahead
        return {**inputs, "dt": tf.gather(gaps, later)}, tf.gather(states, later)

    firsts = tf.constant(starts)
    if len(starts) <= batch_size:
        return tf.data.Dataset.from_tensors(gather(firsts))
    quiet = tf.autograph.experimental.do_not_convert
    count = -(-len(starts) // batch_size)

    def epoch(draw: Tensor) -> Any:
        order = tf.random.experimental.stateless_shuffle(firsts, tf.stack([draw, draw]))
        batch = quiet(lambda k: gather(order[k * batch_size : (k + 1) * batch_size]))
        return tf.data.Dataset.range(count).map(batch)

    draws = tf.data.Dataset.random(seed, rerandomize_each_iteration=True).take(1)
    return draws.flat_map(quiet(epoch)).apply(tf.data.experimental.assert_cardinality(count))


def _drives(data: RunSet, derivatives: bool) -> dict[str, Array]:
    """The inputs and parameters for each sample, counted through all runs."""
    drives = {}
    if data.parameters is not None:
        drives["parameters"] = np.repeat(data.parameters, list(map(len, data.times)), axis=0)
    if data.inputs is not None:
        form: Callable[..., Array] = _over_steps
        if derivatives:
            form = _as_differenced if data.derivatives is None else Signal.__call__
        drives["inputs"] = np.concatenate(list(map(form, data.inputs, data.times)))
    return drives


def _over_steps(signal: Signal, times: Array) -> Array:
    """`(T, 3, k)`: the start, middle and end of the parabola nearest to the signal in each step.

    That is the signal itself where it is held or linear, and unlike three samples it also weighs a
    jump or a pulse within the step. The last row, which has no step, is 0.
    """
    nodes, weights = legendre.leggauss(QUADRATURE_NODES)
    series = legendre.legvander(nodes, 2).T * weights * (np.arange(3)[:, None] + 0.5)
    values = signal(times[:-1, None] + np.diff(times)[:, None] * (nodes + 1) / 2)
    return np.pad(legendre.legvander([-1, 0, 1], 2) @ series @ values, [(0, 1), (0, 0), (0, 0)])


def _as_differenced(signal: Signal, times: Array) -> Array:
    """The inputs that finite differences of the states feel: they mix both sides of a jump."""
    if len(times) < 2:
        return signal(times)
    areas = np.array([1, 4, 1]) / 6 @ _over_steps(signal, times)[:-1] * np.diff(times)[:, None]
    return _differences(np.pad(areas.cumsum(axis=0), [(1, 0), (0, 0)]), times)


def _differences(x: Array, t: Array) -> Array:
    return np.gradient(x, t, axis=0, edge_order=2 if len(t) > 2 else 1)


def _derivatives(data: RunSet) -> tuple[Array, ...]:
    if data.derivatives is not None:
        return tuple(data.derivatives)
    return tuple(
        _differences(x, t) if len(t) > 1 else x * np.nan
        for x, t in zip(data.states, data.times, strict=True)
    )


def _starts(data: RunSet, targets: tuple[Array, ...], ahead: Array, stride: int) -> Array:
    """The usable windows' first rows, counted through all runs."""
    found, passed, present = [], 0, ~holes(data.states)[0]
    for x, y in zip(data.states, targets, strict=True):
        first = np.arange(0, len(x) - ahead[-1], stride)
        seen = np.concatenate([[0], np.cumsum(~np.isnan(y).all(axis=1))])
        has_target = seen[first + ahead[-1] + 1] > seen[first + ahead[0]]
        found.append(passed + first[has_target & ~np.isnan(x[first]).any(axis=1, where=present)])
        passed += len(x)
    starts = np.concatenate(found)
    if len(starts):
        return starts
    longest = max(map(len, data.states))
    if longest <= ahead[-1]:
        raise ValueError(
            f"The longest run has {longest} samples, too few for windows of {ahead[-1]} steps. "
            f"Use steps={longest - 1} or fewer."
        )
    raise ValueError(
        "Every window starts at a missing value or has only missing targets. "
        "Use more steps or a smaller stride, or fill in the gaps."
    )
