"""Training under `tf.distribute`, where each replica holds one slice of the batch."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from quadkeras.utils.typing import Tensor


def count() -> int:
    """Return how many replicas share the present step; 1 outside a distributed step."""
    context = tf.distribute.get_replica_context()
    return 1 if context is None else int(context.num_replicas_in_sync)


def total(value: Tensor) -> Tensor:
    """Return the sum over the replicas, without a gradient."""
    if count() == 1:
        return value
    return tf.distribute.get_replica_context().all_reduce("SUM", tf.stop_gradient(value))


def own_rows(make: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Return this replica's rows of `make(the whole batch's size)`: as many as `like` has."""
    size = tf.shape(like)[0]
    if count() == 1:
        return make(size)
    index = tf.distribute.get_replica_context().replica_id_in_sync_group
    if like.shape[0] is not None:
        # Equal slices, whose sizes XLA must know as it compiles.
        return tf.gather(make(size * count()), tf.range(size) + index * size)
    sizes = tf.cast(total(tf.one_hot(index, count()) * tf.cast(size, tf.float32)), tf.int32)
    first_row = tf.reduce_sum(sizes[:index])
    return tf.gather(make(tf.reduce_sum(sizes)), tf.range(size) + first_row)


def step_function(model: Any, step: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return the function by which `fit` or `evaluate` runs `step` under the model's strategy.

    Keras's own can neither loop over distributed batches, nor reduce logs across workers.
    """

    def run(batch: Any) -> Any:
        model.distribute_strategy.run(step, args=(batch,))
        # Read here, between the replicas, the metrics are sums over them all.
        return model.get_metrics_result()

    traced: dict[str, Callable[[Any], Any]] = {}

    def execute(batches: Any) -> Any:
        # Traced for the data set, and not for a batch's shape: a worker that traced again alone
        # would wait for the others for ever.
        spec = batches.element_spec
        key = repr(spec)
        if key not in traced:
            traced[key] = run if model.run_eagerly else tf.function(run, [spec], autograph=False)
        logs = None
        for _, batch in zip(range(model.steps_per_execution), batches, strict=False):
            logs = traced[key](batch)
        if logs is None:
            raise StopIteration
        return logs

    return execute
