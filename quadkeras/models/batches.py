"""What a batch holds, and data sets of batches from arrays or runs."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from quadkeras.data import Trajectories
from quadkeras.systems.observation import Observation, delayed
from quadkeras.systems.signals import with_time
from quadkeras.utils.arguments import whole
from quadkeras.utils.typing import Tensor

KERAS_BATCH_SIZE = 32


class Batch(NamedTuple):
    """The model's input, as `QuadraticModel` describes it."""

    state: Tensor = None
    dt: Tensor = None
    inputs: Tensor = None
    parameters: Tensor = None
    system_state: Tensor = None
    sampled_inputs: Tensor = None


def as_batch(x: Any) -> Batch:
    """Return the model's input `x`, a dictionary or states alone, as a `Batch`."""
    if not isinstance(x, Mapping | tuple | list):
        return Batch(x)
    keys = set(x) if isinstance(x, Mapping) else set()
    has_one_start = len(keys & {"state", "system_state"}) == 1
    if not (has_one_start and keys <= set(Batch._fields)):
        raise ValueError(
            "The input must be an array of states, or {'state': ..., 'dt': ...}, with 'inputs' and "
            "'parameters' if the model has them. 'system_state' may replace 'state'."
        )
    return Batch(**dict(x))


def in_memory(x: Any) -> bool:
    """Whether `x` is an array, or a structure of them."""
    return all(hasattr(part, "__array__") for part in keras.tree.flatten(x))


def slices_of(
    parts: Sequence[Any], size: int | None, shuffle: bool = False, seed: int | None = None
) -> tf.data.Dataset:
    """Return batches of the arrays in `parts`, in float64. Keras would round them to float32."""
    samples = tf.data.Dataset.from_tensor_slices(_float64(parts))
    if shuffle:
        samples = samples.shuffle(len(samples), seed)
    return samples.batch(size or KERAS_BATCH_SIZE)


def split(parts: Sequence[Any], share: float) -> tuple[Any, Any]:
    """Split the arrays in `parts` into their first samples and their last `share`."""
    data = _float64(parts)
    count = len(keras.tree.flatten(data)[0])
    cut = int(count * (1 - share))
    if not 0 < cut < count:
        raise ValueError(f"validation_split={share} leaves one part of {count} samples empty.")
    head = keras.tree.map_structure(lambda array: array[:cut], data)
    tail = keras.tree.map_structure(lambda array: array[cut:], data)
    return head, tail


def _float64(parts: Sequence[Any]) -> tuple[Any, ...]:
    """Return the `parts` that are not None, with all their arrays in float64."""
    given = tuple(part for part in parts if part is not None)
    return keras.tree.map_structure(lambda array: np.asarray(array, dtype=np.float64), given)


def with_time_as_input(data: Trajectories) -> Trajectories:
    """Return `data` for a model whose terms depend on the time, which is its last input."""
    timed = copy(data)
    signals = data.inputs or [None] * len(data)
    timed.inputs = tuple(map(with_time, signals, data.times))
    return timed


def windows_of(
    data: Trajectories, seen: Observation | None, steps: int, batch_size: int, seed: int
) -> tf.data.Dataset:
    """Cut `data` into windows of up to `steps` steps, with inputs as they act and feed through."""
    longest_run = max(map(len, data.times)) - 1
    steps = min(whole("window", steps), max(longest_run, 1))
    if seen is None or data.inputs is None or data.inputs[0].k != len(seen.delay):
        return data.windows(steps, batch_size=batch_size, seed=seed)
    # The inputs at the samples pass through the windows as further states.
    N = data.n_states
    signals = [delayed(signal, seen.delay) for signal in data.inputs]
    runs = [np.hstack([x, u(t)]) for x, u, t in zip(data.states, signals, data.times, strict=True)]
    joined = copy(data)
    joined.states = tuple(runs)
    joined.inputs = tuple(signals)

    def separate_inputs(x: dict[str, Tensor], y: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        sampled = tf.concat([x["state"][:, None, N:], y[..., N:]], axis=1)
        return {**x, "state": x["state"][:, :N], "sampled_inputs": sampled}, y[..., :N]

    batches = joined.windows(steps, batch_size=batch_size, seed=seed)
    return batches.map(tf.autograph.experimental.do_not_convert(separate_inputs))


def of_one_shape(batches: tf.data.Dataset, multiple: int) -> tf.data.Dataset:
    """Pad batches `(x, y, ...)` with missing targets, so that all are as large as the first.

    That size is rounded up to a `multiple`, so that replicas get equal slices.
    XLA would compile anew for a short last batch, and a TPU needs to know each size.
    """
    size = batches.element_spec[1].shape[0]
    if size is None:
        size = next((len(batch[1]) for batch in batches.take(1)), 1)
    size += -size % multiple
    too_large = [f"A batch is larger than the first, of {size} samples. Put a full batch first."]

    def padded(part: Tensor, value: float = 0.0) -> Tensor:
        spare = size - tf.shape(part)[0]
        with tf.control_dependencies([tf.Assert(spare >= 0, too_large)]):
            widths = [[0, spare]] + [[0, 0]] * (part.shape.rank - 1)
            return tf.ensure_shape(tf.pad(part, widths, "CONSTANT", value), (size, *part.shape[1:]))

    def pad(x: Any, y: Tensor, *weight: Tensor) -> tuple[Any, ...]:
        return tf.nest.map_structure(padded, x), padded(y, np.nan), *map(padded, weight)

    return batches.map(tf.autograph.experimental.do_not_convert(pad)).prefetch(1)
