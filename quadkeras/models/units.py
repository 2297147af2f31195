"""From the user's batches to those that the layer sees."""

from dataclasses import dataclass, replace
from typing import Any

import keras
import tensorflow as tf

from quadkeras.export.functions import hidden_gain
from quadkeras.layers import Encoder
from quadkeras.layers.field import check_drives, check_states
from quadkeras.models.batches import Batch, as_batch
from quadkeras.systems.layout import Layout
from quadkeras.systems.observation import Observation
from quadkeras.utils.typing import Array, Tensor

# The key that marks an input as being in the layer's units already.
SCALED = "scaled"
# The key that marks an input, and its targets, as being in the basis's coordinates already.
ENCODED = "encoded"


@dataclass(frozen=True, eq=False)
class Units:
    """A model's coordinates, with `drives` the units of its inputs and then its parameters."""

    layout: Layout
    encoder: Encoder | None
    scale: Array
    offset: Array
    time: float
    drives: Array
    observation: Observation | None

    @property
    def measured(self) -> int:
        return self.layout.n if self.observation is None else self.observation.measured

    def batch(self, x: Any) -> Batch:
        """The model's input, with the whole of the layer's state as `state`."""
        given, k = as_batch(x), len(self.layout.inputs)
        check_drives(self.layout.library, given.inputs, given.parameters)
        z = self._start(given)
        check_states(z, self.layout.n)
        parts = zip(given[1:4], (self.time, self.drives[:k], self.drives[k:]), strict=True)
        scaled = (None if v is None else tf.cast(v, tf.float64) / by for v, by in parts)
        return Batch(self._scaled(z), *scaled)

    def targets(self, x: Any, y: Tensor) -> Tensor:
        """The targets or predictions `y` for the input `x`, as the layer's measured states."""
        given = as_batch(x)
        if given.dt is not None:
            return self._scaled(self.encoded(y, self.fed(given)[1]))
        if self.encoder is not None and given.state is None:
            raise ValueError("With a basis, derivatives as targets need 'state'. Pass that key.")
        z = tf.cast(y, tf.float64) if self.encoder is None else self.encoder.slopes(given.state, y)
        check_states(z, self.measured)
        return z * (self.time / self.scale[: self.measured])

    def fed(self, given: Batch) -> tuple[Tensor, Tensor]:
        """The inputs that feed through at the start and after each step, or None twice."""
        if self.observation is None or not self.observation.feedthrough.any():
            return None, None
        u = tf.cast(given.inputs, tf.float64)
        if given.dt is None:
            return u, None
        if given.sampled_inputs is not None:
            sampled = tf.cast(given.sampled_inputs, tf.float64)
            first, later = sampled[:, 0], sampled[:, 1:]
            if not later.shape.is_compatible_with((*u.shape[:2], u.shape[-1])):
                raise ValueError(
                    f"sampled_inputs has shape {sampled.shape}, but needs (batch, steps + 1, k): "
                    "the inputs at the start and after each step."
                )
            return first, later
        return (u[:, 0, 0], u[:, :, -1]) if u.shape.rank == 4 else (u[:, 0], u)

    def _start(self, given: Batch) -> Tensor:
        """The system's state: the measured part, and the hidden part's mean given that."""
        if given.state is None:
            return tf.cast(given.system_state, tf.float64)
        z, seen, r = self.encoded(given.state, self.fed(given)[0]), self.observation, self.measured
        if seen is None or not seen.hidden:
            return z
        hidden = tf.tensordot(z - seen.mean[:r], hidden_gain(seen), 1) + seen.mean[r:]
        return tf.concat([z, hidden], axis=-1)

    def encoded(self, x: Tensor, u: Tensor = None) -> Tensor:
        """The system's measured states, for measurements `x` at which `u` feeds through."""
        z = tf.cast(x, tf.float64) if self.encoder is None else self.encoder(x)
        check_states(z, self.measured)
        if u is None or self.observation is None:
            return z
        return z - tf.tensordot(u, self.observation.feedthrough.T, 1)

    def _scaled(self, z: Tensor) -> Tensor:
        """`w`, for all of the system's states or for the measured ones."""
        count = z.shape[-1]
        z = z - self.offset[:count] if self.offset.any() else z
        return z / self.scale[:count] if (self.scale != 1).any() else z

    def example(self, x: Any, y: Tensor, dtype: str) -> tuple[dict[str, Any], Tensor]:
        """An input and its targets, scaled in float64 and only then rounded to `dtype`."""
        if y is None:
            raise ValueError("The data hold no targets. Pass data.windows(...), or both x and y.")
        if is_scaled(x):
            return x, y
        if isinstance(x, dict) and ENCODED in x:
            return replace(self, encoder=None).example(x[ENCODED], y, dtype)
        given = {name: part for name, part in self.batch(x)._asdict().items() if part is not None}
        pair = {SCALED: given}, self.targets(x, y)
        return tf.nest.map_structure(lambda part: tf.cast(part, dtype), pair)

    def examples(self, batches: tf.data.Dataset, dtype: str) -> tf.data.Dataset:
        """`example` for each batch, in the input pipeline."""
        # The pipeline runs on the host, which cannot read a device's variables.
        weights = [] if self.encoder is None else self.encoder.weights
        copies = [(weight, weight.numpy()) for weight in weights]

        def convert(x: Any, y: Tensor = None, *weight: Tensor) -> tuple[Any, ...]:
            with keras.StatelessScope(copies):
                return *self.example(x, y, dtype), *(tf.cast(each, dtype) for each in weight)

        return batches.map(tf.autograph.experimental.do_not_convert(convert))


def marked_as_encoded(batches: tf.data.Dataset) -> tf.data.Dataset:
    """Mark batches that are in a basis's coordinates, so that training skips the encoder."""

    def mark(x: Any, *rest: Tensor) -> tuple[Any, ...]:
        return {ENCODED: x}, *rest

    return batches.map(tf.autograph.experimental.do_not_convert(mark))


def is_scaled(x: Any) -> bool:
    """Whether `x` comes from `Units.example`."""
    return isinstance(x, dict) and SCALED in x
