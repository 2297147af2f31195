"""Training windows as a `tf.data` set."""

import math
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from quadkeras.data.runs import RunSet
from quadkeras.data.survey import holes
from quadkeras.systems.signals import Signal
from quadkeras.utils.arguments import whole
from quadkeras.utils.quiet import quiet_tensorflow_import
from quadkeras.utils.typing import Array, Tensor

# Gauss–Legendre nodes in each step, at which an input is sampled to fit its parabola.
QUADRATURE_NODES = 16


def windows(
    data: RunSet, steps: int, derivatives: bool, stride: int, batch_size: int, seed: int
) -> Any:
    """Cut runs into windows, and batch those. `Trajectories.windows` describes the arguments.

    No window spans two runs, starts at a missing value, or has only missing targets. Several
    batches are shuffled anew each epoch; a single batch is in the data's order.

    Returns:
        Finite batches of `({"state": (batch, N), "dt": (batch, steps)}, (batch, steps, N))`.
        Driven data add `"parameters": (batch, count)` and `"inputs": (batch, steps, 3, k)`, at
        each step's start, middle and end. In the derivative form there is no `"dt"`, the targets
        are `(batch, N)`, and the inputs `(batch, k)`.
    """
    steps = whole("steps", steps)
    stride = whole("stride", stride)
    batch_size = whole("batch_size", batch_size)
    seed = whole("seed", seed, 0)
    if derivatives and steps != 1:
        raise ValueError("The derivative form takes no steps. Leave out steps, or derivatives.")

    targets = _derivatives(data) if derivatives else data.states
    # Where a window's targets lie, in samples after its start.
    offsets = np.arange(1) if derivatives else np.arange(1, steps + 1)
    starts = _usable_starts(data, targets, offsets, stride)

    with quiet_tensorflow_import():
        import_module("tensorflow")
    # Windows are gathered a batch at a time, so overlapping ones cost no memory.
    gather = _derivative_gatherer(data, targets) if derivatives else _step_gatherer(data, offsets)
    return _batches(gather, starts, batch_size, seed)


# Gives a batch's inputs and targets from its windows' first rows, counted through all runs.
Gatherer = Callable[[Tensor], tuple[dict[str, Tensor], Tensor]]


def _step_gatherer(data: RunSet, offsets: Array) -> Gatherer:
    """Return the gatherer of windows whose targets are the states `offsets` samples later."""
    import tensorflow as tf

    states = tf.constant(np.concatenate(data.states), tf.float64)
    # The length of the step that ends at each sample.
    steps = tf.constant(np.concatenate([np.diff(t, prepend=t[0]) for t in data.times]), tf.float64)
    drives = _drive_tensors(data, _over_steps)

    def gather(first: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        step_ends = first[:, None] + offsets
        batch = {"state": tf.gather(states, first)}
        if "parameters" in drives:
            batch["parameters"] = tf.gather(drives["parameters"], first)
        if "inputs" in drives:
            batch["inputs"] = tf.gather(drives["inputs"], step_ends - 1)
        batch["dt"] = tf.gather(steps, step_ends)
        return batch, tf.gather(states, step_ends)

    return gather


def _derivative_gatherer(data: RunSet, derivatives: tuple[Array, ...]) -> Gatherer:
    """Return the gatherer of single samples whose targets are their `derivatives`."""
    import tensorflow as tf

    states = tf.constant(np.concatenate(data.states), tf.float64)
    targets = tf.constant(np.concatenate(derivatives), tf.float64)
    drives = _drive_tensors(data, _as_differenced if data.derivatives is None else Signal.__call__)

    def gather(first: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        batch = {"state": tf.gather(states, first)}
        for name, rows in drives.items():
            batch[name] = tf.gather(rows, first)
        return batch, tf.gather(targets, first)

    return gather


def _batches(gather: Gatherer, starts: Array, batch_size: int, seed: int) -> Any:
    """Return the data set of the windows at `starts`, in a new order each epoch."""
    import tensorflow as tf

    first_rows = tf.constant(starts)
    if len(starts) <= batch_size:
        return tf.data.Dataset.from_tensors(gather(first_rows))
    batch_count = math.ceil(len(starts) / batch_size)
    without_autograph = tf.autograph.experimental.do_not_convert

    def epoch(epoch_seed: Tensor) -> Any:
        order = tf.random.experimental.stateless_shuffle(
            first_rows, tf.stack([epoch_seed, epoch_seed])
        )

        def batch(k: Tensor) -> tuple[dict[str, Tensor], Tensor]:
            return gather(order[k * batch_size : (k + 1) * batch_size])

        return tf.data.Dataset.range(batch_count).map(without_autograph(batch))

    epoch_seeds = tf.data.Dataset.random(seed, rerandomize_each_iteration=True).take(1)
    batches = epoch_seeds.flat_map(without_autograph(epoch))
    return batches.apply(tf.data.experimental.assert_cardinality(batch_count))


def _drive_tensors(data: RunSet, sample: Callable[[Signal, Array], Array]) -> dict[str, Tensor]:
    """Return the parameters and inputs, a row a sample. `sample` gives a run's rows of inputs."""
    import tensorflow as tf

    drives = {}
    if data.parameters is not None:
        lengths = [len(times) for times in data.times]
        drives["parameters"] = tf.constant(np.repeat(data.parameters, lengths, axis=0))
    if data.inputs is not None:
        runs = zip(data.inputs, data.times, strict=True)
        inputs = [sample(signal, times) for signal, times in runs]
        drives["inputs"] = tf.constant(np.concatenate(inputs))
    return drives


def _over_steps(signal: Signal, times: Array) -> Array:
    """Fit a parabola to the signal in each step, and return its start, middle and end `(T, 3, k)`.

    The fit is the Legendre series up to degree 2. That is the signal itself where it is held or
    linear, and unlike three samples it also weighs a jump or a pulse within the step. The last row,
    which has no step, is 0.
    """
    nodes, weights = legendre.leggauss(QUADRATURE_NODES)
    degrees = np.arange(3)[:, None]
    nodes_to_series = legendre.legvander(nodes, 2).T * weights * (degrees + 0.5)
    series_to_points = legendre.legvander([-1, 0, 1], 2)

    node_times = times[:-1, None] + np.diff(times)[:, None] * (nodes + 1) / 2
    points = series_to_points @ nodes_to_series @ signal(node_times)
    return np.pad(points, [(0, 1), (0, 0), (0, 0)])


def _as_differenced(signal: Signal, times: Array) -> Array:
    """Return the finite differences of the signal's integral.

    Those are the inputs that finite differences of the states feel: they mix both sides of a jump.
    """
    if len(times) < 2:
        return signal(times)
    simpson_weights = np.array([1, 4, 1]) / 6
    step_means = simpson_weights @ _over_steps(signal, times)[:-1]
    step_integrals = step_means * np.diff(times)[:, None]
    integral = np.pad(step_integrals.cumsum(axis=0), [(1, 0), (0, 0)])
    return _differences(integral, times)


def _differences(x: Array, t: Array) -> Array:
    """Return the finite-difference derivative, of second order if there are three samples."""
    return np.gradient(x, t, axis=0, edge_order=2 if len(t) > 2 else 1)


def _derivatives(data: RunSet) -> tuple[Array, ...]:
    """Return the given derivatives, or else finite differences. A lone sample's are NaN."""
    if data.derivatives is not None:
        return tuple(data.derivatives)
    return tuple(
        _differences(x, t) if len(t) > 1 else x * np.nan
        for x, t in zip(data.states, data.times, strict=True)
    )


def _usable_starts(data: RunSet, targets: tuple[Array, ...], offsets: Array, stride: int) -> Array:
    """Return the first rows, counted through all runs, of windows with a start and a target."""
    always_missing, _ = holes(data.states)
    window_length = offsets[-1]

    starts_by_run = []
    rows_before = 0
    for states, run_targets in zip(data.states, targets, strict=True):
        first = np.arange(0, len(states) - window_length, stride)
        is_target = ~np.isnan(run_targets).all(axis=1)
        targets_before = np.concatenate([[0], np.cumsum(is_target)])
        has_target = targets_before[first + window_length + 1] > targets_before[first + offsets[0]]
        has_start = ~np.isnan(states[first]).any(axis=1, where=~always_missing)
        starts_by_run.append(rows_before + first[has_target & has_start])
        rows_before += len(states)
    starts = np.concatenate(starts_by_run)
    if len(starts):
        return starts

    longest = max(map(len, data.states))
    if longest <= window_length:
        raise ValueError(
            f"The longest run has {longest} samples, too few for windows of {window_length} steps. "
            f"Use steps={longest - 1} or fewer."
        )
    raise ValueError(
        "Every window starts at a missing value or has only missing targets. "
        "Use more steps or a smaller stride, or fill in the gaps."
    )
