"""The training protocol of the paper, as its authors' code runs it."""

import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from quadkeras.callbacks import CyclicLR, SparsityThreshold
from quadkeras.coordinates import Basis, Part
from quadkeras.data import Trajectories
from quadkeras.layers import CLASSES, Operators
from quadkeras.layers.classes.registry import class_name
from quadkeras.models import QuadraticModel, build_model
from quadkeras.models.training import adam
from quadkeras.utils.arguments import whole
from quadkeras.utils.typing import Array, Tensor

RUNS_A_BATCH = 8
# The cycles of the learning rate in a round, and the rounds of a fit that prunes.
CYCLES = 3
ROUNDS = 4
LOWEST_RATE = 1e-6
# PyTorch's. Keras's is ten times larger, which slows weights whose gradients are small.
EPSILON = 1e-8


def paper_protocol(
    data: Trajectories,
    stability: str = "global",
    *,
    basis: Part | Basis | None = None,
    l1: float = 1e-3,
    rate: float = 5e-3,
    epochs: int = 12_000,
    threshold: float | None = None,
    seed: int = 0,
    callbacks: Sequence[Any] = (),
) -> QuadraticModel:
    """Train a model as Goyal, Pontes Duff and Benner do (arXiv 2308.13819).

    From a random linear model, Adam lowers the mean square error of one RK4 step divided by `dt`,
    plus `l1 · mean|H|`. Nothing is scaled or held out. A batch is eight whole runs, and the rate
    makes three triangles. `solve` is faster and more accurate.

    Args:
        data: runs without inputs or parameters.
        stability: the class, as in `build_model`.
        basis: such as `POD(20)`, which is fitted to `data`.
        l1: the weight of the penalty. For Lorenz the authors take 1e-6.
        rate: the highest learning rate. For Lorenz they take 1e-3.
        epochs: the passes over the runs.
        threshold: prune smaller coefficients after each of four rounds of `epochs`. Steps then go
            backward in time too, as in RK4-SINDy's code, which cancels most of the bias from noise.
        seed: for the random weights and the order of the runs.
        callbacks: further ones for `model.fit`, whose epochs are the cycles of the rate.

    Returns:
        The trained model. `Solution(model)` adds its proof.
    """
    if not isinstance(data, Trajectories) or data.inputs or data.parameters is not None:
        raise ValueError(
            "The paper's protocol takes Trajectories without inputs or parameters. "
            "For other data, use solve."
        )
    fitted = basis.fit(data) if isinstance(basis, Part) else basis
    n = data.n_states if fitted is None else fitted.n
    prunes = threshold is not None
    # Pruning keeps the guarantee only with a fixed, diagonal Q.
    fixes_Q = prunes and CLASSES[class_name(stability)].constraints._has_Q
    # Coordinates are found once, and not in every step.
    runs = [np.asarray(x) if fitted is None else fitted.encode(x) for x in data.states]
    trained = build_model(n, stability, Q=np.eye(n) if fixes_Q else None, l1=l1, seed=seed)
    _start_linear(trained.operators)
    trained._gauge = None  # The data are unscaled on purpose.

    steps = whole("epochs", epochs) * math.ceil(len(runs) / RUNS_A_BATCH)
    period = max(steps // CYCLES, 2)
    own: list[keras.callbacks.Callback] = [CyclicLR(LOWEST_RATE, rate, period)]
    if threshold is not None:
        own.append(SparsityThreshold(threshold, every=CYCLES * period))
    trained.compile(
        adam(epsilon=EPSILON), steps_per_execution=math.gcd(period, 100), jit_compile=True
    )
    trained.fit(
        _batches(runs, data.times, prunes, seed),
        epochs=CYCLES * ROUNDS if prunes else CYCLES,
        steps_per_epoch=period,
        callbacks=[*own, *callbacks],
        verbose=0,
    )
    names = data.names if fitted is None else None
    return QuadraticModel(trained.operators, basis=fitted, names=names, l1=l1, seed=seed)


def _start_linear(layer: Operators) -> None:
    """Set all but the linear term to 0. A random `H` would last wherever the data are small."""
    for weight in layer.trainable_weights:
        if weight.name in ("H", "S", "b", "center"):
            weight.assign(np.zeros(weight.shape))
        elif weight.name == "table":
            is_linear = layer.layout.degrees[0] == 1
            weight.assign(weight * is_linear)


def _batches(
    runs: list[Array], times: Sequence[Array], backward: bool, seed: int
) -> tf.data.Dataset:
    """Return endless batches of all single steps of some runs, each weighted by `1 / dt`."""
    n = runs[0].shape[1]
    # For each run, a row a step: its start, its end and its length in time.
    tables = []
    for z, t in zip(runs, times, strict=True):
        steps = np.column_stack([z[:-1], z[1:], np.diff(t)])
        if backward:
            steps = np.vstack([steps, np.column_stack([z[1:], z[:-1], -np.diff(t)])])
        has_start = ~np.isnan(steps[:, :n]).any(axis=1)
        tables.append(steps[has_start])
    if not any(np.isfinite(table[:, n:-1]).any() for table in tables):
        raise ValueError(
            "No complete sample is followed by another. Fill in the gaps, or use solve."
        )
    rows = tf.RaggedTensor.from_row_lengths(np.vstack(tables), list(map(len, tables)))

    def batch(chosen: Tensor) -> tuple[Any, ...]:
        start, end, dt = tf.split(tf.gather(rows, chosen).flat_values, [n, n, 1], axis=1)
        return {"state": start, "dt": dt}, end[:, None], 1 / tf.abs(dt[:, 0])

    order = tf.data.Dataset.range(len(runs)).shuffle(len(runs), seed).batch(RUNS_A_BATCH)
    batches = order.map(tf.autograph.experimental.do_not_convert(batch))
    if len(runs) <= RUNS_A_BATCH:  # every batch holds the same steps
        batches = batches.cache()
    return batches.repeat().prefetch(2)
